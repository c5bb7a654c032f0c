"""Estimates one metric in each segment, from its own answers, and finds the changes in each and in everyone."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from ldpstream.protocol.estimators.changes import Baseline, ChangeFinder
from ldpstream.protocol.estimators.interface import Estimator, HasEstimator
from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.messages import STRATA, Counts, Tally, TurnSums
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Reading
from ldpstream.protocol.segments import SegmentColumn

_EVERYONE = ""
_MOST_REMEMBERED = 400
"""Baselines are kept for this many segments, so that a column of ever new values cannot make the state grow."""


class SegmentEstimators:
    """A segment's estimator starts afresh after an epoch without it. The baselines of its changes are kept."""

    def __init__(self, plan: Plan, statistic: HasEstimator) -> None:
        self._plan, self._statistic = plan, statistic
        self._estimators: dict[str, Estimator] = {}
        self._changes = {_EVERYONE: ChangeFinder()}
        """By segment, the one that was seen longest ago first."""

    def step(self, whole: Reading) -> Reading:
        """Return everyone's reading of an epoch with those of its segments, and with any changes."""
        earlier, self._estimators, readings = self._estimators, {}, []
        for name, tally in _segment_tallies(self._plan.segments, whole.tally):
            estimator = self._estimators[name] = earlier.get(name) or self._new_estimator()
            blank = Reading(tally, whole.bulletin, whole.updated, whole.epsilon_spent, received=whole.received)
            reading = blank.with_result(estimator.step(Evidence.from_reserve(tally, whole.updated)))
            readings.append(self._with_change(replace(reading, segment=name)))
        whole = replace(self._with_change(whole), segments=tuple(readings))
        self._changes = dict(list(self._changes.items())[-_MOST_REMEMBERED:])
        return whole

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {
            "trackers": [[name, estimator.snapshot()] for name, estimator in self._estimators.items()],
            "changes": [[name, list(finder.baselines.items())] for name, finder in self._changes.items()],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Forget all else, and go on from a snapshot."""
        self._changes = {
            name: ChangeFinder({what: Baseline(*baseline) for what, baseline in baselines})
            for name, baselines in snapshot["changes"]
        }
        self._estimators = {name: self._new_estimator() for name, _ in snapshot["trackers"]}
        for name, own in snapshot["trackers"]:
            self._estimators[name].restore(own)

    def _with_change(self, reading: Reading) -> Reading:
        """A new segment, such as a new version, is compared with how everyone was before it came."""
        finder = self._changes.pop(reading.segment, None) or deepcopy(self._changes[_EVERYONE])
        self._changes[reading.segment] = finder
        return replace(reading, change=finder.step(reading.result))

    def _new_estimator(self) -> Estimator:
        return self._statistic.estimator(self._plan, is_segment=True)


def _segment_tallies(columns: Sequence[SegmentColumn], tally: Tally) -> Iterator[tuple[str, Tally]]:
    """Yield each segment that has users, as `column=value`, with its own tally, given the published breakdowns."""
    for column, published in zip(columns, tally.breakdowns, strict=False):
        for key, name in published.names.items():
            counted = published.strata, published.votes, published.answers
            strata, votes, answers = (Counts(*counts.of_segment(key)) for counts in counted)
            if strata.total:
                turns = TurnSums(strata=strata.dense(STRATA))
                yield f"{column.name}={name}", Tally(tally.epoch, strata.total, votes, answers, turns, tally.metric)
