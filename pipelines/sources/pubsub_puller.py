"""Keeps pulls open on a subscription, holds what they bring, and judges whether more may be waiting.

Pub/Sub has no end to read to. A pull may come back empty although messages wait, and one that was pulled and never
acknowledged stays hidden until its ack deadline. So the puller keeps a *hold* on the stream's watermark: a time before
which the subscription cannot count as read. Whatever may have left messages behind moves that time on:

- by a whole ack deadline: a start, a pull that fails, and messages that were pulled and not committed;
- by up to the shortest ack deadline: a pull that brings old messages, and so shows a backlog; and a start at which the
  deadline is unknown, if the last reader gave everything back.

Time alone never lifts a hold. Only a pull that the service answers after that time does, so an outage closes no epoch.
"""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from google.api_core.exceptions import GoogleAPIError
from google.auth.exceptions import GoogleAuthError

from ldpstream.pipelines.sources.base import MOST_MESSAGES

_BATCH = 1000
TIMEOUT = 10.0
FAILURES = (GoogleAPIError, GoogleAuthError, TimeoutError, ValueError)
"""gRPC raises the last on a channel that has been closed."""
SHORTEST_DEADLINE, LONGEST_DEADLINE = 10, 600
_PULLS = 8
_PULL_TIMEOUT = 120.0
"""The service answers an idle pull by itself before this. One that is not answered shows nothing."""
_PAUSE = 0.25
_ABANDONED_SECONDS = 300
"""A runner may move the reading to another process without a word. This one then gives its messages back."""


@dataclass(frozen=True)
class Pulled:
    """What has come since the last `take`."""

    deliveries: list[Any]
    is_caught_up: bool
    """Whether the service has answered a pull in that time, and there is no hold."""
    hold: str | None
    """Why older messages may still be waiting."""


class Puller:
    """Threads that pull, and one that extends the deadlines of what they bring. They end if nobody takes it."""

    def __init__(self, client: Any, name: str, deadline: int | None, *, is_after_a_crash: bool) -> None:
        self._client, self._name, self._deadline = client, name, deadline
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._waiting: list[Any] = []
        self._taken: set[str] = set()
        self._taken_at, self._is_answered = time.monotonic(), False
        self._hold: str | None = None
        self._hold_until = 0.0
        if deadline or is_after_a_crash:
            self.hold_for_deadline("An earlier reader may have left messages unacknowledged")
        else:
            self._hold_for(SHORTEST_DEADLINE, "Messages may be waiting")
        for work in (*[self._pull] * _PULLS, self._extend):
            threading.Thread(target=work, daemon=True).start()

    @property
    def is_running(self) -> bool:
        """Whether it has been neither closed nor abandoned."""
        return not self._stop.is_set()

    def take(self) -> Pulled:
        """Hand over what has come. Its deadlines are extended until it is acknowledged, or the next is taken."""
        with self._lock:
            pulled = Pulled(self._waiting, self._is_answered and not self._hold, self._hold)
            self._taken, self._taken_at = {each.ack_id for each in self._waiting}, time.monotonic()
            self._waiting, self._is_answered = [], False
        return pulled

    def acknowledged(self, receipts: set[str]) -> None:
        """Stop extending the deadlines of some messages."""
        with self._lock:
            self._taken -= receipts

    def hold_for_deadline(self, cause: str) -> None:
        """Note that messages may be hidden until their ack deadline. If that is unknown, it is the longest there is."""
        if self._deadline is None:
            cause += " (its ack deadline cannot be read: add ?ack_deadline=SECONDS to the URI)"
        self._hold_for(self._deadline or LONGEST_DEADLINE, cause)

    def close(self) -> bool:
        """Stop, and give back what is unacknowledged. Return whether nothing can have been left hidden."""
        self._stop.set()
        is_clean = self._set_deadline(0) and self._hold is None
        self._client.close()
        return is_clean

    def _hold_for(self, seconds: float, cause: str) -> None:
        with self._lock:
            if time.monotonic() + seconds > self._hold_until:
                self._hold_until = time.monotonic() + seconds
                self._hold = f"{cause}, so {self._name} must first answer pulls for {seconds:g} s with nothing old."

    def _pull(self) -> None:
        while self.is_running:
            if len(self._waiting) >= MOST_MESSAGES or not self._pull_once():
                self._stop.wait(_PAUSE)

    def _pull_once(self) -> bool:
        """Return whether a pull brought anything."""
        try:
            reply = self._client.pull(subscription=self._name, max_messages=_BATCH, timeout=_PULL_TIMEOUT, retry=None)
        except FAILURES as error:
            self.hold_for_deadline(f"A pull failed ({error})")
            self._stop.wait(1)
            return False
        # The plain messages are many times quicker to read than their wrappers.
        deliveries = list(type(reply).pb(reply).received_messages)
        if any(time.time() - each.message.publish_time.seconds > SHORTEST_DEADLINE + 1 for each in deliveries):
            self._hold_for(min(SHORTEST_DEADLINE, self._deadline or SHORTEST_DEADLINE), "A backlog is being read")
        with self._lock:
            self._waiting += deliveries
            self._is_answered = True
            if time.monotonic() >= self._hold_until:
                self._hold = None
        return bool(deliveries)

    def _extend(self) -> None:
        seconds = min(self._deadline or SHORTEST_DEADLINE, LONGEST_DEADLINE)
        while not self._stop.wait(min(seconds, SHORTEST_DEADLINE) / 3):
            if time.monotonic() - self._taken_at > _ABANDONED_SECONDS:
                self.close()
            else:
                self._set_deadline(seconds)

    def _set_deadline(self, seconds: int) -> bool:
        """Set the ack deadline of all that is unacknowledged. If that fails, the messages come again, and are known."""
        with self._lock:
            receipts = [*self._taken, *(each.ack_id for each in self._waiting)]
        modify = partial(self._client.modify_ack_deadline, subscription=self._name, timeout=TIMEOUT, retry=None)
        with suppress(*FAILURES):
            for batch in in_batches(receipts):
                modify(ack_ids=batch, ack_deadline_seconds=seconds)
            return True
        return False


def in_batches(receipts: Sequence[str]) -> list[Sequence[str]]:
    """Return receipts in parts that each fit in one request."""
    return [receipts[start : start + _BATCH] for start in range(0, len(receipts), _BATCH)]
