"""The mean of a number with a known range, and what any statistic shares whose value is one number for each user."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ldpstream.protocol.estimators.interface import Estimator
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.parts.domains import MeanDomain
from ldpstream.protocol.parts.per_user import PerUser
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import ShareEstimate
from ldpstream.protocol.statistics.statistic import Figures, Statistic
from ldpstream.protocol.user.values import Cells, EventValues, Fill, clamped_shares
from ldpstream.protocol.wording import as_typed

_WIDEST_RANGE = 1e300


@dataclass(frozen=True)
class Average(Statistic):
    """A statistic that gives each event a number, and tracks the mean over users of what each user's are worth."""

    user_range: tuple[float, float] | None = None
    """Each user's mean is clamped to this narrower range, which its answer then spans, with less noise."""
    per_user: Literal["mean", "any", "none", "sum"] = "mean"
    """What a user's epoch is worth (`parts/per_user.py`). A sum is clamped to `user_range`."""

    headings = ("estimate", "95% interval")

    def __post_init__(self) -> None:
        lowest, highest = self.value_bounds
        if self.per_user == "sum":
            if not (self.user_range and 0 < self.user_range[1] - self.user_range[0] < _WIDEST_RANGE):
                raise ValueError("needs user_range = [lowest, highest], to which each user's sum is clamped")
        elif self.is_of_users and not self.is_yes_or_no:
            raise ValueError(f'has per_user = "{self.per_user}", which needs kind = "rate" and says which events count')
        elif self.is_of_users and self.user_range:
            raise ValueError(f'has user_range, which does not go with per_user = "{self.per_user}"')
        elif self.user_range and not lowest <= self.user_range[0] < self.user_range[1] <= highest:
            raise ValueError(f"needs user_range = [lowest, highest], within [{lowest:g}, {highest:g}]")

    @property
    def bounds(self) -> tuple[float, float]:
        return self.user_range or self.value_bounds

    @property
    def is_of_users(self) -> bool:
        return self.per_user != "mean"

    @property
    def clamps_users(self) -> bool:
        return self.user_range is not None

    @property
    def domain(self) -> MeanDomain:
        return MeanDomain()

    def fitted(self, plan: Plan) -> Plan:
        lowest, highest = self.value_bounds
        if self.per_user != "mean":
            numbers = (each / self.width for each in (lowest, highest - lowest, self.bounds[0]))
            return replace(plan, per_user=PerUser(self.per_user, *numbers))
        if not self.user_range:
            return plan
        low, high = ((end - lowest) / (highest - lowest) for end in self.user_range)
        return replace(plan, user_range=(low, high))

    def values(self, cells: Cells, fill: Fill) -> EventValues:
        return clamped_shares(cells, fill, self.value_bounds)

    def estimator(self, plan: Plan, *, is_segment: bool) -> Estimator:
        from ldpstream.protocol.estimators.means import mean_estimator

        return mean_estimator(plan, is_segment=is_segment)

    def series(self, plan: Plan, items: Sequence[str]) -> Series:
        from ldpstream.protocol.estimators.means import mean_series

        return mean_series(plan)

    def result(self, names: Sequence[str], shares: Sequence[ShareEstimate]) -> ShareEstimate:
        return shares[0]

    def figures(self, result: ShareEstimate) -> Figures:
        estimate, low, high = map(self.in_units, result.clipped)
        return Figures(estimate, low, high, None if result.unbiased is None else self.in_units(result.unbiased))

    def cells(self, figures: Figures) -> list[str]:
        if figures.estimate is None or figures.low is None or figures.high is None:
            return ["", ""]
        return [self.number(figures.estimate), f"{self.number(figures.low)} to {self.number(figures.high)}"]


@dataclass(frozen=True)
class Mean(Average):
    """The mean of a number, such as a latency. Values outside `range` are clamped to it."""

    range: tuple[float, float] | None = None

    kind, subject = "mean", "the mean"
    has_old_columns = True

    def __post_init__(self) -> None:
        if not (self.range and 0 < self.range[1] - self.range[0] < _WIDEST_RANGE):
            raise ValueError('needs range = [lowest, highest] for kind = "mean", such as range = [0, 100]')
        super().__post_init__()

    @property
    def is_share(self) -> bool:
        return False

    @property
    def value_bounds(self) -> tuple[float, float]:
        assert self.range
        return self.range

    def description(self, *, has_column: bool) -> str:
        if self.is_of_users:
            return "The total of {value} for each user, on average"
        lowest, highest = map(as_typed, self.value_bounds)
        return f"The average {'of {value}' if has_column else 'value'}, on a scale from {lowest} to {highest}"
