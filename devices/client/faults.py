"""Tells a fault that will pass from one that needs somebody to act."""

import logging
from typing import Literal, TypeAlias
from urllib.error import HTTPError

Fault: TypeAlias = Literal["retry", "unauthorized", "wrong-url", "redirected"]

_LOG = logging.getLogger("ldpstream.devices")
_BY_STATUS: dict[int, Fault] = {401: "unauthorized", 404: "wrong-url", 405: "wrong-url"}
_ADVICE: dict[Fault, str] = {
    "unauthorized": "The collector at %s does not take this device's token. Give the right one.",
    "wrong-url": "What answers at %s is not this study's collector. Check the url, which should not end in /v1 or /v2.",
    "redirected": "%s redirects reports, which would lose them. Give the url that it redirects to.",
}


class Faults:
    """Names the faults of one collector, and logs once each that will not pass by itself."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._logged: set[Fault] = set()

    def of_error(self, error: Exception) -> Fault:
        """Return the fault that a failed request shows."""
        if not isinstance(error, HTTPError):
            return "retry"
        return self._noted("redirected" if 300 <= error.code < 400 else _BY_STATUS.get(error.code, "retry"))

    def of_reply(self, body: bytes) -> Fault:
        """Return the fault of a reply that is no bulletin. JSON may only have been cut short."""
        return "retry" if body.lstrip()[:1] in (b"{", b"") else self._noted("wrong-url")

    def _noted(self, fault: Fault) -> Fault:
        if fault in _ADVICE and fault not in self._logged:
            self._logged.add(fault)
            _LOG.error(_ADVICE[fault], self._url)
        return fault
