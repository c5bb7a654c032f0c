"""Weighs each report by the inverse of its user's chance of being called, so that the spent are not missed."""

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints, run_starts
from ldpstream.protocol.messages import STRATA, Counts
from ldpstream.protocol.parts.reserve import CHANCES

PLAIN_WEIGHT = 2**16
"""Weights are integers, in which a report from a simple random sample has this much."""
_TRIMMED = 0.01
"""The largest weights are cut down until this share of the active users is not stood for."""
_INVERSES = 1 / np.maximum(CHANCES, CHANCES[-2])


def plain(reports: Counts) -> Counts:
    """Return the reports without their strata."""
    return _added(reports.values // STRATA, reports.times)


def weighted(reports: Counts, strata: Ints) -> Counts:
    """Return the weight of each value, given how many active users each stratum had.

    The total is what the reports are worth as a simple random sample. It is scaled by the weights of all who were
    active, and not by those of the few who were drawn: or an epoch would count for less whenever a seldom called
    user was in it, and an average over epochs would lean toward newcomers.
    """
    if not reports.total:
        return Counts()
    weights = _trimmed(strata)
    stood_for = strata * weights / _INVERSES
    scale = PLAIN_WEIGHT * stood_for.sum() / (stood_for @ weights)
    each = np.maximum(1, np.rint(weights * scale)).astype(np.int64)
    return _added(reports.values // STRATA, reports.times * each[reports.values % STRATA])


def _trimmed(strata: Ints) -> Floats:
    present = np.flatnonzero(strata)
    inverses, shares = _INVERSES[present], strata[present] / strata.sum()
    lost = np.maximum(0, 1 - inverses[:, None] / inverses) @ shares
    return np.asarray(np.minimum(_INVERSES, inverses[lost <= _TRIMMED].min()))


def _added(rising: Ints, times: Ints) -> Counts:
    starts = run_starts(rising)
    return Counts(rising[starts], np.add.reduceat(times, starts))
