"""A plan fixes every public parameter of the protocol for one metric. A calibration makes one from a setting."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ldpstream.protocol.accountant import audit
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.editions import Edition, Focus, edition_number
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel, Listing
from ldpstream.protocol.parts.per_user import PerUser
from ldpstream.protocol.parts.randomizers import Poll, VoteRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.roles import Cohorts, Everyone
from ldpstream.protocol.parts.thresholds import LocalTest, Trigger
from ldpstream.protocol.segments import SegmentColumn

_PARTS_ADDED_LATER = ("user_range", "bins", "segments", "metrics", "private_filter", "per_user", "editions", "number")


@dataclass(frozen=True)
class Plan:
    """The protocol's parts. A plan whose loss could exceed `epsilon` cannot be constructed.

    A study has a plan for each metric. It stores them as one: the first metric's, with all of them under `metrics`. Go
    by `per_metric` for anything but the fingerprint, ε, the epochs and the segments, which all share.

    In an amended study, the parts are those with which the metric began. `at` gives them as they stand in an epoch.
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
    per_user: PerUser | None = None
    editions: tuple[Edition, ...] = ()
    """Of a study that has amendments or a focus. They are stored once, and `per_metric` hands them to each metric."""
    number: int = 0
    """The metric's place among those. It is set along with its editions."""

    def __post_init__(self) -> None:
        spent = max(audit(plan).epsilon_spent for plan in self.metrics or (self,))
        if not spent <= self.epsilon:
            raise InputError(
                f"This plan could cost a user {spent:.6g}, more than epsilon = {self.epsilon:g}. "
                "Allow fewer votes or estimates, or make them noisier."
            )
        if isinstance(self.roles, Everyone) and self.roles.estimates < self.updates:
            raise InputError("This plan calls more updates than users can answer, which would bias them.")

    @property
    def per_metric(self) -> tuple["Plan", ...]:
        """The plan of each metric that the study has ever had. A user takes a role under only one of them."""
        return self._with_editions if self.editions and self.metrics else self.metrics or (self,)

    @cached_property
    def _with_editions(self) -> tuple["Plan", ...]:
        numbered = enumerate(self.metrics)
        return tuple(replace(own, epochs=self.epochs, editions=self.editions, number=n) for n, own in numbered)

    def edition_at(self, epoch: int) -> Edition | None:
        """Return the edition that is in force in an epoch, if the study has editions."""
        return self.editions[edition_number(self.editions, epoch)] if self.editions else None

    def at(self, epoch: int) -> "Plan":
        """Return the plan with the horizon and the segments that hold in an epoch."""
        if (edition := self.edition_at(epoch)) is None:
            return self
        if edition.digest not in self._by_edition:
            self._by_edition[edition.digest] = self.under(edition)
        return self._by_edition[edition.digest]

    @cached_property
    def _by_edition(self) -> dict[str, "Plan"]:
        return {}

    def under(self, edition: Edition) -> "Plan":
        """Return the plan with an edition's horizon and segments. Its tests and randomizers never change."""
        assert isinstance(self.roles, Reserve)
        roles = replace(self.roles, horizon=edition.horizon, has_end=edition.has_end)
        updates, metrics = roles.most_updates(self.epochs), tuple(own.under(edition) for own in self.metrics)
        return replace(self, roles=roles, segments=edition.segments, updates=updates, metrics=metrics)

    def edition_end(self, epoch: int) -> int:
        """Return the last epoch of the edition that is in force in an epoch."""
        return min((each.first - 1 for each in self.editions if each.first > epoch), default=self.epochs)

    @cached_property
    def in_force(self) -> range:
        """The epochs in which this metric is asked."""
        if not self.editions:
            return range(1, self.epochs + 1)
        own = [place for place, edition in enumerate(self.editions) if self.number in edition.deal.metrics]
        starts = [*(edition.first for edition in self.editions), self.epochs + 1]
        return range(starts[own[0]], starts[own[-1] + 1])

    def share_at(self, epoch: int) -> float:
        """Return the share of the users that this metric has in an epoch, or 1 if that is the same in all."""
        edition = self.edition_at(epoch)
        return edition.deal.shares.get(self.number, 0.0) if edition else 1.0

    def focus_at(self, epoch: int) -> dict[int, Focus]:
        """Return this metric's focuses that hold in an epoch, by their places in the study."""
        edition = self.edition_at(epoch)
        numbered = enumerate(edition.focus if edition else ())
        return {place: focus for place, focus in numbered if focus.metric == self.number and focus.answers}

    def noise_name(self, epoch: int) -> str:
        """Return what an epoch's draws depend on. Two amendments of one study must not share draws under one key."""
        edition = self.edition_at(epoch)
        return f"{self.fingerprint}/{edition.digest}" if edition and edition.digest else self.fingerprint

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
        if self.editions:  # a focus may decide in every epoch, and each edition takes one more step to end
            return 2 * max(0, epochs)
        if isinstance(self.roles, Reserve):
            return self.roles.most_decisions(max(0, epochs))
        return max(0, min(self.updates - updates, epochs))

    def poll_in(self, epoch: int) -> Poll | None:
        """Return the poll, if this epoch's votes carry one."""
        return self.poll if self.poll and epoch in self.poll.epochs else None


def without_unused(plan: dict[str, Any]) -> dict[str, Any]:
    """Return a plan's plain data without the optional parts that it lacks, so that adding one changes no older plan."""
    return {key: part for key, part in plan.items() if part or key not in _PARTS_ADDED_LATER}
