"""Spreads users over buckets by a hash of their ids, so that a shard can read just its own rows."""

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


def shard_range(number: int, shards: int) -> range:
    """Return the buckets of one shard."""
    return range(-(-number * BUCKETS // shards), -(-(number + 1) * BUCKETS // shards))


def buckets_of(ids: pa.Array) -> Ints:
    """Return each id's bucket."""
    return hashes_of(ids) & (BUCKETS - 1)


def in_bucket_order(ids: pa.Array, hashes: Ints) -> tuple[pa.Array, Ints, NDArray[Any]]:
    """Return ids sorted by bucket, the old place of each of those, and the new place of each that was given."""
    order, places = np.argsort(hashes.astype(np.uint16), kind="stable"), np.empty(len(ids), np.int32)
    places[order] = np.arange(len(ids))
    return ids.take(order), order, places


def users_of(table: pa.Table) -> pa.DictionaryArray:
    """Return a table's users as distinct ids, and each row's index into them."""
    return whole(table["user"])


def by_shard(table: pa.Table, shards: int) -> Iterator[tuple[int, pa.Table]]:
    """Yield each shard's rows of a table, for the shards that have any."""
    yield from _grouped(table, buckets_of(users_of(table).dictionary) * shards // BUCKETS)


def by_label(table: pa.Table, labels: NDArray[Any]) -> Iterator[tuple[int, pa.Table]]:
    """Yield the rows that have each label, from 0. All of a user's rows must have the same."""
    users = users_of(table)
    by_user = np.zeros(len(users.dictionary), np.int64)
    by_user[users.indices.to_numpy()] = labels
    is_used = np.bincount(users.indices.to_numpy(), minlength=len(by_user)) > 0
    yield from _grouped(table, np.where(is_used, by_user, by_user.max(initial=0) + 1))


def within(table: pa.Table, buckets: range) -> Iterator[pa.Table]:
    """Yield the rows in some buckets, if there are any."""
    found = buckets_of(users_of(table).dictionary)
    yield from (
        rows for is_in, rows in _grouped(table, 1 * ((buckets.start <= found) & (found < buckets.stop))) if is_in
    )


def pieces(table: pa.Table) -> Iterator[tuple[range, pa.Table]]:
    """Cut a table into pieces of a handy size, each with the buckets that it lies within."""
    if len(table):
        found = buckets_of(users_of(table).dictionary)
        low, high = int(found.min()), int(found.max()) + 1
        width = 1 << ((high - low) * _ROWS_PER_PIECE // len(table)).bit_length()
        for number, rows in _grouped(table, found // width):
            yield range(max(low, number * width), min(high, (number + 1) * width)), rows


def _grouped(table: pa.Table, labels: Ints) -> Iterator[tuple[int, pa.Table]]:
    """Yield the rows of the users with each label, with only those users' ids."""
    if not len(table):
        return
    users, rest = users_of(table), table.drop_columns("user")
    ids, indices = users.dictionary, users.indices.to_numpy()
    # Summaries come in the order of their buckets, so each group is a slice.
    if (labels[1:] < labels[:-1]).any():
        order, places = np.argsort(labels, kind="stable"), np.empty(len(ids), np.int32)
        places[order] = np.arange(len(ids))
        ids, labels, indices = ids.take(order), labels[order], places[indices]
    if (indices[1:] < indices[:-1]).any():
        order = np.argsort(indices, kind="stable")
        indices, rest = indices[order], rest.take(order)
    id_edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1)).astype(np.int32)
    edges = zip(id_edges.tolist(), indices.searchsorted(id_edges).tolist(), strict=True)
    for (first, start), (last, end) in pairwise(edges):
        if start < end:
            own = pa.DictionaryArray.from_arrays(
                indices[start:end] - first, pa.concat_arrays([ids[first:last]]), safe=False
            )
            yield int(labels[first]), rest[start:end].add_column(0, "user", own)
