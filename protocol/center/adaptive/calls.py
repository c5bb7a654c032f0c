"""Bulletins for devices, which send an epoch's vote and its estimate at one sync, whenever that is.

So an epoch's call cannot wait for its votes. It is made when the epoch ends, from what has come for the earlier ones.
Votes that show a change bring a burst to their own epoch, for the devices that have yet to sync, and an update to the
next epoch that ends. Each device tells its own chance of being called, so the weights stay right.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ldpstream.protocol.center.bulletins import Bulletins
from ldpstream.protocol.center.center import Center
from ldpstream.protocol.center.global_update import decide
from ldpstream.protocol.center.missing import share_received
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.messages import Bulletin, Call, Tally
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.triggers import BinomialTrigger
from ldpstream.protocol.plan import Plan

_USUAL_DAYS, _FEWEST_USUAL, _MOST_USUAL = 14, 8, 336
"""A usual turnout is judged by this many days, but by at least and at most this many epochs."""


@dataclass(frozen=True)
class Calls:
    """One metric's open epochs. `memory` is always that of `Bulletins` after the last closed epoch, if any."""

    by_epoch: dict[int, Call] = field(default_factory=dict)
    fired_in: int = 0
    """The epoch whose votes have shown a change that has had no update yet, or 0."""
    turnout: tuple[int, ...] = ()
    """How many devices are known to have been active in each of the latest closed epochs."""

    def after_look(self, plan: Plan, memory: dict[str, Any], tallies: Mapping[int, Tally], looks: int) -> "Calls":
        """Test the votes that have come. Each epoch's are tested about `looks` times, which share its false alarms."""
        if self.fired_in or not self.by_epoch:
            return self
        assert isinstance(plan.trigger, BinomialTrigger)
        strict = replace(plan, trigger=replace(plan.trigger, false_alarm=plan.trigger.false_alarm / looks))
        standing = self.by_epoch[max(self.by_epoch)].decision
        for epoch in (epoch for epoch in self.by_epoch if epoch > standing.last_update and epoch in tallies):
            tally = tallies[epoch]
            if decide(strict, replace(standing, epoch=epoch), tally.active, tally.votes, tally.breakdowns).is_update:
                return replace(self, fired_in=epoch)._with_burst(plan, memory, tallies)
        return self

    def opening(self, plan: Plan, memory: dict[str, Any], tallies: Mapping[int, Tally], epoch: int) -> "Calls":
        """Return these calls and that of an epoch that has just ended."""
        return replace(self, by_epoch=self.by_epoch | {epoch: self._next(plan, memory, tallies, epoch)}, fired_in=0)

    def closing(
        self, plan: Plan, center: Center, tallies: Mapping[int, Tally], until: int, *, metric: int, is_final: bool
    ) -> tuple["Calls", list[Reading]]:
        """Close a center's epochs through one. Return the calls that are left, and the readings."""
        readings, turnout, kept = [], self.turnout, _usual_epochs(plan)
        for epoch in range(center.bulletin.epoch, until + 1):
            tally = tallies.get(epoch, Tally(epoch, metric=metric))
            received = share_received(tally, turnout, is_final=is_final)
            readings.append(center.close(tally, self._call(center, epoch), received))
            if known := tally.active + tally.absent:
                turnout = (*turnout, known)[-kept:]
        left = {epoch: call for epoch, call in self.by_epoch.items() if epoch > until}
        return replace(self, by_epoch=left, turnout=turnout), readings

    def _call(self, bulletins: Bulletins, epoch: int) -> Call:
        """An epoch that was never opened, since no collector ran, changed nothing."""
        return self.by_epoch.get(epoch) or Call(bulletins.bulletin, bulletins.bulletin.anchored_at)

    def _next(self, plan: Plan, memory: dict[str, Any], tallies: Mapping[int, Tally], epoch: int) -> Call:
        bulletins = Bulletins(plan)
        bulletins.recall(memory)
        for earlier in range(bulletins.bulletin.epoch, epoch):
            bulletins.end_epoch(tallies.get(earlier, Tally(earlier)), self._call(bulletins, earlier))
        before = bulletins.bulletin
        is_update = bool(self.fired_in) or not before.updates
        active = max([1, *self.turnout[-1:], *(tally.active + tally.absent for tally in tallies.values())])
        decision = bulletins.scheduled(before.with_update() if is_update else before, active)
        return Call(_spread(decision, epoch - self.fired_in) if self.fired_in else decision, before.anchored_at)

    def _with_burst(self, plan: Plan, memory: dict[str, Any], tallies: Mapping[int, Tally]) -> "Calls":
        update = self._next(plan, memory, tallies, max(self.by_epoch) + 1).decision
        assert update.schedule
        burst = update.schedule.burst

        def with_burst(call: Call) -> Call:
            assert call.decision.schedule
            schedule = replace(call.decision.schedule, burst=burst, burst_end=update.epoch)
            return replace(call, decision=replace(call.decision, schedule=schedule), changed=True)

        changed = {epoch: with_burst(call) for epoch, call in self.by_epoch.items() if epoch >= self.fired_in}
        return replace(self, by_epoch=self.by_epoch | changed)


def by_metric(tallies: Sequence[Tally], metrics: int) -> list[dict[int, Tally]]:
    """Return each metric's tallies by epoch."""
    return [{tally.epoch: tally for tally in tallies if tally.metric == metric} for metric in range(metrics)]


def _spread(update: Bulletin, earlier_epochs: int) -> Bulletin:
    """Return an update whose burst is thinned, since earlier epochs have a part of it."""
    assert update.schedule
    span = max(1, update.schedule.burst_end - update.epoch)
    burst = update.schedule.burst * span / (span + earlier_epochs)
    return replace(update, schedule=replace(update.schedule, burst=float(f"{burst:.3g}")))


def _usual_epochs(plan: Plan) -> int:
    assert isinstance(plan.model, AdaptiveModel)
    return min(_MOST_USUAL, max(_FEWEST_USUAL, math.ceil(_USUAL_DAYS * (plan.model.epochs_in_a_day or 0))))
