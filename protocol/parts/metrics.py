"""Deals users among a study's metrics, by their ids alone.

A public hash puts each user at a *point*, and each metric has ranges of points that add up to its share. So a metric's
users are a random sample of everyone, whatever they have spent. An amendment changes the ranges, and never a point.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ldpstream.protocol.arrays import Ints, in_blocks
from ldpstream.protocol.hashing.mixing import mix

_POINTS = 2**32


@dataclass(frozen=True)
class Deal:
    """The metric of each range of points. How it follows from a study's shares may never change."""

    ends: tuple[int, ...]
    """Where each range ends. The first begins at 0."""
    metrics: tuple[int, ...]

    def __post_init__(self) -> None:
        is_rising = all(start <= end for start, end in pairwise((0, *self.ends)))
        if not (is_rising and len(self.ends) == len(self.metrics) and self.ends[-1:] == (_POINTS,)):
            raise ValueError("A deal should give a metric to every point.")

    @classmethod
    def first(cls, shares: Sequence[float]) -> "Deal":
        """Return the deal with which a study begins: one range for each metric, in order."""
        return cls(_ends(shares), tuple(range(len(shares))))

    def redealt(self, shares: Mapping[int, float]) -> "Deal":
        """Return the deal for new shares, by metric, that moves the fewest points.

        A metric with too many keeps its lowest. The rest go, in order, to the metrics that have too few.
        """
        ends = _ends(list(shares.values()))
        due = Counter(dict(zip(shares, (end - start for start, end in pairwise((0, *ends))), strict=True)))
        lacking, ranges = due - self._sizes, list[tuple[int, int]]()
        for (start, end), metric in zip(pairwise((0, *self.ends)), self.metrics, strict=True):
            for owner, left in ((metric, due), *((other, lacking) for other in lacking)):
                if taken := min(end - start, left[owner]):
                    start, left[owner] = start + taken, left[owner] - taken
                    if ranges and ranges[-1][1] == owner:
                        ranges.pop()
                    ranges.append((start, owner))
        return Deal(tuple(end for end, _ in ranges), tuple(metric for _, metric in ranges))

    @property
    def shares(self) -> dict[int, float]:
        """The share of the users that each metric in force has."""
        return {metric: size / _POINTS for metric, size in sorted(self._sizes.items())}

    def metrics_of(self, id_hashes: Ints, fingerprint: str) -> Ints:
        """Return the number of each user's metric, given a 64-bit hash of its id.

        A gateway gives the hash that its files are laid out by, and a device the first eight bytes of its id's SHA-256.
        So one id may have different metrics in the two. Neither hash may change.
        """
        salt, ends, metrics = int(fingerprint[:15], 16), np.array(self.ends[:-1], np.int64), np.array(self.metrics)
        return in_blocks(lambda own: metrics[ends.searchsorted(mix(own ^ salt) & _POINTS - 1, side="right")], id_hashes)

    @property
    def _sizes(self) -> Counter[int]:
        sizes = Counter[int]()
        for (start, end), metric in zip(pairwise((0, *self.ends)), self.metrics, strict=True):
            sizes[metric] += end - start
        return sizes


def _ends(shares: Sequence[float]) -> tuple[int, ...]:
    """Return the end of each share's range, if they lie in order."""
    total = sum(shares)
    return (*(math.floor(so_far / total * _POINTS) for so_far in accumulate(shares[:-1])), _POINTS)
