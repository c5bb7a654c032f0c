"""The center's side: GlobalUpdate and the published estimate. It sees only tallies."""

from collections.abc import Iterable, Iterator, Sequence

from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.readings import Reading, Status


class Center:
    """Closes epochs one after another. `bulletin` is what users hear before the next vote."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._tracker = plan.model.tracker(plan.estimate)
        self._refused = False
        self.bulletin = Bulletin(epoch=1)

    def decide(self, active: int, votes: Counts) -> Bulletin:
        """Return what users hear after the vote. The first epoch with any user is always an update."""
        first = self.bulletin.updates == 0 and active > 0
        granted = self.bulletin.updates < self._plan.updates and self._plan.trigger.fires(votes)
        return self.bulletin.with_update() if first or granted else self.bulletin

    def close(self, tally: Tally) -> Reading:
        """Close the current epoch, given all its messages."""
        if tally.epoch != self.bulletin.epoch:
            raise ValueError(f"Epoch {self.bulletin.epoch} is the next to close, not {tally.epoch}.")
        decision = self.decide(tally.active, tally.votes)
        newly_refused = not (decision.is_update or self._refused) and self._plan.trigger.fires(tally.votes)
        self._refused |= newly_refused
        exhausted = self._refused or self._plan.model.is_outrun(decision)
        level = self._tracker.step(
            tally,
            changed=decision.is_update or newly_refused,
            updated=decision.is_update,
            exhausted=exhausted,
        )
        self.bulletin = Bulletin(decision.epoch + 1, decision.updates, decision.last_update)
        if level is None or tally.active == 0:
            return Reading(tally.epoch, decision.is_update, "no-data", None)
        status: Status = "exhausted" if exhausted else "ok"
        return Reading(tally.epoch, decision.is_update, status, level)


def conclude(plan: Plan, tallies: Iterable[Tally], updates: Sequence[int], until: int) -> Iterator[Reading]:
    """Yield a reading for every epoch through `until`; one with no tally had no users.

    `updates` are the epochs that users were told were updates. The votes must bear them out.
    """
    by_epoch = {tally.epoch: tally for tally in tallies}
    center = Center(plan)
    for epoch in range(1, until + 1):
        reading = center.close(by_epoch.get(epoch, Tally(epoch)))
        if reading.updated != (epoch in updates):
            raise RuntimeError(f"The votes of epoch {epoch} contradict what users were told about it.")
        yield reading
