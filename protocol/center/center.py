"""Closes epochs one after another, and makes the published estimate. It sees only tallies."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ldpstream.protocol.accountant import audit, odometer
from ldpstream.protocol.center.filter import Z_95
from ldpstream.protocol.center.global_update import GlobalUpdate
from ldpstream.protocol.center.last_update import LastUpdate
from ldpstream.protocol.center.leaders import Leaders
from ldpstream.protocol.center.mean_filter import MeanFilter
from ldpstream.protocol.center.oracles import FilteredOracle, LastUpdateOracle
from ldpstream.protocol.center.readings import Level, Reading
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.messages import Counts, Tally
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import FilterModel, LastUpdateModel
from ldpstream.protocol.parts.polls import Poll
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan


class Center(GlobalUpdate):
    """Closes epochs one after another, and estimates each."""

    def __init__(self, plan: Plan, dictionary: Sequence[str] | None = None) -> None:
        super().__init__(plan)
        self._tracker = _tracker(plan, dictionary)
        self._spent, self._limit = 0.0, audit(plan).epsilon_spent

    def close(self, tally: Tally) -> Reading:
        """Close the current epoch, given all its messages."""
        evidence, updated = self.end_epoch(tally)
        found = self._tracker.step(evidence)
        poll = self._plan.poll_in(tally.epoch)
        self._spent = (
            self._spent
            if self._spent >= self._limit
            else odometer(self._plan, replace(self.bulletin, epoch=tally.epoch))
        )
        reading = Reading(
            tally,
            updated,
            "no-data",
            self._spent,
            _poll_result(poll, tally.votes) if poll and tally.votes.total else None,
        )
        if found is None or tally.active == 0:
            return reading
        reading = replace(reading, status="exhausted" if evidence.exhausted else "ok")
        return replace(reading, level=found) if isinstance(found, Level) else replace(reading, leaders=found)


def _poll_result(poll: Poll, votes: Counts) -> Level:
    """Return the share of the voters with budget left."""
    no, yes = poll.response.debiased.tolist()
    share = no + (yes - no) * (votes[2] + votes[3]) / votes.total
    error = Z_95 * math.sqrt(-no * yes / votes.total)
    return Level(share, share - error, share + error, share)


def oracle_for(plan: Plan) -> LastUpdateOracle | FilteredOracle:
    """Return the frequency oracle of a plan, before it has seen anything."""
    match plan.model, plan.estimate:
        case LastUpdateModel() as held, ProjectionRandomizer() as projection:
            return LastUpdateOracle(held, projection)
        case FilterModel() as filtered, HadamardRandomizer() as hadamard:
            return FilteredOracle(filtered, hadamard)
    raise TypeError("This plan is not for frequencies.")


def _tracker(plan: Plan, dictionary: Sequence[str] | None) -> LastUpdate | MeanFilter | Leaders:
    model, randomizer = plan.model, plan.estimate
    if isinstance(randomizer, MeanRandomizer):
        return LastUpdate(model, randomizer) if isinstance(model, LastUpdateModel) else MeanFilter(model, randomizer)
    assert plan.listing is not None
    return Leaders(oracle_for(plan), randomizer, ItemEncoder(dictionary), plan.listing, plan.epochs)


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
