"""Finds the center's decisions in a run of epochs, with one pass over the users for each decision, not for each epoch.

An epoch's messages depend on the decisions before it, but decisions are rare. So users *look ahead*: they act as if the
last known decision were the last. The first epoch in which the center, given those messages, would post another
bulletin is the next decision. Messages after it rested on a false supposition, and are thrown away unseen.
"""

from dataclasses import dataclass, replace
from typing import Any

from ldpstream.protocol.messages import Bulletin, TalliesByEpoch
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.schedulers import scheduler_for


@dataclass(frozen=True)
class Decisions:
    """The decisions that are known for one metric, in the epochs that are being closed."""

    bulletins: tuple[Bulletin, ...]
    """The one that stood after the last closed epoch, and then one for each decision."""
    scheduler: dict[str, Any]
    """A snapshot of the scheduler, from just before the last of those decisions."""
    is_complete: bool = False
    """Whether there are taken to be no more."""

    @classmethod
    def none_yet(cls, standing: Bulletin, scheduler: dict[str, Any]) -> "Decisions":
        """Return what is known before any user has looked ahead, given what they are to hear before the next vote."""
        return cls((replace(standing, epoch=standing.epoch - 1),), scheduler)

    @property
    def settled(self) -> int:
        """The epoch of the last decision, or else the last closed one. Messages through it are final."""
        return self.bulletins[-1].epoch

    def most_left(self, plan: Plan, until: int) -> int:
        """Return how many more decisions the epochs through `until` may hold."""
        return 0 if self.is_complete else plan.most_decisions(self.bulletins[-1].updates, until - self.settled)

    def with_next(self, plan: Plan, tallies: TalliesByEpoch, until: int) -> "Decisions":
        """Return these decisions and the next, given the tallies of a look-ahead. With no next, they are complete."""
        return self._with_next(plan, tallies, until, goes_on=False)

    def with_next_in_edition(self, plan: Plan, tallies: TalliesByEpoch, last: int) -> "Decisions":
        """The same, where the closing goes on into another edition after the epoch `last`.

        Complete decisions then end with the bulletin and the scheduler as they stand after it, to go on from.
        """
        return self._with_next(plan, tallies, last, goes_on=True)

    def _with_next(self, plan: Plan, tallies: TalliesByEpoch, until: int, *, goes_on: bool) -> "Decisions":
        scheduler = scheduler_for(plan, self.scheduler)
        if scheduler.bulletin.epoch == self.settled:
            scheduler.end_epoch(tallies[self.settled], self.bulletins[-1])
        for epoch in range(self.settled + 1, until + 1):
            bulletin = scheduler.decide(tallies[epoch])
            if bulletin != scheduler.bulletin:
                found = Decisions((*self.bulletins, bulletin), scheduler.snapshot())
                return replace(found, is_complete=not (goes_on or found.most_left(plan, until)))
            scheduler.end_epoch(tallies[epoch], bulletin)
        if not goes_on:
            return replace(self, is_complete=True)
        standing = [replace(self.bulletins[-1], epoch=until)] if self.settled < until else []
        return Decisions((*self.bulletins, *standing), scheduler.snapshot(), is_complete=True)
