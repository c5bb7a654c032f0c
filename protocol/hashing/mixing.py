"""A fast public hash of integers. It spreads items around, and hides nothing."""

import numpy as np

from ldpstream.protocol.arrays import Ints


def mix(numbers: Ints) -> Ints:
    """Return SplitMix64's output for each state, as a signed 64-bit integer."""
    state = numbers.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return np.asarray(state).view(np.int64)
