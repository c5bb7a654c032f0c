"""GlobalUpdate: whether an epoch's noisy votes are more than noes alone would explain."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence

from scipy.special import bdtrc

from ldpstream.protocol.center.readings import Evidence
from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.parts.triggers import BinomialTrigger, HoeffdingTrigger
from ldpstream.protocol.plan import Plan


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


def decide(plan: Plan, bulletin: Bulletin, active: int, votes: Counts) -> Bulletin:
    """GlobalUpdate. The first epoch with any user is always an update."""
    first = bulletin.updates == 0 and active > 0
    granted = bulletin.updates < plan.updates and fires(plan.trigger, votes)
    return bulletin.with_update() if first or granted else bulletin


def next_update(plan: Plan, updates: Sequence[int], tallies: Iterable[Tally]) -> int | None:
    """Return the first epoch after the known updates that is one too, given votes that were cast as if none were."""
    last = max(updates, default=0)
    later = (tally for tally in tallies if tally.epoch > last)
    due = (t.epoch for t in later if decide(plan, Bulletin(t.epoch, len(updates), last), t.active, t.votes).is_update)
    return min(due, default=None)


class GlobalUpdate:
    """Decides each epoch by its votes. `bulletin` is what users hear before the next vote."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._refused = False
        self.bulletin = Bulletin(epoch=1)

    def decide(self, active: int, votes: Counts) -> Bulletin:
        """Return what users hear after the vote."""
        return decide(self._plan, self.bulletin, active, votes)

    def end_epoch(self, tally: Tally) -> tuple[Evidence, bool]:
        """End the current epoch. Return its evidence, and whether it was an update."""
        if tally.epoch != self.bulletin.epoch:
            raise ValueError(f"Epoch {self.bulletin.epoch} is the next to close, not {tally.epoch}.")
        plan, decision = self._plan, self.decide(tally.active, tally.votes)
        newly_refused = not (decision.is_update or self._refused) and fires(plan.trigger, tally.votes)
        self._refused |= newly_refused
        exhausted = self._refused or plan.model.is_outrun(decision)
        self.bulletin = Bulletin(decision.epoch + 1, decision.updates, decision.last_update)
        # A collector hears only from the called, so their number is judged by them in every deployment.
        active = plan.roles.active_users(decision, tally.votes.total, tally.estimates.total)
        evidence = Evidence(
            active if tally.active else 0,
            tally.estimates if plan.roles.wants_truth(decision) else Counts(),
            changed=decision.is_update or newly_refused,
            watched=tally.votes.total >= plan.model.quorum and not exhausted,
            exhausted=exhausted,
        )
        return evidence, decision.is_update
