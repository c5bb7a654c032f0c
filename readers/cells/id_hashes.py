"""A fast 64-bit hash of users' ids. It is part of the stored format, and may never change.

In a gateway it picks each user's metric (`metrics_of`). With another hash, a running study would deal its users
again, and those who have spent ε on one metric would spend it once more on another. It also gives each user's bucket,
by which stored files are laid out, and stored turnout sketches, event samples and event ids are made from it.

Devices pick their metric by another hash, the first 8 bytes of the id's SHA-256, so the same id may have different
metrics on a device and in a gateway. This one has no key, and collisions can be made on purpose: it draws no noise,
and never stands in for an id.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, blocks
from ldpstream.protocol.hashing.mixing import mix

BUCKET_BITS = 16
"""The lowest bits of a hash are the id's bucket."""


def hashes_of(ids: pa.Array) -> Ints:
    """Return the hash of each string of an array.

    The state starts at 0. For each 8 bytes of the UTF-8, read as a little-endian integer w, it becomes mix(state ^ w).
    A last word of fewer bytes has them at its high end, and zeros below.
    """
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
    """Hash the strings between some offsets, one word of all of them at a time. The text ends with 8 spare bytes."""
    words = np.ndarray((len(padded) - 7,), "<i8", padded, strides=(1,))  # one begins at every byte
    places, left = offsets[:-1], np.diff(offsets)
    state = np.zeros(len(places), np.int64)
    if (length := int(left[0])) and (left == length).all():  # ids of one length need no look-up of their places
        for done in range(0, length, 8):
            state = mix(state ^ words[done::length][: len(state)] << 8 * max(8 - length + done, 0))
        return state
    rows: Ints | slice = slice(None)  # those that have bytes left
    while len(left):
        state[rows] = mix(state[rows] ^ words[places] << 8 * np.maximum(8 - left, 0))
        if not (more := left > 8).all():
            rows, places, left = np.arange(len(state))[rows][more], places[more], left[more]
        places, left = places + 8, left - 8
    return state
