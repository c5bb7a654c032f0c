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
_ADVICE: dict[Fault, str] = {
    "unauthorized": "The collector at %s does not take this device's token. Give the right one.",
    "wrong-url": "What answers at %s is not this study's collector. Check the url, which should not end in /v1 or /v2.",
    "redirected": "%s redirects reports, which would lose them. Give the url that it redirects to.",
}


class Connection:
    """Makes requests of one collector. Each fault that will not pass by itself is logged once, with advice."""

    def __init__(self, url: str, token: str | None) -> None:
        self._url, self._unsaid_advice = url.rstrip("/"), dict(_ADVICE)
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def fetch(self, route: str, body: bytes | None = None) -> bytes:
        """Return the reply to a GET, or to a POST of a body. Any fault is an `OSError`, such as an `HTTPError`."""
        from http.client import HTTPException
        from urllib.request import Request

        try:
            request = Request(f"{self._url}/{route}", body, self._headers if body else {})
            with _opener().open(request, timeout=_TIMEOUT) as response:
                return bytes(response.read(_MOST_BYTES))
        except (HTTPException, ValueError) as error:
            raise ConnectionError(error) from error

    def fault_of_error(self, error: OSError) -> Fault:
        """Return the fault that a failed request shows."""
        if not isinstance(error, HTTPError):
            return "retry"
        return self._logged("redirected" if 300 <= error.code < 400 else _BY_STATUS.get(error.code, "retry"))

    def fault_of_reply(self, body: bytes) -> Fault:
        """Return the fault of a reply that cannot be read. JSON may only have been cut short."""
        return "retry" if body.lstrip()[:1] in (b"{", b"") else self._logged("wrong-url")

    def _logged(self, fault: Fault) -> Fault:
        if advice := self._unsaid_advice.pop(fault, None):
            logging.getLogger("ldpstream.devices").error(advice, self._url)
        return fault


@cache
def _opener() -> "OpenerDirector":
    from urllib.request import HTTPRedirectHandler, Request, build_opener

    class OnlyForBulletins(HTTPRedirectHandler):
        """Following a redirect would turn a POST into a GET, and might hand the token to another host."""

        def redirect_request(self, req: Request, *others: Any, **named: Any) -> Any:
            return None if req.data else super().redirect_request(req, *others, **named)

    return build_opener(OnlyForBulletins)
