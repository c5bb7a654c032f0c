"""A shard: the users in one range of hash buckets, with their ledger and their activity in the epochs being closed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.population import Population
from ldpstream.protocol.user.users import Ledger
from ldpstream.readers.cells.distinct_ids import distinct_ids
from ldpstream.readers.sums.buckets import by_label, users_of
from ldpstream.readers.sums.tables import EVENT, METRIC, are_counted, summary_schema
from ldpstream.storage.tables.codecs import ledger_table, restore_ledger
from ldpstream.storage.tables.loading import digests_of, history_of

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
    parts = [_by_metric(table) for table in tables]
    return tuple(Shard.of((part[n] for part in parts if n in part), own) for n, own in enumerate(plan.per_metric))


def _by_metric(table: pa.Table) -> dict[int, pa.Table]:
    """Split a table by its rows' metrics. That is quick where each user has only one, as within an edition."""
    if METRIC not in table.column_names:
        return {0: table}
    metrics, users = table[METRIC].fill_null(0).to_numpy(), users_of(table).indices.to_numpy()
    by_user = np.zeros(len(users_of(table).dictionary), metrics.dtype)
    by_user[users] = metrics
    if (by_user[users] == metrics).all():
        return dict(by_label(table, metrics))
    return {metric: table.filter(metrics == metric) for metric in np.unique(metrics).tolist()}


def ledger_tables(shards: Shards, *, everyone: bool = False) -> list[pa.Table]:
    """Return each metric's ledger, as `by_metric` reads it."""
    first, *others = (ledger_table(shard.ids, shard.population.ledger, everyone=everyone) for shard in shards)
    return [first, *(t.append_column(METRIC, pa.array(np.full(len(t), n, np.int8))) for n, t in enumerate(others, 1))]


def _roster(columns: Sequence[pa.DictionaryArray]) -> tuple[pa.Array, list[Ints]]:
    """Return all the ids, and each column's row numbers among them."""
    ids, places = distinct_ids(pa.concat_arrays([column.dictionary for column in columns]))
    own_places = np.split(places, np.cumsum([len(column.dictionary) for column in columns])[:-1])
    return ids, [own[column.indices.to_numpy()] for own, column in zip(own_places, columns, strict=True)]
