"""A cheap hash of users' ids. No result depends on it, but stored files are laid out by it, so it must not change."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, blocks, in_blocks
from ldpstream.protocol.hashing.mixing import mix

BUCKET_BITS = 16
"""The lowest bits of a hash are the id's bucket."""


def hashes_of(ids: pa.Array) -> Ints:
    """Return 64 bits for each id, taking its UTF-8 eight bytes at a time."""
    hashes = np.zeros(len(ids), np.int64)
    if not len(ids):
        return hashes
    _, offset_buffer, text_buffer = ids.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[ids.offset : ids.offset + len(ids) + 1]
    text = np.frombuffer(text_buffer, np.uint8)
    for block in blocks(len(ids)):
        own = offsets[block.start : block.stop + 1]
        hashes[block] = _hashes(np.concatenate([text[own[0] : own[-1]], np.zeros(8, np.uint8)]), own - own[0])
    return hashes


def _hashes(padded: NDArray[np.uint8], offsets: NDArray[np.int32]) -> Ints:
    words = np.ndarray((len(padded) - 7,), "<i8", padded, strides=(1,))
    places, left = offsets[:-1], np.diff(offsets)
    state = np.zeros(len(places), np.int64)
    if (length := int(left[0])) and (left == length).all():
        for done in range(0, length, 8):
            state = mix(state ^ words[done::length][: len(state)] << 8 * max(8 - length + done, 0))
        return state
    rows: Ints | slice = slice(None)
    while len(left):
        state[rows] = mix(state[rows] ^ words[places] << 8 * np.maximum(8 - left, 0))
        if not (more := left > 8).all():
            rows, places, left = np.arange(len(state))[rows][more], places[more], left[more]
        places, left = places + 8, left - 8
    return state


def distinct_ids(ids: pa.Array) -> tuple[pa.Array, Ints]:
    """Return the distinct ones among strings that are not null, and each string's index into them.

    They come in the order of their buckets, or nearly so. Sorting hashes is several times faster than a hash table
    that does not fit in the processor's cache.
    """
    row_bits, other_bits = len(ids).bit_length(), 63 - BUCKET_BITS

    def sort_key(hashes: Ints, rows: Ints) -> Ints:
        bucket_first = (hashes & (1 << BUCKET_BITS) - 1) << other_bits | hashes >> BUCKET_BITS & (1 << other_bits) - 1
        return bucket_first >> row_bits << row_bits | rows

    keys = in_blocks(sort_key, hashes_of(ids), np.arange(len(ids), dtype=np.int32))
    keys.sort()
    order, is_first, places = keys & (1 << row_bits) - 1, np.ones(len(ids), bool), np.empty(len(ids), np.int32)
    keys >>= row_bits
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    places[order] = np.cumsum(is_first, dtype=np.int32)
    places -= 1
    found, differs = ids.take(order[is_first]), np.zeros(len(ids), bool)
    for block in blocks(len(ids)):  # two ids may share a hash, by chance or by design
        differs[block] = pc.not_equal(pc.take(found, places[block], boundscheck=False), ids[block])
    if len(others := np.flatnonzero(differs)):
        encoded = ids.take(others).dictionary_encode()
        places[others] = len(found) + encoded.indices.to_numpy()
        found = pa.concat_arrays([found, encoded.dictionary])
    return found, places.astype(np.int64)
