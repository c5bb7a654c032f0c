"""Estimates one metric in each segment, from that segment's own reports, and names the changes."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from ldpstream.protocol.center.adaptive.breakdowns import segment_tallies
from ldpstream.protocol.center.changes import ChangeFinder
from ldpstream.protocol.center.global_update import evidence_from_reserve
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.center.trackers import Bounded, estimated, tracker_for
from ldpstream.protocol.plan import Plan


@dataclass
class _Segment:
    tracker: Bounded
    changes: ChangeFinder


class Segments:
    """A segment that an epoch does not have is forgotten, and starts afresh if it comes back."""

    def __init__(self, plan: Plan, dictionary: Sequence[str] | None) -> None:
        self._plan, self._dictionary = plan, dictionary
        self._changes = ChangeFinder()
        self._segments: dict[str, _Segment] = {}

    def step(self, whole: Reading) -> Reading:
        """Return an epoch's reading with those of its segments, and with any changes."""
        earlier, self._segments, readings = self._segments, {}, []
        for name, tally in segment_tallies(self._plan.segments, whole.tally):
            # A new segment, such as a new version, is compared with how everyone was before it came.
            segment = earlier.get(name) or _Segment(self._tracker(), deepcopy(self._changes))
            blank = Reading(tally, whole.decision, "no-data", whole.epsilon_spent, None, segment=name)
            reading = estimated(blank, segment.tracker, evidence_from_reserve(tally, whole.updated))
            readings.append(replace(reading, change=segment.changes.step(reading)))
            self._segments[name] = segment
        return replace(whole, change=self._changes.step(whole), segments=tuple(readings))

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        segments = [
            [name, each.tracker.snapshot(), list(each.changes.before.items())] for name, each in self._segments.items()
        ]
        return {"changes": list(self._changes.before.items()), "segments": segments}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self._changes = ChangeFinder(dict(snapshot["changes"]))
        for name, own, before in snapshot["segments"]:
            self._segments[name] = _Segment(self._tracker(), ChangeFinder(dict(before)))
            self._segments[name].tracker.restore(own)

    def _tracker(self) -> Bounded:
        tracker = tracker_for(self._plan, self._dictionary, is_segment=True)
        assert isinstance(tracker, Bounded)
        return tracker
