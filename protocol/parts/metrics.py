"""Divides users among a study's metrics, by their ids alone. Each keeps its metric for life."""

from collections.abc import Sequence

import numpy as np

from ldpstream.protocol.arrays import Ints, in_blocks
from ldpstream.protocol.hashing.mixing import mix

_POINTS = 2**32
"""A user is put at one of this many points, and each metric gets a range of them as long as its share."""


def metrics_of(id_hashes: Ints, shares: Sequence[float], fingerprint: str) -> Ints:
    """Return the number of each user's metric, given a 64-bit hash of its id.

    A gateway gives the hash that its files are laid out by, and a device the first eight bytes of its id's SHA-256. So
    one id may have different metrics in the two. Neither hash may change: a user with a new metric has a second budget.
    """
    salt = int(fingerprint[:15], 16)
    bounds = np.floor(np.cumsum(shares)[:-1] / sum(shares) * _POINTS).astype(np.int64)
    return in_blocks(lambda own: bounds.searchsorted(mix(own ^ salt) & _POINTS - 1, side="right"), id_hashes)
