"""A cheap hash of users' ids. No result depends on it, but stored files are laid out by it, so it must not change."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, blocks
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
