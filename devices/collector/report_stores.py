"""Where a collector puts reports: in its own SQLite file, or on a Kafka topic.

Either store is used from one thread only. Its `bulletin` returns the present one. Its `keep` returns why each report
was refused, and does so only once all the others are sure to be counted.
"""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

from ldpstream.devices.collector.database import ReportDatabase
from ldpstream.devices.collector.interface import Exchange, Refusals, Timeline, accepted
from ldpstream.protocol.errors import Unreachable
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.json_records import from_plain
from ldpstream.schemas.public_study import PUBLIC_STUDY, PublicStudy


class ReportTopic(Protocol):
    """Where several collectors send their reports."""

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once keyed messages are delivered."""


class LocalStore:
    """One collector does it all. Epochs close on the thread that stores reports, so none can slip between."""

    def __init__(self, exchange: Exchange, timeline: Timeline[Any], database: ReportDatabase) -> None:
        self.exchange, self._timeline, self._database = exchange, timeline, database
        self._unstored: list[Any] = []
        """Reports whose write failed. Where downtime moves deadlines, the collector is down until they are stored."""
        self.bulletin()

    def bulletin(self) -> Any:
        if self._unstored and self.exchange.heartbeat:
            self._store(self._unstored)
        return self._timeline.advance()

    def keep(self, bulletin: Any, reports: Sequence[Any]) -> Refusals:
        refusals = self.exchange.rules.refusals(bulletin, reports)
        self._store(accepted(reports, refusals))
        return refusals

    def _store(self, reports: list[Any]) -> None:
        self._unstored = reports
        self._database.add(reports)
        self._unstored = []


class ForwardingStore:
    """One of many collectors. `ldpstream tally` counts the topic, and writes the bulletin to a file that all can read.

    Where downtime moves deadlines, an empty message on the topic at each heartbeat tells `tally` that this one is up.
    """

    def __init__(self, exchange: Exchange, path: Path, topic: ReportTopic, clock: Callable[[], float]) -> None:
        self.exchange, self._path, self._topic, self._clock = exchange, path, topic, clock
        self._last_read: tuple[bytes, Any] | None = None
        self._beat_at = 0.0

    def bulletin(self) -> Any:
        latest, now = self._read(), self._clock()
        if self.exchange.heartbeat and abs(now - self._beat_at) >= self.exchange.heartbeat:
            self._topic.send([("", b"")])
            self._beat_at = now
        return self.exchange.before_forwarding(latest, self._read_plan, now)

    def keep(self, bulletin: Any, reports: Sequence[Any]) -> Refusals:
        """Reports are keyed by device, so that each device's are in one partition, in the order in which they came."""
        rules = self.exchange.rules
        refusals = rules.refusals(bulletin, reports)
        if sent := accepted(reports, refusals):
            self._topic.send([(report["user"], rules.one.dump_json(report)) for report in sent])
            if (latest := self.exchange.after_forwarding(bulletin, self._read, self._clock())) is not bulletin:
                return [one or other for one, other in zip(refusals, rules.refusals(latest, reports), strict=True)]
        return refusals

    def _read_plan(self) -> Plan:
        try:
            return PublicStudy.decode(self._path.with_name(PUBLIC_STUDY).read_bytes()).plan
        except (OSError, ValueError) as error:
            raise Unreachable(f"Cannot read {self._path.with_name(PUBLIC_STUDY)}: {type(error).__name__}.") from None

    def _read(self) -> Any:
        """Return the bulletin in the file. It is the same object for as long as the file is the same."""
        try:
            content = self._path.read_bytes()
            if self._last_read is None or self._last_read[0] != content:
                self._last_read = content, from_plain(self.exchange.bulletin_type, json.loads(content))
        except (OSError, ValueError) as error:
            raise Unreachable(f"Cannot read {self._path}: {type(error).__name__}.") from None
        return self._last_read[1]


ReportStore = LocalStore | ForwardingStore
