"""The adaptive schedule for devices, which send an epoch's vote and its answer together, whenever they are next online.

So an epoch's bulletin cannot wait for its votes. It is made when the epoch ends, from what has come for the earlier
ones. Votes that show a change bring a burst to their own epoch, for the devices that have yet to send, and an update to
the next epoch that ends. Each device tells its own chance of having been called, so the weights stay right.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ldpstream.protocol.messages import Bulletin, DeviceBulletin, TalliesByEpoch, Tally
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.thresholds import BinomialTrigger
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule import tuning
from ldpstream.protocol.schedule.schedulers import scheduler_for


@dataclass(frozen=True)
class OpenBulletins:
    """The bulletins of one metric's epochs that have ended, and that devices may still send messages for.

    In each method, `snapshot` is that of the scheduler after the last closed epoch, and `tallies` has what has come for
    the open ones so far.
    """

    by_epoch: dict[int, DeviceBulletin] = field(default_factory=dict)
    fired_in: int = 0
    """The epoch whose votes have shown a change that has had no update yet, or 0."""
    turnout: tuple[int, ...] = ()
    """How many devices are known to have been active in each of the latest closed epochs."""
    missed: dict[int, int] = field(default_factory=dict)
    """For the last of those epochs, in order, how many of their devices have become known only since they closed."""

    def after_count(
        self, plan: Plan, snapshot: dict[str, Any], tallies: TalliesByEpoch, counts: int
    ) -> "OpenBulletins":
        """Test the votes that have come. Each epoch's are tested about `counts` times, which share its false alarms."""
        if self.fired_in or not self.by_epoch:
            return self
        assert isinstance(plan.trigger, BinomialTrigger)
        trigger = replace(plan.trigger, false_alarm=plan.trigger.false_alarm / counts)
        strict, standing = scheduler_for(replace(plan, trigger=trigger)), self.by_epoch[max(self.by_epoch)].decision
        for epoch in (epoch for epoch in self.by_epoch if epoch > standing.last_update):
            if standing.updates < plan.at(epoch).updates and strict.shows_change(tallies[epoch]):
                return replace(self, fired_in=epoch)._with_burst(plan, snapshot, tallies)
        return self

    def opened(self, plan: Plan, snapshot: dict[str, Any], tallies: TalliesByEpoch, epoch: int) -> "OpenBulletins":
        """Return these bulletins, and that of an epoch that has just ended, if the metric is then in force."""
        if epoch not in plan.in_force:
            return self
        return replace(self, by_epoch=self.by_epoch | {epoch: self._next(plan, snapshot, tallies, epoch)}, fired_in=0)

    def closed(self, plan: Plan, tally: Tally) -> "OpenBulletins":
        """Return the bulletins without that of the first open epoch, whose last tally this is."""
        (turnout, missed), kept = self._with_missed(tally), _usual_epochs(plan)
        if known := tally.active + tally.absent:
            turnout, missed = (*turnout, known)[-kept:], dict([*missed.items(), (tally.epoch, 0)][-kept:])
        if plan.share_at(tally.epoch + 1) != plan.share_at(tally.epoch):
            turnout, missed = (), {}  # the metric is about to have other users
        later = {epoch: bulletin for epoch, bulletin in self.by_epoch.items() if epoch > tally.epoch}
        return replace(self, by_epoch=later, turnout=turnout, missed=missed)

    def posted(self, standing: Bulletin) -> DeviceBulletin:
        """Return what devices heard of a bulletin's epoch. One that no collector was up to open changed nothing."""
        return self.by_epoch.get(standing.epoch) or DeviceBulletin(standing, standing.anchored_at)

    def share_received(self, tally: Tally, *, is_final: bool) -> float:
        """Return the share of the first open epoch's active devices that have been heard from.

        A device that is offline cannot say that it was active. So while an epoch is open, a usual turnout is expected.
        In the end, only a fall well below the quiet epochs, such as weekends, is taken for devices that are missing.
        A smaller one is, as far as devices usually turn out to have missed an epoch.
        """
        known, (turnout, missed) = tally.active + tally.absent, self._with_missed(tally)
        usual, quiet = (_quantile(turnout, share) for share in (tuning.USUAL_QUANTILE, tuning.QUIET_QUANTILE))
        if not is_final:
            expected = max(known, usual)
        elif known < tuning.ORDINARY_DIP * quiet:
            expected = quiet
        else:
            expected = max(known, min(usual, known + _quantile([*missed.values()], tuning.USUAL_QUANTILE)))
        return tally.active / expected if expected else 1.0

    def _with_missed(self, tally: Tally) -> tuple[tuple[int, ...], dict[int, int]]:
        """Return `turnout` and `missed`, with the turns that devices now say they missed.

        A device gives only their number, so as to tell no diary. They are taken to be the last epochs before this one.
        """
        told = {epoch: int(tally.missed.times @ (tally.missed.values >= tally.epoch - epoch)) for epoch in self.missed}
        added = [0] * (len(self.turnout) - len(told)) + list(told.values())
        turnout = tuple(known + more for known, more in zip(self.turnout, added, strict=True))
        return turnout, {epoch: earlier + told[epoch] for epoch, earlier in self.missed.items()}

    def _next(self, plan: Plan, snapshot: dict[str, Any], tallies: TalliesByEpoch, epoch: int) -> DeviceBulletin:
        """Return an epoch's bulletin, from a scheduler that has been taken through the open epochs before it."""
        scheduler = scheduler_for(plan, snapshot)
        for earlier in range(scheduler.bulletin.epoch, epoch):
            posted = self.posted(scheduler.bulletin)
            scheduler.end_epoch(tallies[earlier], posted.decision, changed=posted.changed)
        before = scheduler.bulletin
        is_update = bool(self.fired_in) or not before.updates
        active = max([1, *self.turnout[-1:], *(tally.active + tally.absent for tally in tallies.values())])
        turnout = replace(_foreseen([tallies[each] for each in self.by_epoch if each < epoch]), active=active)
        after = scheduler.scheduled(before.with_update() if is_update else before, turnout)
        return DeviceBulletin(_thinned(after, epoch - self.fired_in) if self.fired_in else after, before.anchored_at)

    def _with_burst(self, plan: Plan, snapshot: dict[str, Any], tallies: TalliesByEpoch) -> "OpenBulletins":
        """Start the burst of the coming update at once, in the open epochs from the one whose votes called for it."""
        update = self._next(plan, snapshot, tallies, max(self.by_epoch) + 1).decision
        assert update.schedule
        burst = update.schedule.burst

        def with_burst(posted: DeviceBulletin) -> DeviceBulletin:
            assert posted.decision.schedule
            schedule = replace(posted.decision.schedule, burst=burst, burst_end=update.epoch)
            return replace(posted, decision=replace(posted.decision, schedule=schedule), changed=True)

        changed = {epoch: with_burst(posted) for epoch, posted in self.by_epoch.items() if epoch >= self.fired_in}
        return replace(self, by_epoch=self.by_epoch | changed)


def _foreseen(open_tallies: Sequence[Tally]) -> Tally:
    """Return the latest tally that most of its devices have sent their part of, by which a focus sizes segments."""
    well_heard = [each for each in open_tallies if each.active > each.absent]
    return well_heard[-1] if well_heard else max(open_tallies, key=lambda each: each.active, default=Tally())


def _thinned(update: Bulletin, earlier_epochs: int) -> Bulletin:
    """Return an update whose burst is thinner, since this many earlier epochs have a part of it."""
    assert update.schedule
    span = max(1, update.schedule.burst_end - update.epoch)
    burst = update.schedule.burst * span / (span + earlier_epochs)
    return replace(update, schedule=replace(update.schedule, burst=float(f"{burst:.3g}")))


def _quantile(turnout: Sequence[int], share: float) -> float:
    return float(np.quantile(turnout, share, method="lower")) if turnout else 0.0


def _usual_epochs(plan: Plan) -> int:
    """Return how many of the latest epochs a usual turnout is judged by."""
    assert isinstance(plan.model, AdaptiveModel)
    epochs = math.ceil(tuning.USUAL_DAYS * (plan.model.epochs_in_a_day or 0))
    return min(tuning.MOST_USUAL_EPOCHS, max(tuning.FEWEST_USUAL_EPOCHS, epochs))
