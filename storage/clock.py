"""The clock by which epochs close. Closing cannot be undone, so it does not follow a jump ahead at once.

A machine's clock can be set wrongly for a moment, as by a bad time server. The monotonic clock cannot be set, so a jump
shows as a change in the difference between the two.
"""

import logging
import threading
import time

from ldpstream.protocol.errors import OPERATOR_LOG

_SMALLEST_JUMP, _SECONDS_TO_TRUST = 60, 600


class SteadyClock:
    """Gives Unix seconds. After a jump ahead it goes on from the time before, until the jump has lasted ten minutes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._trusted_offset: float | None = None
        self._jumped_at: float | None = None

    def __call__(self) -> float:
        with self._lock:
            now, elapsed = time.time(), time.monotonic()
            jump = 0 if self._trusted_offset is None else now - elapsed - self._trusted_offset
            if jump > _SMALLEST_JUMP and self._jumped_at is None:
                self._jumped_at = elapsed
                logging.getLogger(OPERATOR_LOG).warning(
                    "The clock has jumped %d s ahead. It is believed if it stays so for %d s.", jump, _SECONDS_TO_TRUST
                )
            if jump > _SMALLEST_JUMP and self._jumped_at is not None and elapsed - self._jumped_at < _SECONDS_TO_TRUST:
                return now - jump
            self._trusted_offset, self._jumped_at = now - elapsed, None
            return now


steady_time = SteadyClock()
"""This process's."""
