"""A device's HTTP requests, and which of their faults need somebody to act.

The standard library's HTTP is slow to import, so that waits for the first request.
"""

import logging
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, TypeAlias
from urllib.error import HTTPError

if TYPE_CHECKING:
    from urllib.request import OpenerDirector

Fault: TypeAlias = Literal["retry", "unauthorized", "wrong-url", "redirected"]

_TIMEOUT = 10.0
_MOST_BYTES = 1 << 22
_BY_STATUS: dict[int, Fault] = {401: "unauthorized", 404: "wrong-url", 405: "wrong-url"}
_USER_AGENT = {"User-Agent": "ldpstream"}
"""Some firewalls block urllib's own. This one is the same on every device, so it tells none apart."""
_OF_A_PROXY = ", which is from a proxy or a firewall"
_ADVICE: dict[Fault, str] = {
    "retry": "Cannot use the collector at {url} for now: {cause}. The next sync tries again.",
    "unauthorized": "The collector at {url} does not take this device's token. Give the right one.",
    "wrong-url": "What is at {url} is not this study's collector. Check the url, which should not end in /v1 or /v2.",
    "redirected": "{url} redirects reports, which would lose them. Give the url that it redirects to.",
}


class Connection:
    """Makes requests of one collector. Each fault is logged once, with advice if it will not pass by itself."""

    def __init__(self, url: str, token: str | None) -> None:
        self._url, self._said = url.rstrip("/"), set[str]()
        self.bulletin_age = 0
        """For how many seconds a cache had held the last reply to a GET."""
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def fetch(self, route: str, body: bytes | None = None) -> bytes:
        """Return the reply to a GET, or to a POST of a body. Any fault is an `OSError`, such as an `HTTPError`."""
        from http.client import HTTPException
        from urllib.request import Request

        try:
            request = Request(f"{self._url}/{route}", body, _USER_AGENT | (self._headers if body else {}))
            with _opener().open(request, timeout=_TIMEOUT) as response:
                if body is None:
                    age = response.headers.get("Age", "")
                    self.bulletin_age = int(age[:10]) if age.isdecimal() else 0
                return bytes(response.read(_MOST_BYTES))
        except (HTTPException, ValueError) as error:
            raise ConnectionError(error) from error

    def fault_of_error(self, error: OSError) -> Fault:
        """Return the fault that a failed request shows."""
        if not isinstance(error, HTTPError):
            return self._logged("retry", str(getattr(error, "reason", error)))
        fault = "redirected" if 300 <= error.code < 400 else _BY_STATUS.get(error.code, "retry")
        return self._logged(fault, f"HTTP {error.code}{_OF_A_PROXY if error.code in (403, 407, 429) else ''}")

    def fault_of_reply(self, body: bytes) -> Fault:
        """Return the fault of a reply that cannot be read. JSON may only have been cut short."""
        return self._logged("retry" if body.lstrip()[:1] in (b"{", b"") else "wrong-url", "its reply cannot be read")

    def _logged(self, fault: Fault, cause: str) -> Fault:
        message = _ADVICE[fault].format(url=self._url, cause=cause)
        if message not in self._said:
            self._said.add(message)
            logging.getLogger("ldpstream.devices").log(logging.WARNING if fault == "retry" else logging.ERROR, message)
        return fault


def is_from_the_collector(error: HTTPError) -> bool:
    """Return whether a refusal is the collector's own, and not a proxy's."""
    from http.client import HTTPException

    try:
        return error.read(_MOST_BYTES).startswith((b'{"accepted":', b'{"detail":'))
    except (OSError, HTTPException):
        return False


@cache
def _opener() -> "OpenerDirector":
    from urllib.request import HTTPRedirectHandler, Request, build_opener

    class OnlyForBulletins(HTTPRedirectHandler):
        """Following a redirect would turn a POST into a GET, and might hand the token to another host."""

        def redirect_request(self, req: Request, *others: Any, **named: Any) -> Any:
            return None if req.data else super().redirect_request(req, *others, **named)

    return build_opener(OnlyForBulletins)
