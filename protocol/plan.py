"""A plan fixes every public parameter of the protocol for one metric. A calibration makes one from a setting."""

from dataclasses import dataclass
from typing import Any

from ldpstream.protocol.accountant import audit
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel, Listing
from ldpstream.protocol.parts.randomizers import Poll, VoteRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.roles import Cohorts, Everyone
from ldpstream.protocol.parts.thresholds import LocalTest, Trigger
from ldpstream.protocol.segments import SegmentColumn

_PARTS_ADDED_LATER = ("user_range", "bins", "segments", "metrics", "private_filter")


@dataclass(frozen=True)
class Plan:
    """The protocol's parts. A plan whose loss could exceed `epsilon` cannot be constructed.

    A study has a plan for each metric. It stores them as one: the first metric's, with all of them under `metrics`. Go
    by `per_metric` for anything but the fingerprint, ε, the epochs and the segments, which all share.
    """

    fingerprint: str
    """Identifies the study. Every draw depends on it."""
    epsilon: float
    epochs: int
    """The last epoch. A study with no end has one that it will never reach."""
    updates: int
    """The most updates that the center will call, the first included."""
    roles: Everyone | Cohorts | Reserve
    ladder: LocalTest
    """`local_test`, under the name that stored plans have for it."""
    vote: VoteRandomizer
    trigger: Trigger
    estimate: AnswerRandomizer
    """`randomizer`, under the name that stored plans have for it."""
    model: LastUpdateModel | FilterModel | AdaptiveModel
    listing: Listing | None = None
    """Set where a user's value is a histogram of items or bins."""
    poll: Poll | None = None
    warnings: tuple[str, ...] = ()
    user_range: tuple[float, float] | None = None
    """Each user's mean is clamped to this part of [0, 1], which its answer then spans."""
    bins: int = 0
    """For a distribution, how many there are. They are the randomizer's items."""
    segments: tuple[SegmentColumn, ...] = ()
    metrics: tuple["Plan", ...] = ()
    """The plan of each metric. It is left empty for one [statistic] with no segments, as release 0.1.0 stored that."""
    private_filter: bool = False
    """Whether an active user may have no value, and then answers "none": the randomizer's last level, or last cell."""

    def __post_init__(self) -> None:
        spent = max(audit(plan).epsilon_spent for plan in self.per_metric)
        if not spent <= self.epsilon:
            raise InputError(
                f"This plan could cost a user {spent:.6g}, more than epsilon = {self.epsilon:g}. "
                "Allow fewer votes or estimates, or make them noisier."
            )
        if isinstance(self.roles, Everyone) and self.roles.estimates < self.updates:
            raise InputError("This plan calls more updates than users can answer, which would bias them.")

    @property
    def per_metric(self) -> tuple["Plan", ...]:
        """The plans that users follow. Each user follows one of them, for life."""
        return self.metrics or (self,)

    @property
    def local_test(self) -> LocalTest:
        """How a voter decides that its value has changed."""
        return self.ladder

    @property
    def randomizer(self) -> AnswerRandomizer:
        """How an answer is randomized."""
        return self.estimate

    @property
    def has_reserve(self) -> bool:
        """Whether roles are given out as the study goes, so that users count turns and bulletins have a schedule."""
        return isinstance(self.roles, Reserve)

    @property
    def horizon(self) -> int:
        """How many epochs a user's ε is meant to last."""
        return self.roles.horizon if isinstance(self.roles, Reserve) else self.epochs

    def most_decisions(self, updates: int, epochs: int) -> int:
        """Return the most updates and reviews that can come in this many epochs, after this many updates."""
        if isinstance(self.roles, Reserve):
            return self.roles.most_decisions(max(0, epochs))
        return max(0, min(self.updates - updates, epochs))

    def poll_in(self, epoch: int) -> Poll | None:
        """Return the poll, if this epoch's votes carry one."""
        return self.poll if self.poll and epoch in self.poll.epochs else None


def without_unused(plan: dict[str, Any]) -> dict[str, Any]:
    """Return a plan's plain data without the optional parts that it lacks, so that adding one changes no older plan."""
    return {key: part for key, part in plan.items() if part or key not in _PARTS_ADDED_LATER}
