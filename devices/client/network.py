"""A device's HTTP requests. The standard library's HTTP is slow to import, so that waits for the first of them."""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from urllib.request import OpenerDirector

_TIMEOUT = 10.0
_MOST_BYTES = 1 << 22


def fetch(url: str, body: bytes | None, headers: Mapping[str, str]) -> bytes:
    """Return the reply to a GET, or to a POST of a body. Any fault is an `OSError`, such as an `HTTPError`."""
    from http.client import HTTPException
    from urllib.request import Request

    try:
        with _opener().open(Request(url, body, dict(headers)), timeout=_TIMEOUT) as response:
            return bytes(response.read(_MOST_BYTES))
    except (HTTPException, ValueError) as error:
        raise ConnectionError(error) from error


@cache
def _opener() -> "OpenerDirector":
    from urllib.request import HTTPRedirectHandler, Request, build_opener

    class OnlyForBulletins(HTTPRedirectHandler):
        """Following a redirect would turn a POST into a GET, and might hand the token to another host."""

        def redirect_request(self, req: Request, *others: Any, **named: Any) -> Any:
            return None if req.data else super().redirect_request(req, *others, **named)

    return build_opener(OnlyForBulletins)
