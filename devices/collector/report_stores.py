"""Where a collector puts reports: in its own SQLite file, or on a Kafka topic. Each has one thread to itself."""

import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa

from ldpstream.devices.collector.phases import Count, Phases
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.messages import Counts, Reports
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.wire import NOTICE, REPORT, Notice, Report
from ldpstream.storage.closing import write_reports
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store

GRACE = 2.0
"""Seconds between a deadline and the count of a topic, for forwarded reports to land and clocks to differ."""


class ReportStore(Protocol):
    """What the HTTP layer needs."""

    plan: Plan

    def notice(self) -> Notice:
        """Return the present bulletin."""

    def keep(self, notice: Notice, reports: Sequence[Report]) -> None:
        """Return only once the reports are sure to be counted in this phase."""


class ReportTopic(Protocol):
    """Where several collectors send their reports."""

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once keyed messages are delivered."""


class ReportDatabase:
    """The reports of the epoch that is being collected. A device's first is the one that counts."""

    def __init__(self, path: Path, store: Store, keep_reports: bool, state: State) -> None:
        self._store, self._keep_reports = store, keep_reports
        try:
            if state.runs and not path.exists():
                raise sqlite3.DatabaseError("it is missing")
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._db.executescript("""
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = FULL;
                PRAGMA cache_size = -200000;
                CREATE TABLE IF NOT EXISTS reports (
                    epoch INTEGER, kind TEXT, user TEXT, value INTEGER, PRIMARY KEY (epoch, kind, user)
                ) WITHOUT ROWID;
            """)
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"Cannot use {path}: {error}. Restore it, or put an empty file there to give up this phase's reports."
            ) from None

    def add(self, reports: Sequence[Report]) -> None:
        """Store reports durably."""
        try:
            with self._db:
                self._db.executemany("INSERT OR IGNORE INTO reports VALUES (:epoch, :kind, :user, :value)", reports)
        except sqlite3.Error as error:
            raise Unreachable(f"Cannot store reports: {error}.") from None

    def count(self, notice: Notice, state: State) -> Count:
        with self._db:
            self._db.execute("DELETE FROM reports WHERE epoch <= ?", (state.closed,))
        query = "SELECT user, value FROM reports WHERE epoch = ? AND kind = ? ORDER BY user"
        rows = self._db.execute(query, (notice.epoch, notice.phase)).fetchall()
        values = np.array([value for _, value in rows], np.int64)
        reports = Reports(notice.epoch, "vote" if notice.phase == "vote" else "estimate", np.arange(len(rows)), values)
        if not (rows and self._keep_reports):
            return Count(Counts.of(reports))
        return Count(
            Counts.of(reports), [write_reports(0, [(pa.array(user for user, _ in rows), [reports])], self._store)]
        )

    def close(self) -> None:
        """Let go of the file."""
        self._db.close()


class LocalReportStore:
    """One collector does it all. Phases close on the thread that stores reports, so none can slip between."""

    def __init__(self, phases: Phases, database: ReportDatabase, clock: Callable[[], float]) -> None:
        self.plan = phases.state.plan
        self._phases, self._database, self._clock = phases, database, clock
        self._notice = phases.advance(clock())

    def notice(self) -> Notice:
        if self._notice.deadline is not None and self._notice.deadline <= (now := self._clock()):
            self._notice = self._phases.advance(now)
        return self._notice

    def keep(self, notice: Notice, reports: Sequence[Report]) -> None:
        self._database.add(reports)


class ForwardingReportStore:
    """One of many collectors. `ldpstream tally` counts the topic and writes the bulletin."""

    def __init__(self, plan: Plan, public: Path, topic: ReportTopic, clock: Callable[[], float]) -> None:
        self.plan = plan
        self._path, self._topic, self._clock = public / NOTICE, topic, clock

    def notice(self) -> Notice:
        try:
            notice = Notice.model_validate_json(self._path.read_bytes())
        except (OSError, ValueError) as error:
            raise Unreachable(f"Cannot read {self._path}: {type(error).__name__}.") from None
        is_over = notice.deadline is not None and notice.deadline <= self._clock()
        return notice.model_copy(update={"phase": "wait"}) if is_over else notice

    def keep(self, notice: Notice, reports: Sequence[Report]) -> None:
        self._topic.send([(report["user"], REPORT.dump_json(report)) for report in reports])
        if notice.deadline is None or self._clock() > notice.deadline + GRACE / 2:
            raise Unreachable("Kafka was too slow for these reports to be sure of counting.")
