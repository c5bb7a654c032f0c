"""What a study asks in each stretch of its epochs. An *edition* is the study from one amendment to the next.

An edition changes which metric a user is active in, and how readily it is called. It never touches what a user has
spent, its role, its lot, or its chance of not having been called, so the proof of one role holds across editions.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.protocol.segments import SegmentColumn


@dataclass(frozen=True)
class Focus:
    """A wish for more of one metric's answers from some segments (`schedule/focus.py`)."""

    metric: int
    column: str
    value: str | None
    """None stands for each value of the column."""
    only_new: bool
    """Whether it is only for the values that have not been seen before."""
    answers: int
    """For each value. With 0, it has been ended."""
    epochs: int
    """Over how many epochs those are spread."""
    first: int
    """The epoch from which it holds."""


@dataclass(frozen=True)
class Edition:
    """All that an amendment can change, as it stands after one."""

    first: int
    """The first epoch to which it applies. If the next has the same, it applies to none."""
    digest: str
    """Identifies all the amendments so far. It is empty for the top part of the study file."""
    deal: Deal
    segments: tuple[SegmentColumn, ...]
    horizon: int
    has_end: bool
    focus: tuple[Focus, ...] = ()
    """Those of earlier editions keep their places."""


def edition_number(editions: Sequence[Edition], epoch: int) -> int:
    """Return the place of the edition that is in force in an epoch."""
    return max(0, bisect_right(editions, epoch, key=lambda edition: edition.first) - 1)


def dealt_metrics(editions: Sequence[Edition], id_hashes: Ints, epochs: Ints, fingerprint: str) -> Ints:
    """Return the metric that each of some users has, each in an epoch of its own."""
    numbers = np.searchsorted([edition.first for edition in editions[1:]], epochs, side="right")
    metrics = np.zeros(len(numbers), np.int64)
    for number in np.flatnonzero(np.bincount(numbers)).tolist():
        rows = np.flatnonzero(numbers == number)
        metrics[rows] = editions[number].deal.metrics_of(id_hashes[rows], fingerprint)
    return metrics
