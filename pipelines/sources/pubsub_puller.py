"""Keeps pulls open on a subscription, holds what they bring, and judges whether more may be waiting.

Pub/Sub has no end to read to. A pull may come back empty although messages wait, and one that was pulled and never
acknowledged stays hidden until its ack deadline. So a subscription counts as read only once pulls have been answered,
with nothing old in them, for a whole ack deadline since anything could have been left hidden.
"""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from google.api_core.exceptions import GoogleAPIError
from google.auth.exceptions import GoogleAuthError

from ldpstream.pipelines.sources.base import MOST_MESSAGES

BATCH = 1000
TIMEOUT = 10.0
FAILURES = (GoogleAPIError, GoogleAuthError, TimeoutError, ValueError)
"""gRPC raises the last on a channel that has been closed."""
SHORTEST_DEADLINE, LONGEST_DEADLINE = 10, 600
_PULLS = 8
_PULL_TIMEOUT = 120.0
"""The service answers an idle pull by itself before this. One that is not answered shows nothing."""
_PAUSE = 0.25
_ABANDONED_SECONDS = 300


@dataclass(frozen=True)
class Pulled:
    """What has come since the last look."""

    deliveries: list[Any]
    is_answered: bool
    """Whether the service has been heard from."""
    doubt: str | None
    """Why older messages may still be waiting."""


class Puller:
    """Threads that pull, and one that extends the deadlines of what is held. They end if nobody takes it."""

    def __init__(self, client: Any, name: str, deadline: int | None, *, is_after_a_crash: bool) -> None:
        self._client, self._name, self._deadline = client, name, deadline
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._waiting: list[Any] = []
        self._taken: set[str] = set()
        self._taken_at, self._is_answered = time.monotonic(), False
        self._doubt: str | None = None
        self._doubt_until = 0.0
        if deadline or is_after_a_crash:
            self.doubt("An earlier reader may have left messages unacknowledged")
        else:
            self._doubt_for(SHORTEST_DEADLINE, "Messages may be waiting")
        for work in (*[self._pull] * _PULLS, self._extend):
            threading.Thread(target=work, daemon=True).start()

    @property
    def is_running(self) -> bool:
        """Whether it has been neither closed nor abandoned."""
        return not self._stop.is_set()

    def take(self) -> Pulled:
        """Hand over what has come. It is held until it is acknowledged, or until the next is taken."""
        with self._lock:
            pulled = Pulled(self._waiting, self._is_answered, self._doubt)
            self._taken, self._taken_at = {each.ack_id for each in self._waiting}, time.monotonic()
            self._waiting, self._is_answered = [], False
        return pulled

    def acknowledged(self, receipts: set[str]) -> None:
        """Stop holding some messages."""
        with self._lock:
            self._taken -= receipts

    def doubt(self, cause: str) -> None:
        """Note that messages may be hidden until their ack deadline."""
        unknown = " (its ack deadline cannot be read: add ?ack_deadline=SECONDS to the URI)"
        self._doubt_for(self._deadline or LONGEST_DEADLINE, cause + unknown * (self._deadline is None))

    def close(self) -> bool:
        """Stop, and give back what is held. Return whether nothing can have been left hidden."""
        self._stop.set()
        is_clean = self._set_deadline(self._held(), 0) and self._doubt is None
        self._client.close()
        return is_clean

    def _doubt_for(self, seconds: float, cause: str) -> None:
        with self._lock:
            if time.monotonic() + seconds > self._doubt_until:
                self._doubt_until = time.monotonic() + seconds
                self._doubt = f"{cause}, so {self._name} must first answer pulls for {seconds:g} s with nothing old."

    def _pull(self) -> None:
        while self.is_running:
            if len(self._waiting) >= MOST_MESSAGES or not self._pull_once():
                self._stop.wait(_PAUSE)

    def _pull_once(self) -> bool:
        try:
            answer = self._client.pull(subscription=self._name, max_messages=BATCH, timeout=_PULL_TIMEOUT, retry=None)
        except FAILURES as error:
            self.doubt(f"A pull failed ({error})")
            self._stop.wait(1)
            return False
        # The plain messages are many times quicker to read than their wrappers.
        deliveries = list(type(answer).pb(answer).received_messages)
        if any(time.time() - each.message.publish_time.seconds > SHORTEST_DEADLINE + 1 for each in deliveries):
            self._doubt_for(min(SHORTEST_DEADLINE, self._deadline or SHORTEST_DEADLINE), "A backlog is being read")
        with self._lock:
            self._waiting += deliveries
            self._is_answered = True
            if time.monotonic() >= self._doubt_until:
                self._doubt = None
        return bool(deliveries)

    def _extend(self) -> None:
        seconds = min(self._deadline or SHORTEST_DEADLINE, LONGEST_DEADLINE)
        while not self._stop.wait(min(seconds, SHORTEST_DEADLINE) / 3):
            if time.monotonic() - self._taken_at > _ABANDONED_SECONDS:
                self.close()
            else:
                self._set_deadline(self._held(), seconds)

    def _held(self) -> list[str]:
        with self._lock:
            return [*self._taken, *(each.ack_id for each in self._waiting)]

    def _set_deadline(self, receipts: list[str], seconds: int) -> bool:
        """If this fails, the messages come again, and are known by their ids."""
        with suppress(*FAILURES):
            for start in range(0, len(receipts), BATCH):
                self._client.modify_ack_deadline(
                    subscription=self._name,
                    ack_ids=receipts[start : start + BATCH],
                    ack_deadline_seconds=seconds,
                    timeout=TIMEOUT,
                    retry=None,
                )
            return True
        return False
