"""All that the center tells users: GlobalUpdate's decisions and, where there is a reserve, the schedule."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

from ldpstream.protocol.center.adaptive.moves import Moves
from ldpstream.protocol.center.adaptive.retention import Retention
from ldpstream.protocol.center.adaptive.scheduler import Scheduler
from ldpstream.protocol.center.global_update import GlobalUpdate, evidence_from_reserve
from ldpstream.protocol.center.readings import Evidence
from ldpstream.protocol.messages import Bulletin, Call, Counts, Schedule, Tally
from ldpstream.protocol.parts.item_randomizers import ProjectionRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown


class Bulletins(GlobalUpdate):
    """Makes each epoch's bulletins. It estimates nothing, so its memory is small."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._scheduler = Scheduler()

    def decide(self, active: int, votes: Counts, breakdowns: Sequence[Breakdown] = ()) -> Bulletin:
        """Return what users hear after the vote."""
        return self.scheduled(super().decide(active, votes, breakdowns), active)

    def scheduled(self, decision: Bulletin, active: int) -> Bulletin:
        """Return a decision about the current epoch with the schedule that goes with it."""
        roles = self._plan.roles
        return self._scheduler.decide(roles, decision, active) if isinstance(roles, Reserve) else decision

    def end_epoch(self, tally: Tally, call: Call | None = None) -> tuple[Evidence, Bulletin]:
        """End the current epoch. Return its evidence, and what users heard after the vote, or in a call."""
        before, roles, randomizer = self.bulletin, self._plan.roles, self._plan.estimate
        if call is None:
            evidence, decision = super().end_epoch(tally)
        else:
            # An update that was called in case anyone was there stands only if someone was.
            call = call if before.updates or tally.active else Call(before, 0)
            evidence, decision = evidence_from_reserve(tally, call.changed or call.decision.is_update), call.decision
            self.bulletin = replace(decision, epoch=tally.epoch + 1)
        if isinstance(roles, Reserve) and not isinstance(randomizer, ProjectionRandomizer):
            self._scheduler.end_epoch(roles, randomizer, (before, decision), tally, evidence)
        return evidence, decision

    def next_decision(self, tallies: Iterable[Tally], until: int) -> Bulletin | None:
        """End the epochs before the next one that changes the bulletin, and return that one's decision."""
        by_epoch = {tally.epoch: tally for tally in tallies}
        for epoch in range(self.bulletin.epoch, until + 1):
            tally = by_epoch.get(epoch, Tally(epoch))
            if (decision := self.decide(tally.active, tally.votes, tally.breakdowns)) != self.bulletin:
                return decision
            self.end_epoch(tally)
        return None

    def catch_up(self, tallies: Iterable[Tally], through: int) -> None:
        """End the epochs through one, whose decisions users have already acted on."""
        by_epoch = {tally.epoch: tally for tally in tallies}
        for epoch in range(self.bulletin.epoch, through + 1):
            self.end_epoch(by_epoch.get(epoch, Tally(epoch)))

    def memory(self) -> dict[str, Any]:
        """Return all that is remembered, as plain data."""
        return {"bulletin": asdict(self.bulletin), "scheduler": asdict(self._scheduler)}

    def recall(self, memory: dict[str, Any] | None) -> None:
        """Go on from what `memory` returned, or from the start."""
        if memory:
            own = memory["scheduler"]
            self.bulletin = bulletin_in(memory)
            self._scheduler = Scheduler(
                **own | {"retention": Retention(**own["retention"]), "moves": Moves(**own["moves"])}
            )


def bulletin_in(memory: dict[str, Any]) -> Bulletin:
    """Return what users hear before the next vote."""
    schedule = memory["bulletin"]["schedule"]
    restored = schedule and Schedule(**schedule | {"attrition": tuple(schedule["attrition"])})
    return Bulletin(**memory["bulletin"] | {"schedule": restored})


def decisions_left(plan: Plan, updates: int, epochs: int) -> int:
    """Return the most decisions that can come in this many epochs, after this many updates."""
    if isinstance(plan.roles, Reserve):
        return plan.roles.most_decisions(max(0, epochs))
    return max(0, min(plan.updates - updates, epochs))
