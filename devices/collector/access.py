"""Who may send reports, and from which web pages."""

import hmac
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ldpstream.devices.tokens import signed
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.wire import Report, TurnReport


@dataclass(frozen=True)
class Access:
    """With neither a token nor a secret, anyone may send reports."""

    token: str | None = field(default=None, repr=False)
    """One for all devices."""
    device_secret: bytes | None = field(default=None, repr=False)
    """Signs one for each device."""
    origins: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.token and self.device_secret:
            raise InputError("Give --device-secret or one token for all (--token-file, LDPSTREAM_TOKEN), not both.")
        for origin in self.origins:
            if not re.fullmatch(r"\*|[a-z][a-z\d+.-]*://[^/\s*A-Z]+", origin):
                raise InputError(
                    f"--allow-origin should be * or an origin as browsers send it, in lower case and with no path or "
                    f"last slash, such as https://app.example. {origin!r} is not."
                )

    def admits(self, authorization: str) -> bool:
        """Return whether a request may be read at all."""
        return not self.token or _is_bearer(authorization, self.token)

    def vouches_for(self, authorization: str, reports: Sequence[Report | TurnReport], fingerprint: str) -> bool:
        """Return whether a request's token is that of the one device whose reports it holds."""
        if not (secret := self.device_secret):
            return True
        users = {report["user"] for report in reports}
        return len(users) < 2 and all(_is_bearer(authorization, signed(secret, fingerprint, user)) for user in users)


def _is_bearer(authorization: str, token: str) -> bool:
    return hmac.compare_digest(authorization.encode(), f"Bearer {token}".encode())
