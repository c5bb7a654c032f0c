"""What the center learns and concludes in an epoch."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from ldpstream.protocol.messages import Bulletin, Counts, Tally

Status: TypeAlias = Literal["ok", "exhausted", "no-data"]


@dataclass(frozen=True)
class Evidence:
    """One epoch, as an estimator needs it."""

    active: float
    """About how many users were active."""
    reports: Counts
    """The estimate messages, unless they were cover."""
    changed: bool
    """Whether earlier reports are out of date."""
    watched: bool
    """Whether enough voters were able to announce a change."""
    exhausted: bool
    """Whether there have been more changes than the plan provides for."""
    epoch: int = 0
    weights: Counts = field(default_factory=Counts)
    """From a reserve, the same messages, weighted to stand for all active users."""


@dataclass(frozen=True)
class Level:
    """An estimate of a mean in [0, 1] with its 95% interval, none of them clipped."""

    estimate: float
    low: float
    high: float
    unbiased: float | None
    """The plain debiased mean of the newest reports, with no smoothing."""


@dataclass(frozen=True)
class Leader:
    """A frequent item, and its share of events with a 95% interval."""

    item: str
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Distribution:
    """The share of events in each bin, and up to each edge."""

    bins: tuple[Level, ...]
    cumulative: tuple[Level, ...]


@dataclass(frozen=True)
class Change:
    """A move that the intervals do not explain."""

    what: str
    """An item, or a part of a distribution. It is empty for a rate or a mean."""
    before: float
    after: float


@dataclass(frozen=True)
class Reading:
    """The outcome of one epoch for one metric: a level for a rate or a mean, or else leaders or a distribution."""

    tally: Tally
    decision: Bulletin
    status: Status
    epsilon_spent: float
    voters_with_budget: Level | None
    level: Level | None = None
    leaders: tuple[Leader, ...] = ()
    distribution: Distribution | None = None
    segment: str = ""
    """Empty for everyone."""
    change: Change | None = None
    segments: tuple["Reading", ...] = ()
    received: float | None = None
    """With devices that have no phases, the share of the expected reports that came."""

    @property
    def epoch(self) -> int:
        """The epoch."""
        return self.tally.epoch

    @property
    def updated(self) -> bool:
        """Whether it was an update."""
        return self.decision.is_update


def within_range(estimate: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """Clip shares to [0, 1]. An interval moves with its estimate, or it could shrink to a point at the edge."""
    shift = np.clip(estimate, 0, 1) - estimate
    return np.clip(estimate, 0, 1), np.clip(low + shift, 0, 1), np.clip(high + shift, 0, 1)
