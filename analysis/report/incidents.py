"""Joins the listed changes into incidents, and says of each what changed, where, since when, and whether it lasts.

One bad release is listed many times: for everyone, for its version and its platform, in several metrics, and on
several days as the evidence comes in. Changes that come close together are therefore taken for one incident, and a
change that undoes one of them for its recovery. That is a reading of the list, and claims no change of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from scipy.special import ndtri

from ldpstream.analysis.report.changes import Change
from ldpstream.analysis.report.metrics import MetricSection
from ldpstream.analysis.results.answers import MetricAnswers, Period
from ldpstream.analysis.results.comparisons import all_figures, clarity, differences
from ldpstream.protocol.results import Z_95
from ldpstream.protocol.statistics.statistic import Figure

_CLOSE_TOGETHER = 3
"""Changes within this many epochs of each other are one incident."""
_LATEST_LISTING, _BASELINE = 14, 28
"""A change is taken to be listed within so many epochs, and is measured against up to so many before it."""
_SPREADING, _SHRUNK = 1.5, 0.25
"""A segment is spreading if its share of users has grown by the first factor, and gone at the second of its peak."""
_MOST_MEASURED, _MOST_CAUSES = 20, 5
"""Only the latest incidents are measured, and only in the segments that moved most, since each takes time."""


class Step(NamedTuple):
    """A listed change, with its metric."""

    metric: MetricSection
    change: Change


@dataclass(frozen=True)
class Effect:
    """What an incident did to one metric, in the segment that it is put down to, or to everyone."""

    metric: MetricSection
    change: Change
    """Its epoch is when it began, and its values are pooled, if `difference` is known."""
    difference: Figure | None = None
    state: Literal["lasts", "unclear", "recovered", "gone"] = "unclear"
    ended: int = 0
    """When it recovered, or when its segment was gone."""
    others: tuple[Change, ...] = ()
    """The other items that clearly moved with it, the largest first."""


@dataclass
class Incident:
    """Some changes that are taken to have one cause."""

    onsets: list[Step]
    recoveries: list[Step] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)

    @property
    def since(self) -> int:
        """The epoch in which it began."""
        return min(effect.change.epoch for effect in self.effects)

    @property
    def steps(self) -> list[Step]:
        """All its listed changes, in order."""
        return sorted([*self.onsets, *self.recoveries], key=lambda step: step.change.epoch)

    def of(self, metric: MetricSection) -> tuple[list[Change], list[Change]]:
        """Return one metric's onsets and recoveries."""
        onsets, recoveries = ([s.change for s in each if s.metric is metric] for each in (self.onsets, self.recoveries))
        return onsets, recoveries

    def is_undone_by(self, step: Step) -> bool:
        """Return whether a change takes one of its own more than half way back, or comes with one that does."""
        (onsets, recoveries), change = self.of(step.metric), step.change
        opposite = [each for each in onsets if each.size * change.size < 0 and _are_alike(step, each)]
        if opposite and recoveries and change.epoch - recoveries[-1].epoch <= _CLOSE_TOGETHER:
            return True
        return change.segment not in {each.segment for each in recoveries} and any(
            each.segment in ("", change.segment) or not change.segment
            for each in opposite
            if change.what != each.what or (change.after - each.after + each.size / 2) * each.size < 0
        )

    def goes_on_with(self, step: Step) -> bool:
        """Return whether a change comes just after its own, is one of them listed again, or follows from a spread."""
        (onsets, recoveries), change = self.of(step.metric), step.change
        if recoveries:
            return False
        spreading = (
            each.size * change.size > 0
            and step.metric.share_of(each.segment, change.epoch)
            > _SPREADING * step.metric.share_of(each.segment, each.epoch)
            for each in onsets
            if each.segment.partition("=")[0] != change.segment.partition("=")[0]
        )
        if change.segment not in {each.segment for each in onsets} and any(
            _is_same_change(step, each) for each in onsets
        ):
            return True
        return change.epoch - self.onsets[-1].change.epoch <= _CLOSE_TOGETHER or any(spreading)


def incidents_of(metrics: Sequence[MetricSection], closed: int) -> list[Incident]:
    """Return the incidents, the newest first."""
    found: list[Incident] = []
    for step in sorted((Step(m, each) for m in metrics for each in m.changes), key=lambda step: step.change.epoch):
        latest = found[:-_MOST_MEASURED:-1]
        if undone := next((each for each in latest if each.is_undone_by(step)), None):
            undone.recoveries.append(step)
        elif same := next((each for each in latest if each.goes_on_with(step)), None):
            same.onsets.append(step)
        else:
            found.append(Incident([step]))
    for metric in metrics:
        own = [each for each in found if each.of(metric)[0]]
        for place, incident in enumerate(own):
            onsets, recoveries = incident.of(metric)
            earlier = [step.change.epoch for step in own[place - 1].steps if step.metric is metric] if place else []
            first = max([onsets[0].epoch - _BASELINE, *(each for each in earlier if each < onsets[0].epoch)])
            stop = own[place + 1].of(metric)[0][0].epoch if place + 1 < len(own) else closed + 1
            measure = _Measure(metric, first, min(stop, closed + 1), closed)
            incident.effects.append(measure.effect(onsets, recoveries, is_measured=place >= len(own) - _MOST_MEASURED))
    return found[::-1]


def _is_same_change(step: Step, earlier: Change) -> bool:
    """Return whether a change is an earlier one as it shows, perhaps days later, in everyone or in a segment.

    A segment's change must account for half of everyone's. One that follows everyone's must start from before that.
    """
    change = step.change
    if (
        change.epoch - earlier.epoch > _LATEST_LISTING
        or earlier.size * change.size <= 0
        or not _are_alike(step, earlier)
    ):
        return False
    if not change.segment:
        return abs(earlier.size) * step.metric.share_of(earlier.segment, change.epoch) >= abs(change.size) / 2
    return not earlier.segment and ((change.before or 0) - earlier.after + earlier.size / 2) * earlier.size < 0


def _are_alike(step: Step, other: Change) -> bool:
    """The shares above any two edges of a distribution move together."""
    return step.metric.has_bins or step.change.what == other.what


@dataclass(frozen=True)
class _Measure:
    """Measures an incident in one metric, by the answers from the epoch `first` and before `stop`."""

    metric: MetricSection
    first: int
    stop: int
    closed: int

    @property
    def _answers(self) -> MetricAnswers:
        return self.metric.answers

    def effect(self, onsets: list[Change], recoveries: list[Change], *, is_measured: bool) -> Effect:
        """Return the effect in the segment that moved most, if that is clearly more than everyone did."""
        largest = sorted(onsets, key=lambda each: -abs(each.size))
        for_everyone = next((each for each in onsets if not each.segment), None)
        plain = Effect(self.metric, for_everyone or largest[0])
        if not is_measured:
            return self._with_state(plain, recoveries)
        own = self
        if recoveries and (back := replace(self, first=onsets[-1].epoch)._start_of(recoveries[0])):
            own = replace(self, stop=min(self.stop, back))
        in_segments = [e for each in largest[:_MOST_CAUSES] if each.segment and (e := own._measured(each))]
        everyone = own._measured(for_everyone) if for_everyone else None
        causes = [each for each in in_segments if own._stands_out(each)] or ([] if everyone else in_segments)
        chosen = max(causes, key=lambda each: abs(each.change.size), default=everyone or plain)
        return self._with_state(chosen, recoveries)

    def _stands_out(self, effect: Effect) -> bool:
        change, own = effect.change, effect.difference
        if change.is_new or not (own and (sides := self._sides("", change.epoch, self.stop))):
            return True
        everyone = differences(self._answers, *sides, Z_95)[change.what].estimate
        return own.low > everyone if change.size > 0 else own.high < everyone

    def _measured(self, change: Change) -> Effect | None:
        if not ((since := self._start_of(change)) and (sides := self._sides(change.segment, since, self.stop))):
            return None
        after, before = (all_figures(self._answers, side) for side in sides)

        def pooled(what: str) -> Change:
            margin, is_new = (before[what].high - before[what].low) / 2, sides[1].segment != change.segment
            return Change(since, change.segment, what, before[what].estimate, after[what].estimate, margin, is_new)

        names = self._answers.series.names if self.metric.has_leaders else ()
        each_item = differences(self._answers, *sides, float(-ndtri(0.025 / max(1, len(names)))))
        others = [pooled(name) for name in names if name != change.what and clarity(each_item[name]) > 1]
        others.sort(key=lambda each: -abs(each.size))
        difference = differences(self._answers, *sides, Z_95)[change.what]
        return Effect(self.metric, pooled(change.what), difference, others=tuple(others))

    def _start_of(self, change: Change) -> int | None:
        """Return the epoch from which the answers up to a change's listing differ most clearly from those before."""
        if change.what not in self._answers.series.names or change.epoch > self.closed:
            return None
        candidates = range(max(self.first + 1, change.epoch - _LATEST_LISTING), change.epoch + 1)
        if change.is_new:
            candidates = range(max(self.first + 1, self._answers.rows[change.segment][0]["epoch"]), change.epoch + 1)

        def evidence() -> Iterator[tuple[float, int]]:
            for since in candidates:
                if sides := self._sides(change.segment, since, change.epoch + 1):
                    difference = differences(self._answers, *sides, Z_95)[change.what]
                    if (difference.low + difference.high) * change.size > 0:
                        yield clarity(difference), since

        return max(evidence(), default=(0, None))[1]

    def _sides(self, segment: str, since: int, stop: int, recent: int = 0) -> tuple[Period, Period] | None:
        """Return a segment's answers from an epoch (or a later one), and those before it: its own, or everyone's."""
        earlier, after = range(self.first, since), self._answers.together(segment, range(max(since, recent), stop))
        before = self._answers.together(segment, earlier) or self._answers.together("", earlier)
        return (after, before) if after and after.pool and before and before.pool else None

    def _with_state(self, effect: Effect, recoveries: list[Change]) -> Effect:
        change = effect.change
        if gone := self._gone_at(change):
            return replace(effect, state="gone", ended=gone)
        if back := next((each for each in recoveries if each.segment in ("", change.segment)), None):
            start = replace(self, first=change.epoch)._start_of(back) if effect.difference else None
            return replace(effect, state="recovered", ended=start or back.epoch)
        for part in (4, 2) if effect.difference else ():
            recent = self.closed - (self.closed - change.epoch) // part
            if sides := self._sides(change.segment, change.epoch, self.closed + 1, recent):
                now = differences(self._answers, *sides, Z_95)[change.what]
                if clarity(now) > 1 and now.estimate * change.size > 0:
                    return replace(effect, state="lasts")
        return effect

    def _gone_at(self, change: Change) -> int | None:
        """Return the epoch since which a change's segment has had few of the users that it once had, if any."""
        epochs = [
            row["epoch"] for row in self.metric.rows if change.epoch <= row["epoch"] <= self.closed and row["active"]
        ]
        shares = [self.metric.share_of(change.segment, epoch) for epoch in epochs]
        least = _SHRUNK * max(shares, default=0)
        last = max((place for place, share in enumerate(shares) if share >= least), default=0)
        return epochs[last + 1] if last + 1 < len(epochs) else None
