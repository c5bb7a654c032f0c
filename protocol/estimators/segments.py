"""Estimates one metric in each segment, from its own answers, and finds the changes in each and in everyone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ldpstream.protocol.estimators.changes import Block, ChangeFinder
from ldpstream.protocol.estimators.interface import Estimator, HasEstimator
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.messages import STRATA, Bulletin, Counts, Tally, TurnSums
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Reading
from ldpstream.protocol.segments import FEWEST_USERS, MOST_VALUES, OTHER_SEGMENT, SegmentColumn, segment_key

_MOST_REMEMBERED = 400
"""Past answers are kept for this many segments, so that a column of ever new values cannot make the state grow."""
_GROWTH_OF_A_NEW_SEGMENT = 2
"""A segment may have been there all along, and too small to be published. So it counts as new only once it has this
many times the share of the users that could have been hidden."""
_USUAL_FOCUSES = 6
"""The m of `_planned_share`. Smaller, and the first focus in a horizon is quicker to show a change, but the 20th
slower."""


@dataclass
class _Past:
    """What is remembered of a segment in order to find its changes."""

    finder: ChangeFinder
    everyone_before: ChangeFinder
    """Holds everyone's answers from before the segment came, until it is seen to be new and is compared with them."""
    share_if_new: float


class SegmentEstimators:
    """A segment's estimator starts afresh after an epoch that has users, but none of its own. Its answers are kept.

    Half of `false_changes`, the chance of listing a false change in a horizon, is everyone's if there are segments. In
    each epoch, the segments that are published divide the other half.

    A focus names a few comparisons beforehand, so those can be made with far less evidence. Where there is one, they
    get half of the segments' part (`_planned_share`).
    """

    def __init__(self, plan: Plan, statistic: HasEstimator, false_changes: float) -> None:
        self._plan, self._statistic = plan, statistic
        self._false_changes = false_changes
        self._estimators: dict[str, Estimator] = {}
        self._everyone = ChangeFinder(plan.horizon)
        self._pasts: dict[str, _Past] = {}
        """By segment, the one that was seen longest ago first."""
        self._last_active = 0
        self._focused: list[tuple[int, str]] = []
        """The first epoch and the segment of each focus that began lately."""

    def step(self, whole: Reading, evidence: Evidence, series: Series) -> Reading:
        """Return everyone's reading of an epoch with those of its segments, and with any changes."""
        if not whole.tally.active:
            for estimator in self._estimators.values():
                estimator.step(evidence)
            return whole
        earlier, self._estimators, readings = self._estimators, {}, []
        plan = self._plan.at(whole.epoch)
        segments, amended = list(_segment_tallies(plan.segments, whole.tally)), self._amended_columns(plan)
        for column in amended:  # it now holds other users
            self._pasts.pop(f"{column}={OTHER_SEGMENT}", None)
        for_everyone = self._metrics_share(whole.epoch) / 2 if plan.segments else self._metrics_share(whole.epoch)
        for_segments = for_everyone / 2 if plan.focus_at(whole.epoch) else for_everyone
        for name, tally, most_hidden in segments:
            estimator = self._estimators[name] = earlier.get(name) or self._new_estimator()
            own = Evidence.from_reserve(tally, whole.updated)
            blank = Reading(tally, whole.bulletin, whole.updated, whole.epsilon_spent, received=whole.received)
            reading = blank.with_result(estimator.step(own), own)
            may_be_new = name.partition("=")[0] not in amended
            finder = self._finder(name, tally.active / whole.tally.active, most_hidden, may_be_new=may_be_new)
            finder.horizon, planned = plan.horizon, for_segments * self._planned_share(name, whole.bulletin)
            change = finder.step(whole.epoch, own.sample, estimator.series, for_segments / len(segments), planned)
            readings.append(replace(reading, segment=name, change=change))
        self._pasts, self._last_active = dict(list(self._pasts.items())[-_MOST_REMEMBERED:]), whole.tally.active
        self._everyone.horizon = plan.horizon
        change = self._everyone.step(whole.epoch, evidence.sample, series, for_everyone)
        return replace(whole, change=change, segments=tuple(readings))

    def recent_answers(self, segment: str) -> list[Block]:
        """Return the own answers of a segment of the last epoch, or of everyone, since its last change."""
        finder = self._pasts[segment].finder if segment else self._everyone
        return [block for block in finder.blocks if block.epochs]

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {
            "trackers": [[name, estimator.snapshot()] for name, estimator in self._estimators.items()],
            "everyone": self._everyone.snapshot(),
            "pasts": [
                [name, past.finder.snapshot(), past.everyone_before.snapshot(), past.share_if_new]
                for name, past in self._pasts.items()
            ],
            "last_active": self._last_active,
            "focused": list(self._focused),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Forget all else, and go on from a snapshot."""
        finder = partial(ChangeFinder.restored, self._plan.horizon)
        self._everyone, self._last_active = finder(snapshot["everyone"]), snapshot["last_active"]
        self._focused = [(first, name) for first, name in snapshot["focused"]]
        self._pasts = {
            name: _Past(finder(own), finder(before), share) for name, own, before, share in snapshot["pasts"]
        }
        self._estimators = {name: self._new_estimator() for name, _ in snapshot["trackers"]}
        for name, own in snapshot["trackers"]:
            self._estimators[name].restore(own)

    def _metrics_share(self, epoch: int) -> float:
        """Return the metric's chance of a false change, among the metrics that are in force in an epoch."""
        if (edition := self._plan.edition_at(epoch)) is None:
            return self._false_changes
        return self._false_changes * len(self._plan.editions[0].deal.shares) / len(edition.deal.shares)

    def _amended_columns(self, plan: Plan) -> list[str]:
        """Return the columns that were added or given other values since the last answer. None of those is new."""
        earlier = self._plan.at(self._everyone.blocks[-1].last) if self._everyone.blocks else plan
        return [column.name for column in plan.segments if column not in earlier.segments]

    def _planned_share(self, name: str, bulletin: Bulletin) -> float:
        """Return what a segment gets, in this epoch, of the chance of a false change that is kept for focuses.

        One that follows j others within a horizon gets m / ((m + j)(m + j + 1)), which add up to less than 1 however
        many there are. Its k-th epoch gets a part in proportion to k, since the later ones have more answers.
        """
        column, _, value = name.partition("=")
        boosts = bulletin.schedule.boosts if bulletin.schedule else ()
        if not (boost := next((b for b in boosts if (b.column, b.key) == (column, str(segment_key(value)))), None)):
            return 0.0
        first, horizon = bulletin.epoch - boost.step + 1, self._plan.at(bulletin.epoch).horizon
        if (first, name) not in self._focused:
            self._focused = [*(each for each in self._focused if each[0] > first - 2 * horizon), (first, name)]
        earlier = sum(since > first - horizon for since, _ in self._focused[: self._focused.index((first, name))])
        of_focus = _USUAL_FOCUSES / ((_USUAL_FOCUSES + earlier) * (_USUAL_FOCUSES + earlier + 1))
        return of_focus * 2 * boost.step / (boost.steps * (boost.steps + 1))

    def _finder(self, name: str, share: float, most_hidden: int, *, may_be_new: bool) -> ChangeFinder:
        """Return a segment's finder. A new segment, such as a new version, is compared with everyone before it came."""
        horizon, everyone = self._plan.horizon, self._everyone.blocks
        if name not in self._pasts:
            before = ChangeFinder(horizon, [Block.joined(everyone, epochs=0)] if everyone and may_be_new else [])
            share_if_new = _GROWTH_OF_A_NEW_SEGMENT * most_hidden / max(1, self._last_active)
            self._pasts[name] = _Past(ChangeFinder(horizon), before, share_if_new)
        past = self._pasts[name] = self._pasts.pop(name)
        if share >= past.share_if_new:
            past.finder.blocks[:0], past.everyone_before.blocks = past.everyone_before.blocks, []
        return past.finder

    def _new_estimator(self) -> Estimator:
        return self._statistic.estimator(self._plan, is_segment=True)


def _segment_tallies(columns: Sequence[SegmentColumn], tally: Tally) -> Iterator[tuple[str, Tally, int]]:
    """Yield each segment that has users, as `column=value`, with its own tally, given the published breakdowns.

    With each comes the most users that a value of its column can have, and still not be published.
    """
    for column, published in zip(columns, tally.breakdowns, strict=False):
        is_full = column.values is None and len(published.names) > MOST_VALUES
        most_hidden = max(FEWEST_USERS, int(published.strata.totals()[1].min()) if is_full else 0)
        for key, name in published.names.items():
            counted = published.strata, published.votes, published.answers
            strata, votes, answers = (Counts(*counts.of_segment(key)) for counts in counted)
            if strata.total:
                own = Tally(
                    tally.epoch, strata.total, votes, answers, TurnSums(strata=strata.dense(STRATA)), tally.metric
                )
                yield f"{column.name}={name}", own, most_hidden
