"""Aims one metric's answers at the segments that a focus names, such as a new release or the arms of an experiment.

In each epoch of a focus, a segment is due an even part of the answers that it still lacks. Its *boost* is the hazard
that gives so many: that part over the number of its active users who have not been called. A user takes the larger of
the boost and its usual hazard, so a segment that gets enough answers anyway costs nothing more. Two limits apply:

- A segment's active users keep at least half of the chance of not being called that they had when the focus began.
- Focuses on new values never end, so they are paid from an allowance that the other answers fill.

All of it goes by who is active and in which segment, which is public.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ldpstream.protocol.messages import RESERVE_UNITS, Boost, Bulletin, Schedule, Tally
from ldpstream.protocol.parts.editions import Focus
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule import tuning
from ldpstream.protocol.segments import FEWEST_USERS, OTHER_SEGMENT, Breakdown, SegmentColumn, segment_key

_MOST_REMEMBERED = 400
"""Values of one column, and segments that have had a focus, so that ever new values cannot make the state grow."""
_STILL_NEW = 4
"""For so many epochs after it was first seen, a value can still come under a focus on new ones."""
_ROUNDED_DOWN = 0.96
"""On average, this much of a chance is left once it is rounded down to a stratum's."""


class _Size(NamedTuple):
    """A segment's active users, and how many of them are expected not to have been called."""

    users: int
    uncalled: float


@dataclass
class _Progress:
    """How far one focus has got in one segment."""

    since: int
    uncalled_at_first: float
    """The share of its active users who had not been called then."""
    answers: int = 0


@dataclass
class _Record:
    seen: dict[str, list[int]] = field(default_factory=dict)
    """By column, the keys of the values that are not new, the one seen last first."""
    first_seen: dict[str, int] = field(default_factory=dict)
    """By key, the epoch in which each value that has just been new was first seen."""
    progress: dict[str, _Progress] = field(default_factory=dict)
    """By the focus's place and the segment's key, with a slash between them."""
    allowance: float = 0.0
    """How many answers the focuses on new values may still take."""


class Focusing:
    """Sets one metric's boosts, and learns from each epoch how far each focus has got."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._record = plan, _Record()

    def boosts_for(self, epoch: int, turnout: Tally, standing: Schedule) -> tuple[Boost, ...]:
        """Return an epoch's boosts, given the standing schedule and the tally of that epoch's votes.

        Devices vote too late for that, so they give the tally of an earlier epoch.
        """
        allowance, boosts = max(0.0, self._record.allowance), []
        for place, focus, key, size in self._segments(epoch, turnout):
            progress = self._record.progress.get(f"{place}/{key}") or _Progress(epoch, size.uncalled / size.users)
            step, uncalled = epoch - progress.since + 1, size.uncalled
            if turnout.epoch < epoch:  # its count was made before the users whom the standing boost called
                uncalled *= 1 - _hazard_of(standing, focus.column, key) / standing.usual_gap
            if step > focus.epochs or uncalled <= 0:
                continue
            lacking = max(0, focus.answers - progress.answers)
            if focus.only_new:
                lacking = min(lacking, int(allowance))
                allowance -= lacking
            wanted = lacking / (focus.epochs - step + 1) / (_ROUNDED_DOWN * uncalled)
            kept = (1 - tuning.MOST_OF_A_SEGMENT) * progress.uncalled_at_first * size.users
            hazard = max(0.0, min(wanted, 1 - kept / uncalled, tuning.MOST_OF_A_SEGMENT))
            boosts.append(Boost(focus.column, str(key), float(f"{hazard:.3g}"), place, step, focus.epochs))
        return tuple(boosts)

    def learn(self, bulletin: Bulletin, tally: Tally) -> None:
        """Take in an epoch, given the bulletin that its users followed."""
        record, epoch, spent_on_new = self._record, bulletin.epoch, 0.0
        columns, focuses = self._columns(tally), self._plan.focus_at(epoch)
        for boost in bulletin.schedule.boosts if bulletin.schedule else ():
            breakdown = columns[boost.column][1] if boost.column in columns else Breakdown()
            size = _sizes(breakdown).get(int(boost.key), _Size(0, 0.0))
            first = _Progress(epoch - boost.step + 1, size.uncalled / size.users if size.users else 1.0)
            progress = record.progress.setdefault(f"{boost.focus}/{boost.key}", first)
            answers = int(breakdown.answers.of_segment(int(boost.key))[1].sum())
            if boost.focus in focuses and focuses[boost.focus].only_new:
                spent_on_new += min(answers, focuses[boost.focus].answers)  # any more are a burst's
            progress.answers += answers
        record.progress = dict(list(record.progress.items())[-_MOST_REMEMBERED:])
        record.allowance += (tuning.MOST_FOR_NEW_VALUES * tally.answers.total - spent_on_new) / (
            1 - tuning.MOST_FOR_NEW_VALUES
        )
        for name, (_, breakdown) in columns.items():
            # What a column has in its first epoch was there before, however small.
            keys, users = breakdown.strata.totals()
            order = np.argsort(users, kind="stable")
            present = keys[order[users[order] >= FEWEST_USERS] if name in record.seen else order].tolist()
            seen = record.seen.get(name, present)
            record.first_seen |= dict.fromkeys(map(str, sorted({*present} - {*seen})), epoch)
            record.seen[name] = list(dict.fromkeys([*present[::-1], *seen]))[:_MOST_REMEMBERED]
        record.first_seen = {key: first for key, first in record.first_seen.items() if first > epoch - _STILL_NEW}

    def snapshot(self) -> dict[str, Any]:
        """Return all that has been learned."""
        return asdict(self._record)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        progress = {name: _Progress(**each) for name, each in snapshot["progress"].items()}
        self._record = _Record(dict(snapshot["seen"]), dict(snapshot["first_seen"]), progress, snapshot["allowance"])

    def _columns(self, tally: Tally) -> dict[str, tuple[SegmentColumn, Breakdown]]:
        pairs = zip(self._plan.at(tally.epoch).segments, tally.breakdowns, strict=False)
        return {column.name: (column, breakdown) for column, breakdown in pairs}

    def _segments(self, epoch: int, turnout: Tally) -> Iterator[tuple[int, Focus, int, _Size]]:
        """Yield each focus, after its place, with each segment that has users and is under it or now comes under it."""
        focuses = self._plan.focus_at(epoch)
        columns = self._columns(turnout) if focuses else {}
        for place, focus in ((place, focus) for place, focus in focuses.items() if focus.column in columns):
            column, breakdown = columns[focus.column]
            largest = sorted(_sizes(breakdown).items(), key=lambda pair: -pair[1].users)[:_MOST_REMEMBERED]
            for key, size in largest:
                has_begun = f"{place}/{key}" in self._record.progress
                if has_begun or self._begins(epoch, focus, column, key, size.users):
                    yield place, focus, key, size

    def _begins(self, epoch: int, focus: Focus, column: SegmentColumn, key: int, users: int) -> bool:
        """Return whether a focus begins in a segment. One that the study does not list must be fit to be published."""
        if key == segment_key(OTHER_SEGMENT) or (users < FEWEST_USERS and (column.values is None or focus.only_new)):
            return False
        if focus.only_new:
            # A device's turn comes after its epoch's boosts are set, so a value may be seen some epochs before it has
            # any.
            is_unseen = key not in self._record.seen.get(column.name, [key])
            return is_unseen or self._record.first_seen.get(str(key), 0) >= max(focus.first, epoch - _STILL_NEW)
        if focus.value is not None:
            return key == segment_key(focus.value)
        return column.values is not None or epoch < focus.first + focus.epochs


def _sizes(breakdown: Breakdown) -> dict[int, _Size]:
    keys, (users, uncalled) = breakdown.reserve.keys[::2].tolist(), breakdown.reserve.times.reshape(-1, 2).T.tolist()
    return {key: _Size(count, units / RESERVE_UNITS) for key, count, units in zip(keys, users, uncalled, strict=True)}


def _hazard_of(schedule: Schedule, column: str, key: int) -> float:
    return max((each.hazard for each in schedule.boosts if (each.column, each.key) == (column, str(key))), default=0.0)
