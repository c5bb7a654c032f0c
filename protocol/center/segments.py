"""Estimates one metric in each segment, from that segment's own reports, and names the changes."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from ldpstream.protocol.center.adaptive.breakdowns import segment_tallies
from ldpstream.protocol.center.changes import ChangeFinder
from ldpstream.protocol.center.global_update import evidence_from_reserve
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.center.trackers import Bounded, estimated, tracker_for
from ldpstream.protocol.plan import Plan

_MOST_REMEMBERED = 400


class Segments:
    """A segment's filter starts afresh after an epoch without it. What its changes are measured from is kept."""

    def __init__(self, plan: Plan, dictionary: Sequence[str] | None) -> None:
        self._plan, self._dictionary = plan, dictionary
        self._trackers: dict[str, Bounded] = {}
        self._changes = {"": ChangeFinder()}
        """By segment, the one that was seen longest ago first."""

    def step(self, whole: Reading) -> Reading:
        """Return an epoch's reading with those of its segments, and with any changes."""
        earlier, self._trackers, readings = self._trackers, {}, []
        for name, tally in segment_tallies(self._plan.segments, whole.tally):
            self._trackers[name] = earlier.get(name) or self._tracker()
            blank = Reading(
                tally, whole.decision, "no-data", whole.epsilon_spent, None, segment=name, received=whole.received
            )
            reading = estimated(blank, self._trackers[name], evidence_from_reserve(tally, whole.updated))
            readings.append(self._with_change(reading))
        whole = replace(self._with_change(whole), segments=tuple(readings))
        self._changes = dict(list(self._changes.items())[-_MOST_REMEMBERED:])
        return whole

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {
            "trackers": [[name, tracker.snapshot()] for name, tracker in self._trackers.items()],
            "changes": [[name, list(changes.before.items())] for name, changes in self._changes.items()],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self._changes = {name: ChangeFinder(dict(before)) for name, before in snapshot["changes"]}
        for name, own in snapshot["trackers"]:
            self._trackers[name] = self._tracker()
            self._trackers[name].restore(own)

    def _with_change(self, reading: Reading) -> Reading:
        """A new segment, such as a new version, is compared with how everyone was before it came."""
        changes = self._changes.pop(reading.segment, None) or deepcopy(self._changes[""])
        self._changes[reading.segment] = changes
        return replace(reading, change=changes.step(reading))

    def _tracker(self) -> Bounded:
        tracker = tracker_for(self._plan, self._dictionary, is_segment=True)
        assert isinstance(tracker, Bounded)
        return tracker
