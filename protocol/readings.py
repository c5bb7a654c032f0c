"""What the center concludes about an epoch."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Status: TypeAlias = Literal["ok", "exhausted", "no-data"]


@dataclass(frozen=True)
class Level:
    """An estimate of a mean in [0, 1] with its 95% interval, none of them clipped."""

    estimate: float
    low: float
    high: float
    unbiased: float | None
    """The plain debiased mean of the newest reports, with no smoothing."""


@dataclass(frozen=True)
class Reading:
    """The outcome of one epoch."""

    epoch: int
    updated: bool
    status: Status
    level: Level | None
