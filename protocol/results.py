"""What the center concludes from an epoch. Every figure here is a share in [0, 1], and none is clipped to that range.

A statistic's `figures` method puts these into its own units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, Self, TypeAlias

import numpy as np

from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.messages import Bulletin, Tally

Z_95 = 1.96
"""The half-width of a 95% interval, in standard errors."""
_NARROWEST = 1e-6
"""Keeps an interval's width from being 0, where it is divided by."""
Status: TypeAlias = Literal["ok", "exhausted", "no-data"]


class Result(Protocol):
    """What an estimator makes of an epoch."""

    def widened(self, received: float) -> Self:
        """Return the result with intervals for all active users, of whom the answers stand for only this share."""


@dataclass(frozen=True)
class ShareEstimate:
    """An estimate of one share or mean, with its 95% interval. It is the whole result of a rate or a mean."""

    estimate: float
    low: float
    high: float
    unbiased: float | None = None
    """The plain debiased mean of the newest answers, with no smoothing."""

    def widened(self, received: float) -> Self:
        low, high = widened(self.low, self.high, received)
        return replace(self, low=float(low), high=float(high))

    @property
    def clipped(self) -> list[float]:
        """The estimate and the two ends, within [0, 1]."""
        shift = min(1.0, max(0.0, self.estimate)) - self.estimate
        return [min(1.0, max(0.0, end)) for end in (self.estimate, self.low + shift, self.high + shift)]


@dataclass(frozen=True)
class TopItems:
    """The most frequent items, each with its share of events, the largest first."""

    series: Mapping[str, ShareEstimate]

    def widened(self, received: float) -> Self:
        return replace(self, series={item: share.widened(received) for item, share in self.series.items()})


@dataclass(frozen=True)
class BinShares:
    """The share of events in each bin of a distribution, and up to each edge."""

    bins: tuple[ShareEstimate, ...]
    cumulative: tuple[ShareEstimate, ...]
    raw: tuple[float, ...]
    """Each bin's estimate as it was made, by itself: neither clipped, nor made to add up to 1 with the others."""

    @classmethod
    def of(cls, bins: Sequence[ShareEstimate], cumulative: Sequence[ShareEstimate]) -> "BinShares":
        """Return the distribution that is nearest to estimates which were made one by one, and need not agree.

        Each bin is moved in proportion to its variance, and not below 0, until they add up to 1 (weighted least
        squares). The shares up to each edge are then their sums. An interval is extended if it must be, to hold its
        estimate.
        """
        estimates, low, high = within_range(*np.array([[each.estimate, each.low, each.high] for each in bins]).T)
        variances = np.maximum(high - low, _NARROWEST) ** 2
        # The total is piecewise linear in the step, with a corner wherever a bin reaches 0.
        steps = np.sort([*(-estimates / variances), 1 / variances.sum()])
        totals = np.maximum(0, estimates + steps[:, None] * variances).sum(axis=1)
        shares = np.maximum(0, estimates + np.interp(1, totals, steps) * variances)
        shares /= shares.sum()
        moved = (
            tuple(map(_moved, *pair)) for pair in ((bins, shares.tolist()), (cumulative, shares.cumsum().tolist()))
        )
        return cls(next(moved), next(moved), tuple(each.estimate for each in bins))

    def widened(self, received: float) -> Self:
        bins, cumulative = (tuple(share.widened(received) for share in part) for part in (self.bins, self.cumulative))
        return replace(self, bins=bins, cumulative=cumulative)


def _moved(share: ShareEstimate, estimate: float) -> ShareEstimate:
    _, low, high = share.clipped
    return ShareEstimate(estimate, min(low, estimate), max(high, estimate), share.unbiased)


@dataclass(frozen=True)
class Change:
    """A difference between earlier and later answers that chance does not explain (`estimators/changes.py`)."""

    what: str
    """An item, or a part of a distribution. It is empty for a rate or a mean."""
    before: float
    after: float


@dataclass(frozen=True)
class Reading:
    """The outcome of one epoch for one metric: for everyone, or for one segment."""

    tally: Tally
    """Its breakdowns have only the segments that are published."""
    bulletin: Bulletin
    """The one that users heard after the vote."""
    updated: bool
    """Whether the epoch is published as an update. With devices, so are the epochs whose votes led to one."""
    epsilon_spent: float
    status: Status = "no-data"
    result: Result | None = None
    change: Change | None = None
    voters_with_budget: ShareEstimate | None = None
    """In an epoch with a poll, the share of voters who have a yes left."""
    received: float | None = None
    """With devices that have no phases, the share of the active ones that have been heard from."""
    segment: str = ""
    """Such as "version=2.10". Empty for everyone."""
    segments: tuple["Reading", ...] = ()

    @property
    def epoch(self) -> int:
        """The epoch's number."""
        return self.tally.epoch

    def with_result(self, result: Result | None, evidence: Evidence) -> "Reading":
        """Return the reading with what an estimator made of some evidence. An epoch with no users has no estimate."""
        if result is None or self.tally.active == 0:
            return self
        represented = (1 if self.received is None else self.received) * (1 - evidence.sample.unrepresented)
        result = result.widened(represented) if represented < 1 else result
        return replace(self, result=result, status="exhausted" if evidence.exhausted else "ok")


def within_range(estimate: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """Clip shares to [0, 1]. An interval moves with its estimate, or it could shrink to a point at the edge."""
    shift = np.clip(estimate, 0, 1) - estimate
    return np.clip(estimate, 0, 1), np.clip(low + shift, 0, 1), np.clip(high + shift, 0, 1)


def widened(low: Any, high: Any, received: float) -> tuple[Any, Any]:
    """Return an interval for all users, from one for the share of them that the answers stand for.

    The others may have had any values: all 0 at the low end, and all 1 at the high end.
    """
    missing = 1 - received
    return low - missing * np.clip(low, 0, 1), high + missing * (1 - np.clip(high, 0, 1))
