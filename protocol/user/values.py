"""What one event's number stands for: a share of a range, whether it meets some limits, or a bin."""

from collections.abc import Mapping, Sequence

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints

COMPARISONS = {"above": np.greater, "below": np.less, "at_least": np.greater_equal, "at_most": np.less_equal}


def within_limits(numbers: Floats, limits: Mapping[str, float]) -> Flags:
    """Return which numbers meet every limit."""
    return np.asarray(np.logical_and.reduce([COMPARISONS[key](numbers, end) for key, end in limits.items()]))


def as_shares(numbers: Floats, limits: Mapping[str, float], bounds: tuple[float, float]) -> Floats:
    """Return 1 or 0 for whether numbers meet the limits or, with none, the numbers scaled and clamped to [0, 1]."""
    if limits:
        return within_limits(numbers, limits).astype(np.float64)
    lowest, highest = bounds
    shares: Floats = np.clip(numbers, lowest, highest, dtype=np.float64)
    shares -= lowest
    shares /= highest - lowest
    return shares


def as_bins(numbers: Floats, edges: Sequence[float]) -> Ints:
    """Return each number's bin, from 0. A number on an edge is in the bin below it."""
    return np.asarray(np.searchsorted(edges, numbers), np.int64)
