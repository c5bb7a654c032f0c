"""From a shard's tables to what the protocol takes: its users' activity, and the digests of their ids."""

import binascii
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.items import Items
from ldpstream.protocol.noise import Digests, digest
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import History
from ldpstream.protocol.user.grouping import SortedGroups
from ldpstream.readers.cells.types import distinct
from ldpstream.readers.sums.tables import LATEST, SEGMENT, last_sorted, latest_rows

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

FEWEST_FOR_DUCKDB = 50_000
"""Fewer ids are hashed in less time than DuckDB takes to start."""
_SETTINGS = {"threads": "1", "temp_directory": "", "autoinstall_known_extensions": "false"}
"""Shards are already run side by side, no id may reach a file of DuckDB's, and it is to download nothing."""


def digests_of(ids: pa.Array) -> Digests:
    """Return each id's digest, as `protocol/noise.py` defines it.

    This is much of a large closing's work. hashlib holds the interpreter's lock, so only one shard could hash at a
    time.
    """
    if len(ids) < FEWEST_FOR_DUCKDB:
        return digest(ids.to_pylist())
    with _duckdb().cursor() as cursor:
        table = cursor.from_arrow(pa.table({"id": ids.cast(pa.binary())})).project("sha256(id)")
        in_hex = table.to_arrow_table().column(0).cast(pa.binary(64)).combine_chunks()
    first_halves = np.frombuffer(in_hex.buffers()[1], "V32", 2 * len(ids), 64 * in_hex.offset)[::2]
    return np.frombuffer(binascii.unhexlify(first_halves.tobytes()), "V16").copy()


@cache
def _duckdb() -> "DuckDBPyConnection":
    """Return this process's empty database. Each thread takes a cursor of its own, and runs its own queries."""
    import duckdb

    return duckdb.connect(config=dict(_SETTINGS))


def history_of(summaries: pa.Table, users: Ints, plan: Plan) -> tuple[History, dict[int, str]]:
    """Return the history, given each summary's user, and the name of each of its segments' keys."""
    epochs = summaries["epoch"].to_numpy()
    values = _items(summaries) if plan.listing else summaries["total"].to_numpy()
    history = History.of(epochs, users, summaries["weight"].to_numpy(), values)
    if not plan.segments:
        return history, {}
    groups = SortedGroups.of(epochs, users)
    order, starts, columns, names = groups.order, groups.starts, [], dict[int, str]()
    is_latest = latest_rows(summaries[LATEST].fill_null(0).to_numpy()[order], starts)[1]
    for column in plan.segments:
        texts, places = distinct(summaries[SEGMENT + column.name].combine_chunks().take(order[is_latest]).fill_null(""))
        # A summary has the values that any edition lists, and none for a column that was added after it was made.
        values = [column.value_of(text) for text in texts.to_pylist()]
        keys = list(map(segment_key, values))
        columns.append(np.array(keys, np.int64)[last_sorted(texts, places, is_latest, starts)])
        names |= dict(zip(keys, values, strict=True))
    return replace(history, activity=replace(history.activity, segments=np.column_stack(columns))), names


def _items(summaries: pa.Table) -> Items:
    spellings = None
    if summaries["spelling"].null_count < len(summaries):
        encoded = summaries["spelling"].combine_chunks().fill_null(b"").dictionary_encode()
        spellings = np.array(encoded.dictionary.to_pylist(), object)[encoded.indices.to_numpy()]
    return Items(summaries["item"].to_numpy(), spellings)
