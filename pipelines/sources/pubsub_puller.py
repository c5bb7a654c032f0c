"""Pulls from a subscription for one cycle, and judges whether more may be waiting.

Pub/Sub has no end to read to. A pull may come back empty although messages wait, and one that was pulled and never
acknowledged stays hidden until its ack deadline. So whatever may have left messages behind leaves a *hold*: a time
before which the subscription cannot count as read. A hold lasts

- for a whole ack deadline after a start, a pull that fails, or a read whose messages are not acknowledged;
- for up to the shortest ack deadline after a pull that brings old messages, and so shows a backlog.

Time alone never lifts a hold. Only pulls that the service answers after that time do, so an outage closes no epoch.

A runner may give each cycle to another process, without a word to the last. So no process keeps a pull or a message
from one read to the next, and holds are files in the output folder, where all can see them.
"""

import json
import secrets
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from google.api_core.exceptions import GoogleAPIError
from google.auth.exceptions import GoogleAuthError

from ldpstream.pipelines.sources.base import MOST_MESSAGES
from ldpstream.storage.clock import steady_time
from ldpstream.storage.files import Files

_BATCH = 1000
TIMEOUT = 10.0
FAILURES = (GoogleAPIError, GoogleAuthError, TimeoutError, ValueError)
"""gRPC raises the last on a channel that has been closed."""
SHORTEST_DEADLINE, LONGEST_DEADLINE = 10, 600
_PULLS = 8
_PULL_TIMEOUT = 120.0
"""The service answers an idle pull by itself before this. One that is not answered shows nothing."""
_SECONDS_OF_PULLING = 2.0
"""A read starts no pull after this long. It waits for those under way, since one that is cut off may hide messages."""


class Hold(NamedTuple):
    """Until when messages may be waiting, in Unix seconds, and why."""

    until: float
    reason: str


@dataclass(frozen=True)
class Holds:
    """A folder with a file for each hold."""

    files: Files
    folder: str

    def put(self, hold: Hold, name: str = "") -> str:
        """Leave a hold, or move the one of this name. Return its name."""
        name = name or secrets.token_hex(8)
        self.files.write(f"{self.folder}/{name}.json", json.dumps(hold).encode(), f"{self.folder}/{name}.draft")
        return name

    def lift(self, name: str) -> None:
        """Remove a hold, unless another process just has."""
        with suppress(FileNotFoundError):
            self.files.delete(f"{self.folder}/{name}.json")

    def all(self) -> dict[str, Hold]:
        """Return every hold, by its name."""
        paths = (path for path in self.files.below(self.folder) if path.endswith(".json"))
        found = {path.rpartition("/")[2].removesuffix(".json"): self.files.read(path) for path in paths}
        return {name: Hold(*json.loads(file.content)) for name, file in found.items() if file}


class Pulls:
    """The pulls of one read, with the deadline for which the subscription hides what they bring, if that is known."""

    def __init__(self, client: Any, name: str, deadline: int | None, holds: Holds) -> None:
        self._client, self._name, self._deadline, self._holds = client, name, deadline, holds
        self.deliveries: list[Any] = []
        self.failure: str | None = None
        self.hold = ""
        """The name of the hold that stands for these messages, until they are acknowledged."""

    def run(self) -> None:
        """Return once every pull has been answered or has failed. Deadlines are extended meanwhile."""
        lease = min(self._deadline or SHORTEST_DEADLINE, LONGEST_DEADLINE)
        pause, stop_at = min(lease, SHORTEST_DEADLINE) / 3, time.monotonic() + _SECONDS_OF_PULLING
        self._renew_hold(pause)
        threads = [threading.Thread(target=self._pull, args=[stop_at], daemon=True) for _ in range(_PULLS)]
        for thread in threads:
            thread.start()
        extend_at = time.monotonic() + pause
        while threads := [thread for thread in threads if thread.is_alive()]:
            threads[0].join(max(0, extend_at - time.monotonic()))
            if time.monotonic() >= extend_at:
                extend_at = time.monotonic() + pause
                self._extend(lease)
                self._renew_hold(pause)

    def hold_for(self, seconds: int | None, cause: str, since: float) -> Hold:
        """Return a hold of some seconds. For an ack deadline that is not known, that is the longest there is."""
        if seconds is None:
            cause += " (its ack deadline cannot be read: add ?ack_deadline=SECONDS to the URI)"
        seconds = seconds or LONGEST_DEADLINE
        return Hold(
            since + seconds, f"{cause}, so {self._name} must first answer pulls for {seconds} s with nothing old."
        )

    def _renew_hold(self, pause: float) -> None:
        cause = "Some messages were pulled and not kept"
        self.hold = self._holds.put(self.hold_for(self._deadline, cause, steady_time() + pause), self.hold)

    def _pull(self, stop_at: float) -> None:
        pull = partial(self._client.pull, subscription=self._name, max_messages=_BATCH, retry=None)
        while time.monotonic() < stop_at and len(self.deliveries) < MOST_MESSAGES:
            try:
                reply = pull(timeout=_PULL_TIMEOUT)
            except FAILURES as error:
                self.failure = f"A pull failed ({error})"
                return
            # The plain messages are many times quicker to read than their wrappers.
            if not (deliveries := type(reply).pb(reply).received_messages):
                return
            self.deliveries.extend(list(deliveries))

    def _extend(self, seconds: int) -> None:
        """If this fails, the messages come again, and are known by their ids."""
        modify = partial(self._client.modify_ack_deadline, subscription=self._name, timeout=TIMEOUT, retry=None)
        with suppress(*FAILURES):
            for batch in in_batches([each.ack_id for each in self.deliveries]):
                modify(ack_ids=batch, ack_deadline_seconds=seconds)


def in_batches(receipts: Sequence[str]) -> list[Sequence[str]]:
    """Return receipts in parts that each fit in one request."""
    return [receipts[start : start + _BATCH] for start in range(0, len(receipts), _BATCH)]
