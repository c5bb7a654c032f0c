"""Spreads users over buckets by a hash of their ids, so that a shard can read just its own rows.

A user's bucket is the lowest 16 bits of its id's hash, for life. A shard is a range of buckets, so a study can change
its number of shards without rewriting anything. Tables are kept in the order of their buckets, and stored in pieces
that each name their range.

In every table here the column `user` is dictionary-encoded, so a hash is computed for each id and not for each row.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints
from ldpstream.readers.cells.id_hashes import BUCKET_BITS, hashes_of
from ldpstream.readers.cells.types import whole

BUCKETS = 1 << BUCKET_BITS
ALL = range(BUCKETS)
_ROWS_PER_PIECE = 1 << 15
"""Roughly. Smaller pieces let a shard skip more of other shards' rows, and each costs a little to store and read."""


def shard_range(number: int, shards: int) -> range:
    """Return the buckets of one shard: those for which bucket × shards // BUCKETS is its number."""
    return range(-(-number * BUCKETS // shards), -(-(number + 1) * BUCKETS // shards))


def buckets_of(ids: pa.Array) -> Ints:
    """Return each id's bucket."""
    return hashes_of(ids) & (BUCKETS - 1)


def in_bucket_order(ids: pa.Array, hashes: Ints) -> tuple[pa.Array, Ints, NDArray[Any]]:
    """Sort ids by bucket. Return them, the old place of each sorted id, and the new place of each given id."""
    return _sorted_by(ids, hashes.astype(np.uint16))


def _sorted_by(ids: pa.Array, labels: NDArray[Any]) -> tuple[pa.Array, Ints, NDArray[Any]]:
    order, places = np.argsort(labels, kind="stable"), np.empty(len(ids), np.int32)
    places[order] = np.arange(len(ids))
    return ids.take(order), order, places


def users_of(table: pa.Table) -> pa.DictionaryArray:
    """Return a table's users as distinct ids, and each row's index into them."""
    return whole(table["user"])


def by_shard(table: pa.Table, shards: int) -> Iterator[tuple[int, pa.Table]]:
    """Yield each shard's rows of a table, for the shards that have any."""
    yield from _grouped(table, buckets_of(users_of(table).dictionary) * shards // BUCKETS)


def by_label(table: pa.Table, labels: NDArray[Any]) -> Iterator[tuple[int, pa.Table]]:
    """Yield each label, from 0 up, with its rows, given every row's label. All of a user's rows must have the same."""
    users = users_of(table)
    by_user = np.zeros(len(users.dictionary), np.int64)
    by_user[users.indices.to_numpy()] = labels
    is_used = np.bincount(users.indices.to_numpy(), minlength=len(by_user)) > 0
    yield from _grouped(table, np.where(is_used, by_user, by_user.max(initial=0) + 1))


def within(table: pa.Table, buckets: range) -> Iterator[pa.Table]:
    """Yield the rows in some buckets, if there are any."""
    found = buckets_of(users_of(table).dictionary)
    is_inside = (buckets.start <= found) & (found < buckets.stop)
    yield from (rows for label, rows in _grouped(table, is_inside.astype(np.int64)) if label)


def pieces(table: pa.Table) -> Iterator[tuple[range, pa.Table]]:
    """Cut a table into pieces for storing, each with the range of buckets that it lies within.

    The ranges' width is a power of two, so that their edges fall on those of shards whose number is one too.
    """
    if len(table):
        found = buckets_of(users_of(table).dictionary)
        low, high = int(found.min()), int(found.max()) + 1
        width = 1 << ((high - low) * _ROWS_PER_PIECE // len(table)).bit_length()
        for number, rows in _grouped(table, found // width):
            yield range(max(low, number * width), min(high, (number + 1) * width)), rows


def _grouped(table: pa.Table, labels: Ints) -> Iterator[tuple[int, pa.Table]]:
    """Yield each label with its users' rows, given a label for each distinct id. A group keeps only its own ids."""
    if not len(table):
        return
    users, rest = users_of(table), table.drop_columns("user")
    ids, indices = users.dictionary, users.indices.to_numpy()
    # Summaries come in the order of their buckets, so each group is a slice.
    if (labels[1:] < labels[:-1]).any():
        ids, order, places = _sorted_by(ids, labels)
        labels, indices = labels[order], places[indices]
    if (indices[1:] < indices[:-1]).any():
        order = np.argsort(indices, kind="stable")
        indices, rest = indices[order], rest.take(order)
    id_edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1)).astype(np.int32)
    edges = zip(id_edges.tolist(), indices.searchsorted(id_edges).tolist(), strict=True)
    for (first, start), (last, end) in pairwise(edges):
        if start < end:
            own_ids = pa.concat_arrays([ids[first:last]])  # a copy, since a slice would keep all the others alive
            own = pa.DictionaryArray.from_arrays(indices[start:end] - first, own_ids, safe=False)
            yield int(labels[first]), rest[start:end].add_column(0, "user", own)
