"""What the center concludes from an epoch. Every figure here is a share in [0, 1], and none is clipped to that range.

A statistic's `figures` method puts these into its own units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Protocol, Self, TypeAlias

import numpy as np

from ldpstream.protocol.messages import Bulletin, Tally

Z_95 = 1.96
"""The half-width of a 95% interval, in standard errors."""
Status: TypeAlias = Literal["ok", "exhausted", "no-data"]


class Result(Protocol):
    """What an estimator makes of an epoch."""

    is_top_list: ClassVar[bool]
    """Whether `series` has only the largest of many shares, so that one that is absent is known to be smaller."""

    @property
    def series(self) -> Mapping[str, "ShareEstimate"]:
        """The shares in which changes are looked for, by name."""

    def widened(self, received: float) -> Self:
        """Return the result with intervals for all active devices, of which only this share has been heard from."""


@dataclass(frozen=True)
class ShareEstimate:
    """An estimate of one share or mean, with its 95% interval. It is the whole result of a rate or a mean."""

    estimate: float
    low: float
    high: float
    unbiased: float | None = None
    """The plain debiased mean of the newest answers, with no smoothing."""
    is_top_list: ClassVar[bool] = False

    @property
    def series(self) -> Mapping[str, "ShareEstimate"]:
        return {"": self}

    def widened(self, received: float) -> Self:
        low, high = widened(self.low, self.high, received)
        return replace(self, low=float(low), high=float(high))

    @property
    def clipped(self) -> list[float]:
        """The estimate and the two ends, within [0, 1]."""
        return list(map(float, within_range(self.estimate, self.low, self.high)))


@dataclass(frozen=True)
class TopItems:
    """The most frequent items, each with its share of events, the largest first."""

    series: Mapping[str, ShareEstimate]
    is_top_list: ClassVar[bool] = True

    def widened(self, received: float) -> Self:
        return replace(self, series={item: share.widened(received) for item, share in self.series.items()})


@dataclass(frozen=True)
class BinShares:
    """The share of events in each bin of a distribution, and up to each edge."""

    bins: tuple[ShareEstimate, ...]
    cumulative: tuple[ShareEstimate, ...]
    is_top_list: ClassVar[bool] = False

    @property
    def series(self) -> Mapping[str, ShareEstimate]:
        return {str(edge): share for edge, share in enumerate(self.cumulative)}

    def widened(self, received: float) -> Self:
        bins, cumulative = (tuple(share.widened(received) for share in part) for part in (self.bins, self.cumulative))
        return replace(self, bins=bins, cumulative=cumulative)


@dataclass(frozen=True)
class Change:
    """A move of an estimate that the intervals do not explain."""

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

    def with_result(self, result: Result | None, *, exhausted: bool = False) -> "Reading":
        """Return the reading with what an estimator found. An epoch with no users publishes no estimate."""
        if result is None or self.tally.active == 0:
            return self
        result = result if self.received is None else result.widened(self.received)
        return replace(self, result=result, status="exhausted" if exhausted else "ok")


def within_range(estimate: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """Clip shares to [0, 1]. An interval moves with its estimate, or it could shrink to a point at the edge."""
    shift = np.clip(estimate, 0, 1) - estimate
    return np.clip(estimate, 0, 1), np.clip(low + shift, 0, 1), np.clip(high + shift, 0, 1)


def widened(low: Any, high: Any, received: float) -> tuple[Any, Any]:
    """Return an interval for all devices, from one for the share that was heard from.

    The others may have had any values: all 0 at the low end, and all 1 at the high end.
    """
    missing = 1 - received
    return low - missing * np.clip(low, 0, 1), high + missing * (1 - np.clip(high, 0, 1))
