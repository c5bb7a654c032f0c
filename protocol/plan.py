"""A plan fixes every public parameter of the protocol. A calibration makes one from a setting."""

from dataclasses import dataclass
from typing import Any

from ldpstream.protocol.accountant import audit
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.local_tests import HeavyThreshTest, ThreshTest, WindowTest
from ldpstream.protocol.parts.metrics import SegmentColumn
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel, Listing
from ldpstream.protocol.parts.polls import Poll
from ldpstream.protocol.parts.randomizers import MeanRandomizer, VoteRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.roles import Cohorts, Everyone
from ldpstream.protocol.parts.triggers import BinomialTrigger, HoeffdingTrigger


def without_unused(plan: dict[str, Any]) -> dict[str, Any]:
    """Return a plan's plain data without the optional parts that it lacks, so that adding one changes no older plan."""
    return {key: part for key, part in plan.items() if part or key not in ("user_range", "bins", "segments", "metrics")}


@dataclass(frozen=True)
class ItemSetting:
    """What a study of frequencies adds."""

    dictionary_size: int | None
    """The paper's d."""
    longest: int = 32
    top: int = 10


@dataclass(frozen=True)
class Setting:
    """What a calibration is told. All of it is public, and only `epsilon` bears on privacy."""

    fingerprint: str
    epsilon: float
    users: int
    epochs: int
    delta: float = 0.05
    active: float = 1.0
    events_per_epoch: float | None = None
    changes: int | None = None
    smallest_change: float = 0.1
    groups: int = 1
    smallest_group: float = 1.0
    drift: bool = False
    tolerance: float = 0.0
    polls: int = 0
    items: ItemSetting | None = None
    has_end: bool = True
    """If not, `epochs` is the horizon."""

    @property
    def listing(self) -> Listing | None:
        """How leaders are listed, in a study of frequencies."""
        return Listing(self.items.top, self.delta) if self.items else None


@dataclass(frozen=True)
class Plan:
    """The protocol's parts. A plan whose loss could exceed `epsilon` cannot be constructed."""

    fingerprint: str
    epsilon: float
    epochs: int
    """The last epoch. A study with no end has one that it will never reach."""
    updates: int
    """The most updates that the center will call, the first included."""
    roles: Everyone | Cohorts | Reserve
    ladder: ThreshTest | HeavyThreshTest | WindowTest
    """The local test, under the name that stored plans have for it."""
    vote: VoteRandomizer
    trigger: HoeffdingTrigger | BinomialTrigger
    estimate: MeanRandomizer | HadamardRandomizer | ProjectionRandomizer
    model: LastUpdateModel | FilterModel | AdaptiveModel
    listing: Listing | None = None
    """Set in a study of frequencies."""
    poll: Poll | None = None
    warnings: tuple[str, ...] = ()
    user_range: tuple[float, float] | None = None
    """Each user's mean is clamped to this part of [0, 1], which its report then spans."""
    bins: int = 0
    """In a study of a distribution, how many there are. They are the items."""
    segments: tuple[SegmentColumn, ...] = ()
    metrics: tuple["Plan", ...] = ()
    """In a study with metrics or segments, the plan of each metric. The other parts here are then the first's."""

    @property
    def per_metric(self) -> tuple["Plan", ...]:
        """The plans that users follow. Each user follows one of them, for life."""
        return self.metrics or (self,)

    @property
    def horizon(self) -> int:
        """How many epochs a user's ε is meant to last."""
        return self.roles.horizon if isinstance(self.roles, Reserve) else self.epochs

    def poll_in(self, epoch: int) -> Poll | None:
        """Return the poll, if this epoch's votes carry one."""
        return self.poll if self.poll and epoch in self.poll.epochs else None

    def __post_init__(self) -> None:
        spent = max(audit(plan).epsilon_spent for plan in self.per_metric)
        if not spent <= self.epsilon:
            raise InputError(
                f"This plan could cost a user {spent:.6g}, more than epsilon = {self.epsilon:g}. "
                "Allow fewer votes or estimates, or make them noisier."
            )
        if isinstance(self.roles, Everyone) and self.roles.estimates < self.updates:
            raise InputError("This plan calls more updates than users can answer, which would bias them.")
