"""Schedulers: they make one metric's bulletins, epoch by epoch. There is one for fixed roles, and one for a reserve."""

from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from typing import Any

from ldpstream.protocol.evidence import Evidence, Sample
from ldpstream.protocol.messages import Bulletin, Counts, Schedule, Tally
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.roles import Cohorts, Everyone
from ldpstream.protocol.parts.thresholds import BinomialTrigger, Trigger
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.cohorts import lenient
from ldpstream.protocol.schedule.focus import Focusing
from ldpstream.protocol.schedule.global_update import fires, fires_in_a_segment
from ldpstream.protocol.schedule.pacing import Pacing

SCHEDULER_VERSION = 2
"""Of a scheduler's snapshot. Raise it whenever a stored field is added, dropped or given another meaning. A running
study then rebuilds its scheduler from its tallies (`Center.resume`)."""


class Scheduler(ABC):
    """Makes one metric's bulletins. For each epoch in turn:

    1. Voters hear `bulletin`, and vote.
    2. `decide` is given their tally, and returns the bulletin under which users answer. It changes nothing, so it may
       be asked about votes that are never really sent.
    3. `end_epoch` is given the whole tally. It learns from it, moves `bulletin` on, and returns the epoch's evidence.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.bulletin = Bulletin(epoch=plan.in_force.start)
        """What users hear before the next vote."""

    def decide(self, votes: Tally) -> Bulletin:
        """GlobalUpdate: return what users hear after the vote. The first epoch with any user is always an update."""
        before = self.bulletin
        is_first = before.updates == 0 and votes.active > 0
        is_update = is_first or (before.updates < self.plan.at(before.epoch).updates and self.shows_change(votes))
        return self.scheduled(before.with_update() if is_update else before, votes)

    def end_epoch(
        self, tally: Tally, bulletin: Bulletin | None = None, *, changed: bool = False
    ) -> tuple[Evidence, Bulletin]:
        """End the current epoch, and return its evidence and the bulletin that followed its vote.

        Give that bulletin if users have already heard one. `changed` says that their votes showed a change after that.
        """
        before = self.bulletin
        if tally.epoch != before.epoch:
            raise ValueError(f"Epoch {before.epoch} is the next to close, not {tally.epoch}.")
        if not (before.updates or tally.active):
            # Devices are told of a first update in case any is there. It stands only if one was.
            bulletin, changed = before, False
        after = bulletin or self.decide(tally)
        self.bulletin = replace(after, epoch=tally.epoch + 1)
        return self._learn(before, after, tally, changed or after.is_update), after

    def replay(self, tally: Tally, updated: bool) -> Evidence:
        """Return the evidence of an epoch that was published, whose tally lacks what only a schedule needs.

        Give the epochs in order. Where there is a reserve, the tallies may be those of a segment, with gaps.
        """
        return self.end_epoch(tally)[0]

    def shows_change(self, votes: Tally) -> bool:
        """Return whether an epoch's votes call for an update."""
        return fires(self.trigger(votes.votes.total), votes.votes)

    def trigger(self, votes: int) -> Trigger:
        """Return the test for an epoch with this many votes."""
        return self.plan.trigger

    def scheduled(self, bulletin: Bulletin, turnout: Tally) -> Bulletin:
        """Return a bulletin for the current epoch with any schedule that goes with it, given who is active."""
        return bulletin

    def snapshot(self) -> dict[str, Any]:
        """Return all that the scheduler remembers, as JSON can hold it."""
        return {"version": SCHEDULER_VERSION, "bulletin": asdict(self.bulletin), "scheduler": self._learned()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot of this version."""
        schedule = snapshot["bulletin"]["schedule"]
        self.bulletin = Bulletin(**snapshot["bulletin"] | {"schedule": schedule and Schedule.restored(schedule)})
        self._restore_learned(snapshot["scheduler"])

    @abstractmethod
    def _learn(self, before: Bulletin, after: Bulletin, tally: Tally, changed: bool) -> Evidence:
        """Take in an epoch, given its bulletins from before and after the vote, and return its evidence."""

    @abstractmethod
    def _learned(self) -> dict[str, Any]: ...

    @abstractmethod
    def _restore_learned(self, learned: dict[str, Any]) -> None: ...


class FixedRoleScheduler(Scheduler):
    """For plans that give out all roles beforehand, and so allow only so many updates."""

    def __init__(self, plan: Plan, roles: Everyone | Cohorts) -> None:
        super().__init__(plan)
        self._roles = roles
        self._has_refused = False
        """Whether votes have called for an update after the last that the plan allows."""

    def _learn(self, before: Bulletin, after: Bulletin, tally: Tally, changed: bool) -> Evidence:
        model, roles = self.plan.model, self._roles
        assert not isinstance(model, AdaptiveModel)
        is_first_refusal = not (after.is_update or self._has_refused) and self.shows_change(tally)
        self._has_refused |= is_first_refusal
        exhausted = self._has_refused or model.is_exhausted(after)
        answers = tally.answers if roles.wants_truth(after) else Counts()
        # A collector hears only from the called, so the number of active users is judged by them in every deployment.
        active = roles.active_users(after, tally.votes.total, tally.answers.total) if tally.active else 0
        watched = tally.votes.total >= model.quorum and not exhausted
        changed = changed or is_first_refusal
        return Evidence(tally.epoch, active, answers, Sample.simple(answers), changed, watched, exhausted)

    def _learned(self) -> dict[str, Any]:
        return {"refused": self._has_refused}

    def _restore_learned(self, learned: dict[str, Any]) -> None:
        self._has_refused = learned["refused"]


class ReserveScheduler(Scheduler):
    """For plans that call users from a reserve as the study goes. It adds a schedule to each bulletin."""

    def __init__(self, plan: Plan, reserve: Reserve) -> None:
        super().__init__(plan)
        assert isinstance(plan.trigger, BinomialTrigger)
        self._reserve, self._trigger, self._pacing = reserve, plan.trigger, Pacing(reserve, plan.randomizer)
        self._focusing = Focusing(plan)

    def replay(self, tally: Tally, updated: bool) -> Evidence:
        return Evidence.from_reserve(tally, updated)

    def shows_change(self, votes: Tally) -> bool:
        return super().shows_change(votes) or fires_in_a_segment(self._trigger, votes.breakdowns)

    def trigger(self, votes: int) -> Trigger:
        return lenient(self._trigger, self._reserve, votes)

    def scheduled(self, bulletin: Bulletin, turnout: Tally) -> Bulletin:
        """The first epoch of an edition is a review, since its horizon and its users may be others."""
        if not bulletin.updates:
            return bulletin
        epoch, standing = bulletin.epoch, bulletin.schedule
        if standing and self.plan.edition_at(epoch) != self.plan.edition_at(epoch - 1):
            standing = replace(standing, next_review=epoch)
        schedule = self._pacing_in(epoch).schedule_for(replace(bulletin, schedule=standing), turnout.active)
        return replace(bulletin, schedule=replace(schedule, boosts=self._focusing.boosts_for(epoch, turnout, schedule)))

    def _learn(self, before: Bulletin, after: Bulletin, tally: Tally, changed: bool) -> Evidence:
        evidence = Evidence.from_reserve(tally, changed)
        if after.schedule:
            self._pacing_in(tally.epoch).learn(before, after, tally, evidence)
            self._focusing.learn(after, tally)
        return evidence

    def _pacing_in(self, epoch: int) -> Pacing:
        """Return the pacing, with the horizon and the share of the users that the metric has in an epoch."""
        reserve = self.plan.at(epoch).roles
        assert isinstance(reserve, Reserve)
        first_share = self.plan.share_at(self.plan.in_force.start)
        self._pacing.amend(reserve, self.plan.share_at(epoch) / first_share if first_share else 1.0)
        return self._pacing

    def _learned(self) -> dict[str, Any]:
        return self._pacing.snapshot() | {"focus": self._focusing.snapshot()}

    def _restore_learned(self, learned: dict[str, Any]) -> None:
        self._pacing.restore({name: part for name, part in learned.items() if name != "focus"})
        self._focusing.restore(learned["focus"])


def scheduler_for(plan: Plan, snapshot: dict[str, Any] | None = None) -> Scheduler:
    """Return the scheduler that goes with a plan's roles: as in a snapshot, or else before the first epoch."""
    roles = plan.roles
    scheduler = ReserveScheduler(plan, roles) if isinstance(roles, Reserve) else FixedRoleScheduler(plan, roles)
    if snapshot:
        scheduler.restore(snapshot)
    return scheduler
