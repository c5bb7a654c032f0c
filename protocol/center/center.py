"""Closes epochs one after another, and makes the published estimate. It sees only tallies."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ldpstream.protocol.accountant import audit, odometer
from ldpstream.protocol.center.bulletins import Bulletins
from ldpstream.protocol.center.filter import Z_95
from ldpstream.protocol.center.mean_filter import MeanFilter
from ldpstream.protocol.center.readings import Level, Reading
from ldpstream.protocol.center.segments import Segments
from ldpstream.protocol.center.trackers import Bounded, estimated, tracker_for
from ldpstream.protocol.messages import Bulletin, Call, Counts, Tally
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.polls import Poll
from ldpstream.protocol.plan import Plan


class Center(Bulletins):
    """Closes epochs one after another, and estimates each."""

    def __init__(self, plan: Plan, dictionary: Sequence[str] | None = None, *, names_changes: bool = False) -> None:
        super().__init__(plan)
        self._tracker = tracker_for(plan, dictionary)
        self._segments = Segments(plan, dictionary) if names_changes else None
        self._spent, self._limit = 0.0, audit(plan).epsilon_spent

    def close(self, tally: Tally, call: Call | None = None, received: float | None = None) -> Reading:
        """Close the current epoch, given its messages and, from devices, their call and the share that came."""
        evidence, decision = self.end_epoch(tally, call)
        poll = self._plan.poll_in(tally.epoch)
        self._spent = (
            self._spent
            if self._spent >= self._limit
            else odometer(self._plan, replace(self.bulletin, epoch=tally.epoch))
        )
        reading = Reading(
            tally,
            replace(decision, last_update=tally.epoch) if call and evidence.changed else decision,
            "no-data",
            self._spent,
            _poll_result(poll, tally.votes) if poll and tally.votes.total else None,
            received=received,
        )
        reading = estimated(reading, self._tracker, evidence)
        return self._segments.step(reading) if self._segments else reading

    def snapshot(self) -> dict[str, Any] | None:
        """Return all that the estimates go by, if that is bounded. Other centers go on by closing every epoch again."""
        is_bounded = isinstance(self._plan.model, AdaptiveModel) or isinstance(self._tracker, MeanFilter)
        if not (is_bounded and isinstance(self._tracker, Bounded)):
            return None
        return {
            "memory": self.memory(),
            "refused": self._refused,
            "whole": self._tracker.snapshot(),
            "segments": self._segments and self._segments.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        assert isinstance(self._tracker, Bounded)
        self.recall(snapshot["memory"])
        self._refused = snapshot["refused"]
        self._tracker.restore(snapshot["whole"])
        if self._segments:
            self._segments.restore(snapshot["segments"])


def centers_for(plan: Plan, dictionaries: Sequence[Sequence[str] | None]) -> list[Center]:
    """Return a center for each metric."""
    pairs = zip(plan.per_metric, dictionaries, strict=True)
    return [Center(own, dictionary, names_changes=bool(plan.metrics)) for own, dictionary in pairs]


def _poll_result(poll: Poll, votes: Counts) -> Level:
    """Return the share of the voters with budget left."""
    no, yes = poll.response.debiased.tolist()
    share = no + (yes - no) * (votes[2] + votes[3]) / votes.total
    error = Z_95 * math.sqrt(-no * yes / votes.total)
    return Level(share, share - error, share + error, share)


def conclude_all(
    centers: Sequence[Center], tallies: Sequence[Tally], decisions: Sequence[Sequence[Bulletin]], until: int
) -> Iterator[Reading]:
    """Close every metric's epochs through `until`."""
    for metric, (center, told) in enumerate(zip(centers, decisions, strict=True)):
        yield from _conclude(center, metric, (tally for tally in tallies if tally.metric == metric), told, until)


def _conclude(
    center: Center, metric: int, tallies: Iterable[Tally], decisions: Sequence[Bulletin], until: int
) -> Iterator[Reading]:
    """Close every epoch through `until`; one with no tally had no users.

    `decisions` are the changes of bulletin that users were told of. The messages must bear them out.
    """
    by_epoch, told = {tally.epoch: tally for tally in tallies}, {decision.epoch: decision for decision in decisions}
    for epoch in range(center.bulletin.epoch, until + 1):
        expected = told.get(epoch, center.bulletin)
        reading = center.close(by_epoch.get(epoch, Tally(epoch, metric=metric)))
        if reading.decision != expected:
            raise RuntimeError(f"The messages of epoch {epoch} contradict what users were told about it.")
        yield reading
