"""GlobalUpdate: whether an epoch's noisy votes are more than noes alone would explain."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import replace

from scipy.special import bdtrc

from ldpstream.protocol.center.adaptive import weights
from ldpstream.protocol.center.adaptive.breakdowns import segment_votes
from ldpstream.protocol.center.adaptive.cohorts import lenient
from ldpstream.protocol.center.readings import Evidence
from ldpstream.protocol.messages import Bulletin, Counts, Tally, Turns
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.triggers import BinomialTrigger, HoeffdingTrigger
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown


def trigger_for(plan: Plan, votes: int) -> HoeffdingTrigger | BinomialTrigger:
    """Return the test for an epoch with this many votes in all."""
    if isinstance(plan.roles, Reserve) and isinstance(plan.trigger, BinomialTrigger):
        return lenient(plan.trigger, plan.roles, votes)
    return plan.trigger


def fires(trigger: HoeffdingTrigger | BinomialTrigger, votes: Counts) -> bool:
    """Return whether the votes call for an update."""
    if isinstance(trigger, HoeffdingTrigger):
        return votes.total > 0 and votes.ones / votes.total > bar(trigger, votes.total)
    return votes.ones > 0 and _is_rare(trigger, votes.ones, votes.total)


def bar(trigger: HoeffdingTrigger | BinomialTrigger, votes: int) -> float:
    """Return the share of ones that this many votes must exceed."""
    if isinstance(trigger, HoeffdingTrigger):
        return trigger.quiet_chance + math.sqrt(trigger.log_term / (2 * votes))
    return bisect_left(range(votes), True, key=lambda ones: _is_rare(trigger, ones + 1, votes)) / votes


def _is_rare(trigger: BinomialTrigger, ones: int, votes: int) -> bool:
    return bool(bdtrc(ones - 1, votes, trigger.quiet_chance) < trigger.false_alarm)


def decide(
    plan: Plan, bulletin: Bulletin, active: int, votes: Counts, breakdowns: Sequence[Breakdown] = ()
) -> Bulletin:
    """GlobalUpdate. The first epoch with any user is always an update. One segment's votes can call one too."""
    first = bulletin.updates == 0 and active > 0
    trigger = trigger_for(plan, votes.total)
    granted = bulletin.updates < plan.updates and (fires(trigger, votes) or _fires_in_a_segment(plan, breakdowns))
    return bulletin.with_update() if first or granted else bulletin


def _fires_in_a_segment(plan: Plan, breakdowns: Sequence[Breakdown]) -> bool:
    if not (isinstance(plan.trigger, BinomialTrigger) and (groups := segment_votes(breakdowns))):
        return False
    trigger = replace(plan.trigger, false_alarm=plan.trigger.false_alarm / len(groups))
    return any(fires(trigger, votes) for votes in groups)


def next_update(plan: Plan, last: Bulletin, tallies: Iterable[Tally]) -> Bulletin | None:
    """Return the first update after a decision, given votes that were cast as if there were none."""
    later = (tally for tally in sorted(tallies, key=lambda tally: tally.epoch) if tally.epoch > last.epoch)
    decisions = (decide(plan, replace(last, epoch=tally.epoch), tally.active, tally.votes) for tally in later)
    return next((decision for decision in decisions if decision.is_update), None)


class GlobalUpdate:
    """Decides each epoch by its votes. `bulletin` is what users hear before the next vote."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._refused = False
        self.bulletin = Bulletin(epoch=1)

    def decide(self, active: int, votes: Counts, breakdowns: Sequence[Breakdown] = ()) -> Bulletin:
        """Return what users hear after the vote."""
        return decide(self._plan, self.bulletin, active, votes, breakdowns)

    def end_epoch(self, tally: Tally) -> tuple[Evidence, Bulletin]:
        """End the current epoch. Return its evidence, and what users heard after the vote."""
        if tally.epoch != self.bulletin.epoch:
            raise ValueError(f"Epoch {self.bulletin.epoch} is the next to close, not {tally.epoch}.")
        plan, decision = self._plan, self.decide(tally.active, tally.votes, tally.breakdowns)
        self.bulletin = replace(decision, epoch=decision.epoch + 1)
        if isinstance(plan.roles, Reserve) or isinstance(plan.model, AdaptiveModel):
            return evidence_from_reserve(tally, decision.is_update), decision
        newly_refused = not (decision.is_update or self._refused) and fires(plan.trigger, tally.votes)
        self._refused |= newly_refused
        exhausted = self._refused or plan.model.is_outrun(decision)
        # A collector hears only from the called, so their number is judged by them in every deployment.
        active = plan.roles.active_users(decision, tally.votes.total, tally.estimates.total)
        evidence = Evidence(
            active if tally.active else 0,
            tally.estimates if plan.roles.wants_truth(decision) else Counts(),
            changed=decision.is_update or newly_refused,
            watched=tally.votes.total >= plan.model.quorum and not exhausted,
            exhausted=exhausted,
            epoch=tally.epoch,
        )
        return evidence, decision


def evidence_from_reserve(tally: Tally, is_update: bool) -> Evidence:
    """Return what an estimator needs of an epoch in an adaptive study."""
    return Evidence(
        tally.active,
        weights.plain(tally.estimates),
        changed=is_update,
        watched=tally.votes.total > 0,
        exhausted=False,
        epoch=tally.epoch,
        weights=weights.weighted(tally.estimates, (tally.turns or Turns()).strata),
    )
