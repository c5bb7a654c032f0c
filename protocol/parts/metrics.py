"""Divides users among a study's metrics, by their ids alone. Each keeps its metric for life."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.protocol.segments import OTHER_SEGMENT, segment_text

_LOTS = 2**32


@dataclass(frozen=True)
class SegmentColumn:
    """A column by which each metric is broken down."""

    name: str
    values: tuple[str, ...] | None
    """None takes values as they come."""

    def value_of(self, cell: str) -> str:
        """Return the segment that a cell stands for. What is empty, or is not listed, is "other"."""
        value = segment_text(cell)
        return value if value and (self.values is None or value in self.values) else OTHER_SEGMENT


def metrics_of(id_hashes: Ints, shares: Sequence[float], fingerprint: str) -> Ints:
    """Return the number of each user's metric, given the 64-bit hash of its id."""
    lots = mix(id_hashes ^ int(fingerprint[:15], 16)) & _LOTS - 1
    bounds = np.floor(np.cumsum(shares)[:-1] / sum(shares) * _LOTS).astype(np.int64)
    return np.asarray(bounds.searchsorted(lots, side="right"), np.int64)
