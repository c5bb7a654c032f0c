"""A distribution's bins and quantiles, in the statistic's own units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.center.readings import Distribution, within_range


@dataclass(frozen=True)
class Bin:
    """The share of events above one edge and up to the next, with its 95% interval. An outer end is infinite."""

    above: float
    at_most: float
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Quantile:
    """A quantile with its 95% interval, whose ends are edges, or are infinite beyond the outer ones."""

    quantile: float
    estimate: float
    low: float
    high: float


def bins_of(found: Distribution, edges: Sequence[float]) -> tuple[Bin, ...]:
    """Return the bins."""
    ends = [-math.inf, *edges, math.inf]
    return tuple(
        Bin(ends[place], ends[place + 1], *map(float, within_range(level.estimate, level.low, level.high)))
        for place, level in enumerate(found.bins)
    )


def quantiles_of(found: Distribution, edges: Sequence[float], wanted: Sequence[float]) -> tuple[Quantile, ...]:
    """Return quantiles. An estimate takes values to be even within a bin, and an interval assumes nothing of that."""
    estimates, lows, highs = np.array([(level.estimate, level.low, level.high) for level in found.cumulative]).T
    rising, quantiles = np.sort(estimates), []
    for share in wanted:
        estimate = float(np.interp(share, rising, edges))
        surely_below = (edge for edge, high in zip(edges, highs, strict=True) if high < share and edge <= estimate)
        surely_above = (edge for edge, low in zip(edges, lows, strict=True) if low >= share and edge >= estimate)
        quantiles.append(
            Quantile(share, estimate, max(surely_below, default=-math.inf), min(surely_above, default=math.inf))
        )
    return tuple(quantiles)
