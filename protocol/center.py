"""The center's side: GlobalUpdate and the published estimate. It sees only tallies."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ldpstream.protocol.accountant import audit, odometer
from ldpstream.protocol.belief import FilterModel
from ldpstream.protocol.filtering import Filter
from ldpstream.protocol.holding import Hold, HoldModel
from ldpstream.protocol.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.items import Lexicon
from ldpstream.protocol.leaders import Leaders
from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.oracles import FilteredOracle, HeldOracle
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.randomizers import MeanRandomizer
from ldpstream.protocol.readings import Evidence, Level, Reading


def decide(plan: Plan, bulletin: Bulletin, active: int, votes: Counts) -> Bulletin:
    """GlobalUpdate. The first epoch with any user is always an update."""
    first = bulletin.updates == 0 and active > 0
    granted = bulletin.updates < plan.updates and plan.trigger.fires(votes)
    return bulletin.with_update() if first or granted else bulletin


class Chair:
    """Decides each epoch by its votes. `bulletin` is what users hear before the next vote."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._refused = False
        self.bulletin = Bulletin(epoch=1)

    def decide(self, active: int, votes: Counts) -> Bulletin:
        """Return what users hear after the vote."""
        return decide(self._plan, self.bulletin, active, votes)

    def adjourn(self, tally: Tally) -> tuple[Evidence, bool]:
        """End the current epoch. Return its evidence, and whether it was an update."""
        if tally.epoch != self.bulletin.epoch:
            raise ValueError(f"Epoch {self.bulletin.epoch} is the next to close, not {tally.epoch}.")
        plan, decision = self._plan, self.decide(tally.active, tally.votes)
        newly_refused = not (decision.is_update or self._refused) and plan.trigger.fires(tally.votes)
        self._refused |= newly_refused
        exhausted = self._refused or plan.model.is_outrun(decision)
        self.bulletin = Bulletin(decision.epoch + 1, decision.updates, decision.last_update)
        # A collector hears only from the called, so the crowd is judged by them in every deployment.
        crowd = plan.roles.crowd(decision, tally.votes.total, tally.estimates.total)
        evidence = Evidence(
            crowd if tally.active else 0,
            tally.estimates if plan.roles.wants_truth(decision) else Counts(),
            changed=decision.is_update or newly_refused,
            watched=tally.votes.total >= plan.model.quorum and not exhausted,
            exhausted=exhausted,
        )
        return evidence, decision.is_update


class Center(Chair):
    """Closes epochs one after another, and estimates each."""

    def __init__(self, plan: Plan, dictionary: Sequence[str] | None = None) -> None:
        super().__init__(plan)
        self._tracker = _tracker(plan, dictionary)
        self._spent, self._limit = 0.0, audit(plan).epsilon_spent

    def close(self, tally: Tally) -> Reading:
        """Close the current epoch, given all its messages."""
        evidence, updated = self.adjourn(tally)
        found = self._tracker.step(evidence)
        poll = self._plan.poll_in(tally.epoch)
        self._spent = (
            self._spent
            if self._spent >= self._limit
            else odometer(self._plan, replace(self.bulletin, epoch=tally.epoch))
        )
        reading = Reading(
            tally, updated, "no-data", self._spent, poll.result(tally.votes) if poll and tally.votes.total else None
        )
        if found is None or tally.active == 0:
            return reading
        reading = replace(reading, status="exhausted" if evidence.exhausted else "ok")
        return replace(reading, level=found) if isinstance(found, Level) else replace(reading, leaders=found)


def oracle_for(plan: Plan) -> HeldOracle | FilteredOracle:
    """Return the frequency oracle of a plan, before it has seen anything."""
    match plan.model, plan.estimate:
        case HoldModel() as held, ProjectionRandomizer() as projection:
            return HeldOracle(held, projection)
        case FilterModel() as filtered, HadamardRandomizer() as hadamard:
            return FilteredOracle(filtered, hadamard)
    raise TypeError("This plan is not for frequencies.")


def _tracker(plan: Plan, dictionary: Sequence[str] | None) -> Hold | Filter | Leaders:
    model, randomizer = plan.model, plan.estimate
    if isinstance(randomizer, MeanRandomizer):
        return Hold(model, randomizer) if isinstance(model, HoldModel) else Filter(model, randomizer)
    assert plan.listing is not None
    return Leaders(oracle_for(plan), randomizer, Lexicon(dictionary), plan.listing, plan.epochs)


def conclude(center: Center, tallies: Iterable[Tally], updates: Sequence[int], until: int) -> Iterator[Reading]:
    """Close every epoch through `until`; one with no tally had no users.

    `updates` are the epochs that users were told were updates. The votes must bear them out.
    """
    by_epoch = {tally.epoch: tally for tally in tallies}
    for epoch in range(center.bulletin.epoch, until + 1):
        reading = center.close(by_epoch.get(epoch, Tally(epoch)))
        if reading.updated != (epoch in updates):
            raise RuntimeError(f"The votes of epoch {epoch} contradict what users were told about it.")
        yield reading
