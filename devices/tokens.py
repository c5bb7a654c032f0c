"""A token for each device, which only the holder of the operator's secret can make."""

import hmac
import os

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import as_study


def device_token(secret: bytes, study: Study | str | os.PathLike[str], user: str) -> str:
    """Return the token with which one id may report to a collector that has this `--device-secret`.

    Call it on your own server, once it has chosen the id and knows that the device is real. Never ship the secret.
    """
    if len(secret) != KEY_BYTES:
        raise InputError(f"The secret must be exactly {KEY_BYTES} random bytes, and this one has {len(secret)}.")
    return signed(secret, as_study(study).fingerprint, user)


def signed(secret: bytes, fingerprint: str, user: str) -> str:
    """Return the hex of HMAC-SHA256(secret, "ldpstream/1/device/<fingerprint>/<user>")."""
    return hmac.digest(secret, f"ldpstream/1/device/{fingerprint}/{user}".encode(), "sha256").hex()
