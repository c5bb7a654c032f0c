"""A collector's own SQLite file, which holds the reports of the epochs that are not closed."""

import contextlib
import math
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from ldpstream.devices.collector.interface import Count, ReportRules
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.messages import Tally
from ldpstream.storage.closing import write_messages
from ldpstream.storage.erasure.user_list import UserList
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store

DATABASE = "private/reports.sqlite"
_ROWS_AT_ONCE = 100_000
_OLDEST_SQLITE = (3, 24)
"""The first with upserts."""
_SCHEMA = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA cache_size = -200000;
    PRAGMA wal_autocheckpoint = 30000;
    CREATE TABLE IF NOT EXISTS reports (
        epoch INTEGER, kind TEXT, user TEXT, value INTEGER, PRIMARY KEY (epoch, kind, user)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS turns (
        epoch, user, kind, metric, number, age, stratum, reserve, vote, estimate, segments, is_missed,
        PRIMARY KEY (epoch, user, is_missed)
    ) WITHOUT ROWID;
"""
"""A study uses the one table that its `ReportRules` name."""
_ADDED_COLUMNS = {"follows_deal", "promised"}
"""Of `turns`, since release 0.2.0."""


class ReportDatabase:
    """Stores reports durably, and is their `ReportCounter`. The primary key makes a repeat count once."""

    def __init__(self, path: Path, rules: ReportRules, store: Store, keep_reports: bool, state: State) -> None:
        self._rules, self._store, self._keep_reports = rules, store, keep_reports
        self._counted: dict[int, list[Tally]] = {}
        """The tallies of the epochs for which nothing has come since they were counted."""
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            raise InputError(
                f"The collector needs SQLite 3.24 or later, and this Python has {sqlite3.sqlite_version}. Use another."
            )
        try:
            if state.runs and not path.exists():
                raise sqlite3.DatabaseError("it is missing")
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._db.executescript(_SCHEMA)
            for column in sorted(
                _ADDED_COLUMNS - {name for _, name, *_ in self._db.execute("PRAGMA table_info(turns)")}
            ):
                self._db.execute(f"ALTER TABLE turns ADD COLUMN {column} DEFAULT 0")
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"Cannot use {path}: {error}. Restore it, or put an empty file there to give up the reports in it."
            ) from None

    def add(self, reports: Sequence[Any]) -> None:
        """Store reports that were not refused, and return once they are durable."""
        rows = list(map(self._rules.row, reports))
        for epoch in {row.epoch for row in rows}:
            self._counted.pop(epoch, None)
        try:
            with self._db:
                self._db.executemany(self._rules.insert, map(tuple, rows))  # SQLite binds plain tuples faster
        except sqlite3.Error as error:
            raise Unreachable(f"Cannot store reports: {error}.") from None

    def count(self, bulletin: Any, closing: int, state: State) -> Count:
        with self._db:
            self._db.execute(f"DELETE FROM {self._rules.table} WHERE epoch <= ?", (state.closed,))
        self._counted = {e: self._counted.get(e) or self._tallies(e) for e in self._rules.epochs(bulletin)}
        kept = self._keep_reports and self._rules.messages(bulletin, self._rows("epoch <= ? ORDER BY epoch", closing))
        tallies = [tally for own in self._counted.values() for tally in own]
        return Count(tallies, [write_messages(0, kept, self._store)] if kept else [])

    def close(self) -> None:
        """Let go of the file."""
        self._db.close()

    def _rows(self, condition: str, epoch: int) -> Iterator[Any]:
        query = f"SELECT {', '.join(self._rules.row_type._fields)} FROM {self._rules.table} WHERE {condition}"
        return map(self._rules.row_type._make, self._db.execute(query, (epoch,)))

    def _tallies(self, epoch: int) -> list[Tally]:
        """Return an epoch's tally for each metric. Its rows are counted a part at a time, to bound the memory."""
        (count,) = self._db.execute(f"SELECT count(*) FROM {self._rules.table} WHERE epoch = ?", (epoch,)).fetchone()
        rows, parts, found = self._rows("epoch = ?", epoch), math.ceil(count / _ROWS_AT_ONCE), list[Tally]()
        while part := list(islice(rows, _ROWS_AT_ONCE)):
            found += self._rules.tallies(part, parts)
        return [Tally.sum([each for each in found if each.metric == n]) for n in {each.metric for each in found}]


def forget_reports(path: Path, users: UserList) -> Counter[str]:
    """Delete some devices' reports from a collector's file, and return how many each had.

    SQLite leaves deleted rows in its free pages and in its log, those of closed epochs too. So the file is then built
    anew and the log emptied, even if nothing was deleted: an earlier attempt may have been killed in between.
    """
    removed = Counter[str]()
    try:
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(_SCHEMA)
            db.execute("CREATE TEMP TABLE forgotten (user TEXT PRIMARY KEY)")
            with db:
                for table in ("reports", "turns"):
                    rows = db.execute(f"SELECT user, count(*) FROM {table} GROUP BY user").fetchall()
                    for (user, count), listed in zip(rows, users.named_by([user for user, _ in rows]), strict=True):
                        if listed:
                            removed[listed] += count
                            db.execute("INSERT OR IGNORE INTO forgotten VALUES (?)", (user,))
                    db.execute(f"DELETE FROM {table} WHERE user IN forgotten")
            db.execute("VACUUM")
            if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                raise sqlite3.OperationalError("another program is reading it")
    except sqlite3.Error as error:
        raise InputError(f"Cannot erase reports from {path}: {error}. Put that right, and run this again.") from None
    return removed
