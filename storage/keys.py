"""The secret key, which is never copied from where it lies."""

import hmac
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES, Noise
from ldpstream.storage.files import Files

Keyring: TypeAlias = Callable[[str], bytes]
"""Gives the key that lies at a place."""

KEY_RULE = (
    "--key repeats its noise, and the same noise on two different values reveals both. So under this key, close an "
    "epoch again only with the very same rows and the same [input]: that goes for another folder, and for this one "
    "if it is put back from a backup. To hold the key with no such rule, give it with --secret instead."
)
KEY_FILE_RULE = (
    "key_file repeats its noise, and the same noise on two different values reveals both. So under this key, run a "
    "study again only on the very same rows and with the same [input]. To have no such rule, leave key_file out or, in "
    "a transform, give the file as secret_file."
)
"""The same, for callers in Python."""
_MAKE_ONE = f"Make one with: head -c {KEY_BYTES} /dev/urandom > study.key"


@dataclass(frozen=True)
class GivenKey:
    """A key that the operator holds."""

    place: str
    repeats_noise: bool
    """True for --key, and False for --secret."""


@dataclass(frozen=True)
class NoiseKey:
    """What workers need to draw the noise of one closing. It holds no secret, so it may be in a job graph."""

    place: str
    nonce: str
    """In hex: the study's label and, unless noise is meant to repeat, random bytes."""

    @classmethod
    def for_closing(cls, place: str, label: bytes, *, repeats_noise: bool) -> "NoiseKey":
        """Return a key whose draws have never been made before, unless they are meant to repeat."""
        return cls(place, label.hex() + ("" if repeats_noise else secrets.token_hex(KEY_BYTES)))

    def noise(self, keyring: Keyring, fingerprint: str) -> Noise:
        """Fetch the key, and return its draws."""
        return Noise(keyring(self.place), fingerprint, bytes.fromhex(self.nonce))


def read_key(files: Files, path: str) -> bytes:
    """Return the key in a file."""
    try:
        with files.open(path) as file:
            key = file.read(KEY_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the key file {path}: {error.strerror or error}. Every worker must be able to read it."
        ) from None
    return checked_key(key, path)


def checked_key(key: bytes, path: str) -> bytes:
    """Return a key if it has the right length."""
    if len(key) != KEY_BYTES:
        raise InputError(f"The key file {path} must hold exactly {KEY_BYTES} random bytes. {_MAKE_ONE}")
    return key


def key_check(key: bytes) -> str:
    """Return text by which a key can be recognized, but not recovered."""
    return hmac.digest(key, b"ldpstream/1/key-check", "sha256").hex()
