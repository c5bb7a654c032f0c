"""Brings each user's summaries and ledger together in one of several columnar shards."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import digest
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.population import Population
from ldpstream.protocol.users import Ledger
from ldpstream.storage.summaries import history_of, summary_schema
from ldpstream.storage.tables import restore_ledger
from ldpstream.transforms.hints import Collection, Keyed, Transform

_MOST_SHARDS = 4096
_USER_EPOCHS_PER_SHARD = 1_000_000
"""At 32 bytes each, well within the 80 MB that Dataflow allows a state value."""


@dataclass(frozen=True)
class Shard:
    """Some users, in the order of their ids, so that nothing reveals the order of the input."""

    ids: pa.Array
    population: Population


def shards_for(user_epochs: float) -> int:
    """Return a number of shards that suits this many (user, epoch) pairs."""
    return min(_MOST_SHARDS, max(4, math.ceil(user_epochs / _USER_EPOCHS_PER_SHARD)))


def check_shards(shards: int) -> int:
    """Return a number of shards that a user chose, if it is allowed."""
    if not 1 <= shards <= _MOST_SHARDS:
        raise InputError(f"shards should be from 1 to {_MOST_SHARDS}, not {shards}.")
    return shards


class ShardUsers(Transform):
    """Tables of summaries and of ledgers → (number, Shard). Empty shards are left out."""

    def __init__(self, plan: Plan, shards: int) -> None:
        super().__init__()
        self._plan = plan
        self._shards = shards

    def expand(self, tables: Collection) -> Any:
        return (
            tables
            | "Split" >> beam.FlatMap(split, self._shards).with_output_types(Keyed)
            | "Group" >> beam.GroupByKey()
            | "Collate" >> beam.Map(collate, self._plan).with_output_types(Keyed)
        )


def split(table: pa.Table, shards: int) -> Iterator[tuple[int, pa.Table]]:
    """Yield each shard's rows of a table, for the shards that have any."""
    if not len(table):
        return
    numbers = (_spread(table["user"].combine_chunks()) % shards).astype(np.uint16)
    order = np.argsort(numbers, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        yield int(numbers[rows[0]]), table.take(rows)


def _spread(ids: pa.Array) -> Ints:
    """Return a cheap hash of each id. It only balances load: results do not depend on it."""
    _, offset_buffer, text = ids.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[ids.offset : ids.offset + len(ids) + 1]
    letters = np.frombuffer(text, np.uint8)[offsets[0] : offsets[-1]].astype(np.uint32)
    starts = offsets[:-1] - offsets[0]
    places = np.arange(len(letters), dtype=np.uint32) - np.repeat(starts, np.diff(offsets)).astype(np.uint32)
    mixed = (letters + (places << 8)) * np.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    return (np.add.reduceat(mixed, starts, dtype=np.uint32) >> 12).astype(np.int64)


def collate(group: tuple[int, Iterable[pa.Table]], plan: Plan) -> tuple[int, Shard]:
    """Return a shard's users, given its rows of summaries and of ledgers."""
    number, tables = group
    summaries = [summary_schema(plan).empty_table()]
    ledgers: list[pa.Table] = []
    for table in tables:
        (summaries if "epoch" in table.column_names else ledgers).append(table)
    ids = pa.chunked_array([chunk for table in summaries + ledgers for chunk in table["user"].chunks]).unique()
    ids = ids.sort()

    def rows_of(table: pa.Table) -> Ints:
        return np.asarray(pc.index_in(table["user"], ids), np.int64)

    digests = digest(ids.to_pylist())
    ledger = Ledger.blank(plan, digests)
    if ledgers:
        stored = pa.concat_tables(ledgers)
        restore_ledger(ledger, rows_of(stored), stored)
    sums = pa.concat_tables(summaries)
    return number, Shard(ids, Population(digests, ledger, history_of(sums, rows_of(sums))))
