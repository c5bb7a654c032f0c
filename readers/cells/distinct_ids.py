"""Numbers the distinct ids of a column, which is the largest single cost of a run.

This is dictionary encoding, done faster than by a hash table of strings. Rows are first grouped by some bits of their
ids' hashes: in a table if there are few ids, and by sorting if there are many. Two ids may share those bits, by chance
or by design, so every row is then compared with its group's id. The few that differ are left to Arrow.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Flags, Ints, blocks, in_blocks
from ldpstream.readers.cells.id_hashes import BUCKET_BITS, hashes_of

_Rows = NDArray[Any]
_SAMPLED = 256
"""The number of ids is estimated from one hash in so many: those whose last byte is zero."""
_SLOTS_FOR_AN_ID = 8
"""With fewer, more ids share a slot and take the slow way. With more, the table is slower to fill."""
_MOST_SLOTS = 1 << 22
"""A larger table does not fit in the processor's cache, and sorting is then several times faster."""


def distinct_ids(ids: pa.Array) -> tuple[pa.Array, Ints]:
    """Return the distinct ones among strings that are not null, and each string's index into them.

    They come in the order of their buckets, or nearly so.
    """
    keys = in_blocks(_bucket_first, hashes_of(ids))
    slots = _SLOTS_FOR_AN_ID * _SAMPLED * max(1, len(np.unique(keys[keys.astype(np.uint8) == 0])))
    firsts, places = _tabled(keys, slots.bit_length()) if slots < min(_MOST_SLOTS, len(ids)) else _sorted(keys)
    length = _common_length(ids)
    found, differs = _compared_bytes(ids, length, firsts, places) if length >= 8 else _compared(ids, firsts, places)
    if len(others := np.flatnonzero(differs)):
        encoded = ids.take(others).dictionary_encode()
        places[others] = len(found) + encoded.indices.to_numpy()
        found = pa.concat_arrays([found, encoded.dictionary])
    return found, places.astype(np.int64, copy=False)


def _bucket_first(hashes: Ints) -> Ints:
    """Return 63 bits of each hash, with the bucket as the highest."""
    other_bits = 63 - BUCKET_BITS
    return (hashes & (1 << BUCKET_BITS) - 1) << other_bits | hashes >> BUCKET_BITS & (1 << other_bits) - 1


def _tabled(keys: Ints, bits: int) -> tuple[_Rows, _Rows]:
    """Group rows by the highest bits in which keys differ. Return a row of each group, and each row's group."""
    keys -= keys.min()
    keys >>= max(0, int(keys.max()).bit_length() - bits)
    table = np.full(1 << bits, -1, np.int32)
    table[keys] = np.arange(len(keys), dtype=np.int32)
    used = np.flatnonzero(table >= 0)
    firsts, table[used] = table[used], np.arange(len(used))
    return firsts, table.take(keys)


def _sorted(keys: Ints) -> tuple[_Rows, _Rows]:
    """Group rows as `_tabled` does, by sorting keys whose lowest bits have given way to the row's number."""
    row_mask = (1 << len(keys).bit_length()) - 1
    keys &= ~row_mask
    keys |= np.arange(len(keys), dtype=np.int32)
    keys.sort()
    order, is_first, places = keys & row_mask, np.ones(len(keys), bool), np.empty(len(keys), np.int32)
    keys &= ~row_mask
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    places[order] = np.cumsum(is_first, dtype=np.int32)
    places -= 1
    return order[is_first], places


def _compared(ids: pa.Array, firsts: _Rows, places: _Rows) -> tuple[pa.Array, Flags]:
    """Return each group's id, and which rows have another."""
    found, differs = ids.take(firsts), np.zeros(len(ids), bool)
    for block in blocks(len(ids)):
        differs[block] = pc.not_equal(pc.take(found, places[block], boundscheck=False), ids[block])
    return found, differs


def _common_length(ids: pa.Array) -> int:
    """Return the length in bytes that all ids have, or 0."""
    lengths = pc.min_max(pc.binary_length(ids)).as_py()
    return int(lengths["min"] or 0) if lengths["min"] == lengths["max"] else 0


def _compared_bytes(ids: pa.Array, length: int, firsts: _Rows, places: _Rows) -> tuple[pa.Array, Flags]:
    """Do as `_compared` does, several times faster, for ids of one length of 8 bytes or more, such as UUIDs.

    They are compared as 64-bit words, of which the last may overlap the one before.
    """
    _, offsets, text = ids.buffers()
    cells = np.frombuffer(text, f"V{length}", len(ids), np.frombuffer(offsets, np.int32)[ids.offset])
    found, differs = cells.take(firsts), np.zeros(len(ids), bool)
    # Where most rows are the first of their group, it pays to leave those out: each comparison misses the cache.
    is_later = np.ones(len(ids), bool)
    is_later[firsts] = False
    for block in blocks(len(ids)):
        rows = block.start + np.flatnonzero(is_later[block]) if 2 * len(firsts) > len(ids) else block
        pair = cells[rows], found.take(places[rows])
        for start in [*range(0, length - 8, 8), length - 8] if len(pair[0]) else ():
            own, theirs = (np.ndarray(len(each), np.int64, each, start, (length,)) for each in pair)
            differs[rows] |= own != theirs
    ends = np.arange(len(found) + 1, dtype=np.int32) * length
    return pa.StringArray.from_buffers(len(found), pa.py_buffer(ends), pa.py_buffer(found.view(np.uint8))), differs
