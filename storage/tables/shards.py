"""A shard: the users in one range of hash buckets, with their ledger and their activity in the epochs being closed."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.population import Population
from ldpstream.protocol.user.users import Ledger
from ldpstream.readers.cells.distinct_ids import distinct_ids
from ldpstream.readers.sums.buckets import by_label, shard_range, users_of
from ldpstream.readers.sums.tables import EVENT, METRIC, are_counted, summary_schema, through
from ldpstream.storage.tables.codecs import ledger_table, restore_ledger
from ldpstream.storage.tables.loading import digests_of, history_of
from ldpstream.storage.tables.marks import apply_marks
from ldpstream.storage.tables.store import ClosingFile, Store, Stored

_READERS = 4
_MOST_SHARDS = 4096
_SHARD_BYTES = 60_000_000
"""Within the 80 MB that Dataflow allows a state value. docs/speed.md has the measurements behind these."""
_ROW_BYTES, _USER_BYTES = 32, 100


def shards_for(rows: float, users: float = 0, fewest: int = 4) -> int:
    """Return a number of shards for this many summaries and users: a power of two, as stored pieces are."""
    size = rows * _ROW_BYTES + users * _USER_BYTES
    return min(_MOST_SHARDS, max(fewest, 1 << int(size // _SHARD_BYTES).bit_length()))


def check_shards(shards: int) -> int:
    """Return a number of shards that a user chose, if it is allowed."""
    if not 1 <= shards <= _MOST_SHARDS:
        raise InputError(f"shards should be from 1 to {_MOST_SHARDS}, not {shards}.")
    return shards


@dataclass(frozen=True)
class Shard:
    """A shard's users of one metric."""

    ids: pa.Array
    population: Population
    segment_names: dict[int, str] = field(default_factory=dict)
    """The value that each of their segments' keys stands for."""

    @classmethod
    def of(cls, tables: Iterable[pa.Table], plan: Plan) -> "Shard":
        """Return the users that some tables of summaries and of ledgers are about."""
        summaries = [summary_schema(plan).empty_table()]
        ledgers: list[pa.Table] = []
        for table in tables:
            (summaries if "epoch" in table.column_names else ledgers).append(table)
        ids, rows = _roster([users_of(table) for table in summaries + ledgers])
        sums, users = pa.concat_tables(summaries, promote_options="default"), np.concatenate(rows[: len(summaries)])
        if EVENT in sums.column_names:
            counted = are_counted(sums, users)
            sums, users = sums.drop_columns("user").filter(counted), users[counted]
        digests, (history, names) = digests_of(ids), history_of(sums, users, plan)
        ledger = Ledger.blank(plan, digests)
        for table, its_rows in zip(ledgers, rows[len(summaries) :], strict=True):
            restore_ledger(ledger, its_rows, table)
        return cls(ids, Population(digests, ledger, history), names)


Shards: TypeAlias = tuple[Shard, ...]
"""A shard's users, by metric."""


def by_metric(tables: Iterable[pa.Table], plan: Plan) -> Shards:
    """Return the users that some tables are about. A row that names no metric is of the first."""
    parts = [
        dict(by_label(table, table[METRIC].fill_null(0).to_numpy())) if METRIC in table.column_names else {0: table}
        for table in tables
    ]
    return tuple(Shard.of((part[n] for part in parts if n in part), own) for n, own in enumerate(plan.per_metric))


def ledger_tables(shards: Shards, *, everyone: bool = False) -> list[pa.Table]:
    """Return each metric's ledger, as `by_metric` reads it."""
    first, *others = (ledger_table(shard.ids, shard.population.ledger, everyone=everyone) for shard in shards)
    return [first, *(t.append_column(METRIC, pa.array(np.full(len(t), n, np.int8))) for n, t in enumerate(others, 1))]


@dataclass(frozen=True)
class StoredShard:
    """Where a shard lies in the private folder. Passing this on keeps the data out of the runner's shuffle."""

    store: Store
    ledgers: Sequence[Stored]
    summaries: Sequence[Stored]
    straddling: Sequence[tuple[int, Stored]]
    """The summaries that also have rows after `until`, each with the number of its input."""
    plan: Plan
    until: int
    number: int = 0
    shards: int = 1
    marks: Stored | None = None

    def load(self, ledgers: Sequence[pa.Table] | None = None) -> Shards:
        """Read the shard's summaries through `until`, and its ledgers unless they are given, and apply the marks."""
        buckets = shard_range(self.number, self.shards)

        def read(stored: Stored) -> list[pa.Table]:
            return [
                through(t, self.until) if "epoch" in t.column_names else t for t in self.store.read(stored, buckets)
            ]

        files, given = ([*self.ledgers, *self.summaries], []) if ledgers is None else (self.summaries, ledgers)
        with ThreadPoolExecutor(_READERS) as readers:
            users = by_metric(chain(given, *readers.map(read, files)), self.plan)
        for marks in self.store.read(self.marks) if self.marks else ():
            for own in users:
                apply_marks(marks, own.population, self.plan.fingerprint)
        return users

    def write(self, ledgers: Sequence[pa.Table]) -> list[ClosingFile]:
        """Store the shard's new ledgers (first), and its share of the work of cutting out the rows that stay open."""
        files = [ClosingFile("ledger", self.number, self.store.write("ledger", ledgers))]
        for place, stored in self.straddling[self.number :: self.shards]:
            tables = (table.filter(pc.field("epoch") > self.until) for table in self.store.read(stored))
            files.append(ClosingFile("rest", place, self.store.write("source", tables)))
        return files


def _roster(columns: Sequence[pa.DictionaryArray]) -> tuple[pa.Array, list[Ints]]:
    """Return all the ids, and each column's row numbers among them."""
    ids, places = distinct_ids(pa.concat_arrays([column.dictionary for column in columns]))
    own_places = np.split(places, np.cumsum([len(column.dictionary) for column in columns])[:-1])
    return ids, [own[column.indices.to_numpy()] for own, column in zip(own_places, columns, strict=True)]
