"""Where a collector puts reports: in its own SQLite file, or on a Kafka topic. Each has one thread to itself."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from ldpstream.devices.collector.database import ReportDatabase
from ldpstream.devices.collector.open_epochs import OpenEpochs
from ldpstream.devices.collector.phases import Phases, Refusal, refusals
from ldpstream.devices.collector.turns import Row, turn_refusals
from ldpstream.protocol.errors import Unreachable
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import BULLETIN_FILE, AdaptiveBulletin, PhaseBulletin
from ldpstream.schemas.json_records import from_plain
from ldpstream.schemas.wire import REPORT, TURN_REPORT, Report, TurnReport

SETTLING = 2.0
"""Seconds between a deadline and the count of a topic, for forwarded reports to land and clocks to differ."""
_Notice = TypeVar("_Notice", PhaseBulletin, AdaptiveBulletin)
_Report = TypeVar("_Report")
Refusals = list[Refusal | None]


class ReportStore(Protocol):
    """What the HTTP layer needs."""

    plan: Plan

    def notice(self) -> PhaseBulletin | AdaptiveBulletin:
        """Return the present bulletin."""

    def keep(self, notice: Any, reports: Sequence[Any]) -> Refusals:
        """Return why each report was refused, once all the others are sure to be counted."""


class ReportTopic(Protocol):
    """Where several collectors send their reports."""

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once keyed messages are delivered."""


class LocalReportStore:
    """One collector does it all. Phases close on the thread that stores reports, so none can slip between."""

    def __init__(self, phases: Phases, database: ReportDatabase, clock: Callable[[], float]) -> None:
        self.plan = phases.state.plan
        self._phases, self._database, self._clock = phases, database, clock
        self._notice = phases.advance(clock())

    def notice(self) -> PhaseBulletin:
        if self._notice.deadline is not None and self._notice.deadline <= (now := self._clock()):
            self._notice = self._phases.advance(now)
        return self._notice

    def keep(self, notice: PhaseBulletin, reports: Sequence[Report]) -> Refusals:
        outcomes = refusals(self.plan, notice, reports)
        self._database.add(_accepted(reports, outcomes))
        return outcomes


class LocalTurnStore:
    """The same for an adaptive study."""

    def __init__(self, epochs: OpenEpochs, database: ReportDatabase) -> None:
        self.plan = epochs.state.plan
        self._epochs, self._database = epochs, database
        self._unstored: list[Row] = []
        """While these cannot be stored, the collector is as good as down."""
        self.notice()

    def notice(self) -> AdaptiveBulletin:
        if self._unstored:
            self._database.add_turns(self._unstored)
            self._unstored = []
        return self._epochs.advance()

    def keep(self, notice: AdaptiveBulletin, reports: Sequence[TurnReport]) -> Refusals:
        outcomes = turn_refusals(self.plan, notice, reports)
        self._unstored = [Row.of(report, self.plan) for report in _accepted(reports, outcomes)]
        self._database.add_turns(self._unstored)
        self._unstored = []
        return outcomes


class _SharedBulletin(Generic[_Notice]):
    """The file that `ldpstream tally` writes."""

    def __init__(self, public: Path, kind: type[_Notice]) -> None:
        self._path = public / BULLETIN_FILE
        self._kind: type[_Notice] = kind
        self._last: tuple[bytes, _Notice] | None = None

    def read(self) -> _Notice:
        try:
            content = self._path.read_bytes()
            if self._last is None or self._last[0] != content:
                self._last = content, from_plain(self._kind, json.loads(content))
        except (OSError, ValueError) as error:
            raise Unreachable(f"Cannot read {self._path}: {type(error).__name__}.") from None
        return self._last[1]


class ForwardingReportStore:
    """One of many collectors. `ldpstream tally` counts the topic and writes the bulletin."""

    def __init__(self, plan: Plan, public: Path, topic: ReportTopic, clock: Callable[[], float]) -> None:
        self.plan = plan
        self._bulletin, self._topic, self._clock = _SharedBulletin(public, PhaseBulletin), topic, clock

    def notice(self) -> PhaseBulletin:
        notice = self._bulletin.read()
        is_over = notice.deadline is not None and notice.deadline <= self._clock()
        return replace(notice, phase="wait") if is_over else notice

    def keep(self, notice: PhaseBulletin, reports: Sequence[Report]) -> Refusals:
        outcomes = refusals(self.plan, notice, reports)
        if accepted := _accepted(reports, outcomes):
            self._topic.send([(report["user"], REPORT.dump_json(report)) for report in accepted])
            if notice.deadline is None or self._clock() > notice.deadline + SETTLING / 2:
                raise Unreachable("Kafka was too slow for these reports to be sure of counting.")
        return outcomes


class ForwardingTurnStore:
    """The same for an adaptive study. It sends an empty message now and then, so that `tally` knows that it is up."""

    def __init__(
        self, plan: Plan, public: Path, topic: ReportTopic, clock: Callable[[], float], heartbeat: float
    ) -> None:
        self.plan = plan
        self._bulletin, self._topic, self._clock = _SharedBulletin(public, AdaptiveBulletin), topic, clock
        self._heartbeat, self._sent_at = heartbeat, 0.0

    def notice(self) -> AdaptiveBulletin:
        notice = self._bulletin.read()
        if abs((now := self._clock()) - self._sent_at) >= self._heartbeat:
            self._topic.send([("", b"")])
            self._sent_at = now
        return notice

    def keep(self, notice: AdaptiveBulletin, reports: Sequence[TurnReport]) -> Refusals:
        outcomes = turn_refusals(self.plan, notice, reports)
        self._topic.send([(report["user"], TURN_REPORT.dump_json(report)) for report in _accepted(reports, outcomes)])
        # An epoch leaves the bulletin before it is counted, so a report whose epoch is still there will count.
        if (latest := self._bulletin.read()) is notice:
            return outcomes
        return [one or other for one, other in zip(outcomes, turn_refusals(self.plan, latest, reports), strict=True)]


def _accepted(reports: Sequence[_Report], outcomes: Refusals) -> list[_Report]:
    return [report for report, refusal in zip(reports, outcomes, strict=True) if not refusal]
