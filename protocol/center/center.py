"""Closes epochs one after another, and makes the published estimate. It sees only tallies."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ldpstream.protocol.accountant import audit, odometer
from ldpstream.protocol.center.adaptive.mean import AdaptiveMean
from ldpstream.protocol.center.adaptive.oracle import AdaptiveOracle
from ldpstream.protocol.center.bulletins import Bulletins
from ldpstream.protocol.center.filter import Z_95
from ldpstream.protocol.center.last_update import LastUpdate
from ldpstream.protocol.center.leaders import Leaders
from ldpstream.protocol.center.mean_filter import MeanFilter
from ldpstream.protocol.center.oracles import FilteredOracle, LastUpdateOracle
from ldpstream.protocol.center.readings import Level, Reading
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel
from ldpstream.protocol.parts.polls import Poll
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan


class Center(Bulletins):
    """Closes epochs one after another, and estimates each."""

    def __init__(self, plan: Plan, dictionary: Sequence[str] | None = None) -> None:
        super().__init__(plan)
        self._tracker = _tracker(plan, dictionary)
        self._spent, self._limit = 0.0, audit(plan).epsilon_spent

    def close(self, tally: Tally) -> Reading:
        """Close the current epoch, given all its messages."""
        evidence, decision = self.end_epoch(tally)
        found = self._tracker.step(evidence)
        poll = self._plan.poll_in(tally.epoch)
        self._spent = (
            self._spent
            if self._spent >= self._limit
            else odometer(self._plan, replace(self.bulletin, epoch=tally.epoch))
        )
        reading = Reading(
            tally,
            decision,
            "no-data",
            self._spent,
            _poll_result(poll, tally.votes) if poll and tally.votes.total else None,
        )
        if found is None or tally.active == 0:
            return reading
        reading = replace(reading, status="exhausted" if evidence.exhausted else "ok")
        return replace(reading, level=found) if isinstance(found, Level) else replace(reading, leaders=found)

    def snapshot(self) -> dict[str, Any] | None:
        """Return all that the estimates go by, if that is bounded. Other centers go on by closing every epoch again."""
        if isinstance(self._plan.model, AdaptiveModel) and isinstance(self._tracker, AdaptiveMean | Leaders):
            return self._tracker.snapshot()
        return None

    def restore(self, memory: dict[str, Any], snapshot: dict[str, Any]) -> None:
        """Go on from what `memory` and `snapshot` returned."""
        assert isinstance(self._tracker, AdaptiveMean | Leaders)
        self.recall(memory)
        self._tracker.restore(snapshot)


def _poll_result(poll: Poll, votes: Counts) -> Level:
    """Return the share of the voters with budget left."""
    no, yes = poll.response.debiased.tolist()
    share = no + (yes - no) * (votes[2] + votes[3]) / votes.total
    error = Z_95 * math.sqrt(-no * yes / votes.total)
    return Level(share, share - error, share + error, share)


def oracle_for(plan: Plan) -> LastUpdateOracle | FilteredOracle | AdaptiveOracle:
    """Return the frequency oracle of a plan, before it has seen anything."""
    match plan.model, plan.estimate:
        case LastUpdateModel() as held, ProjectionRandomizer() as projection:
            return LastUpdateOracle(held, projection)
        case FilterModel() as filtered, HadamardRandomizer() as hadamard:
            return FilteredOracle(filtered, hadamard)
        case AdaptiveModel() as adaptive, HadamardRandomizer() as hadamard:
            return AdaptiveOracle(adaptive, hadamard)
    raise TypeError("This plan is not for frequencies.")


def _tracker(plan: Plan, dictionary: Sequence[str] | None) -> LastUpdate | MeanFilter | AdaptiveMean | Leaders:
    model, randomizer = plan.model, plan.estimate
    if isinstance(randomizer, MeanRandomizer):
        if isinstance(model, AdaptiveModel):
            return AdaptiveMean(model, randomizer)
        return LastUpdate(model, randomizer) if isinstance(model, LastUpdateModel) else MeanFilter(model, randomizer)
    assert plan.listing is not None
    return Leaders(oracle_for(plan), randomizer, ItemEncoder(dictionary), plan.listing, plan.horizon)


def conclude(center: Center, tallies: Iterable[Tally], decisions: Sequence[Bulletin], until: int) -> Iterator[Reading]:
    """Close every epoch through `until`; one with no tally had no users.

    `decisions` are the changes of bulletin that users were told of. The messages must bear them out.
    """
    by_epoch, told = {tally.epoch: tally for tally in tallies}, {decision.epoch: decision for decision in decisions}
    for epoch in range(center.bulletin.epoch, until + 1):
        expected = told.get(epoch, center.bulletin)
        reading = center.close(by_epoch.get(epoch, Tally(epoch)))
        if reading.decision != expected:
            raise RuntimeError(f"The messages of epoch {epoch} contradict what users were told about it.")
        yield reading
