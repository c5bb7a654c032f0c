"""A collector's own SQLite file, which holds the reports of the epochs that are not closed."""

import math
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.devices.collector.open_epochs import TurnCount
from ldpstream.devices.collector.phases import Count
from ldpstream.devices.collector.turns import ACTIVE, MISSED, TURN, Row, messages_in, tallies_of
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.messages import Counts, Messages, Tally
from ldpstream.schemas.bulletins import AdaptiveBulletin, PhaseBulletin
from ldpstream.schemas.wire import Report
from ldpstream.storage.closing import write_messages
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store

_ROWS_AT_ONCE = 100_000
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA cache_size = -200000;
    PRAGMA wal_autocheckpoint = 30000;
    CREATE TABLE IF NOT EXISTS reports (
        epoch INTEGER, kind TEXT, user TEXT, value INTEGER, PRIMARY KEY (epoch, kind, user)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS turns ({", ".join(Row._fields)}, is_missed, PRIMARY KEY (epoch, user, is_missed))
    WITHOUT ROWID;
"""
_ADD_TURN = f"""
    INSERT INTO turns VALUES ({"?, " * len(Row._fields)} ?3 = {MISSED}) ON CONFLICT DO UPDATE
    SET {", ".join(f"{name} = excluded.{name}" for name in Row._fields[2:])}
    WHERE kind = {ACTIVE} AND excluded.kind = {TURN}
"""


class ReportDatabase:
    """A device's first report is the one that counts."""

    def __init__(self, path: Path, store: Store, keep_reports: bool, state: State) -> None:
        self._store, self._keep_reports = store, keep_reports
        self._counted: dict[int, list[Tally]] = {}
        """The tallies of the epochs for which nothing has come since they were counted."""
        try:
            if state.runs and not path.exists():
                raise sqlite3.DatabaseError("it is missing")
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._db.executescript(_SCHEMA)
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"Cannot use {path}: {error}. Restore it, or put an empty file there to give up the reports in it."
            ) from None

    def add(self, reports: Sequence[Report]) -> None:
        """Store reports durably."""
        self._insert("INSERT OR IGNORE INTO reports VALUES (:epoch, :kind, :user, :value)", reports)

    def add_turns(self, rows: Sequence[Row]) -> None:
        """The same, in an adaptive study."""
        for epoch in {row.epoch for row in rows}:
            self._counted.pop(epoch, None)
        self._insert(_ADD_TURN, list(map(tuple, rows)))  # SQLite binds plain tuples faster

    def count(self, notice: PhaseBulletin, state: State) -> Count:
        with self._db:
            self._db.execute("DELETE FROM reports WHERE epoch <= ?", (state.closed,))
        query = "SELECT user, value FROM reports WHERE epoch = ? AND kind = ? ORDER BY user"
        rows = self._db.execute(query, (notice.epoch, notice.phase)).fetchall()
        values = np.array([value for _, value in rows], np.int64)
        reports = Messages(notice.epoch, "vote" if notice.phase == "vote" else "estimate", np.arange(len(rows)), values)
        if not (rows and self._keep_reports):
            return Count(Counts.of(reports))
        return Count(
            Counts.of(reports), [write_messages(0, [(pa.array(user for user, _ in rows), [reports])], self._store)]
        )

    def count_turns(self, notice: AdaptiveBulletin, closing: int, state: State) -> TurnCount:
        with self._db:
            self._db.execute("DELETE FROM turns WHERE epoch <= ?", (state.closed,))
        epochs = [*(call.epoch for call in notice.open), notice.epoch]
        self._counted = {epoch: self._counted.get(epoch) or self._tallies(epoch) for epoch in epochs}
        tallies = [tally for own in self._counted.values() for tally in own]
        if not self._keep_reports:
            return TurnCount(tallies)
        called = self._rows("epoch <= ? AND max(vote, estimate) >= 0 ORDER BY epoch, user", closing)
        sent = messages_in(list(map(Row._make, called)))
        return TurnCount(tallies, [write_messages(0, sent, self._store)] if sent else [])

    def close(self) -> None:
        """Let go of the file."""
        self._db.close()

    def _insert(self, statement: str, rows: Sequence[Any]) -> None:
        try:
            with self._db:
                self._db.executemany(statement, rows)
        except sqlite3.Error as error:
            raise Unreachable(f"Cannot store reports: {error}.") from None

    def _rows(self, condition: str, epoch: int) -> sqlite3.Cursor:
        return self._db.execute(f"SELECT {', '.join(Row._fields)} FROM turns WHERE {condition}", (epoch,))

    def _tallies(self, epoch: int) -> list[Tally]:
        (count,) = self._db.execute("SELECT count(*) FROM turns WHERE epoch = ?", (epoch,)).fetchone()
        rows, parts, found = self._rows("epoch = ?", epoch), math.ceil(count / _ROWS_AT_ONCE), list[Tally]()
        while part := rows.fetchmany(_ROWS_AT_ONCE):
            found += tallies_of(list(map(Row._make, part)), parts)
        return [Tally.sum([each for each in found if each.metric == n]) for n in {each.metric for each in found}]
