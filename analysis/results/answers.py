"""One metric's published answers: pooled over any period, or smoothed in hindsight."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.estimators.hindsight import Smoother
from ldpstream.protocol.estimators.pooling import AnswerSums, Pool
from ldpstream.protocol.results import Z_95, ShareEstimate, widened
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.protocol.statistics.statistic import Figures
from ldpstream.protocol.wording import counted
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.published import Published

_MOST_ITEMS = 100


@dataclass(frozen=True)
class SegmentAnswers:
    """A segment's or everyone's. Each array has an entry for each epoch in which it had users."""

    epochs: Ints
    active: Floats
    answers: Ints
    """How many can be used."""
    sums: AnswerSums
    stood_for: Floats
    """The share of the active users that trimmed weights stand for."""
    received: Floats
    """With devices, the share that was heard from."""
    is_summary: Flags
    """Whether only the answers' mean is there, as release 0.2.0 published it."""
    is_lost: Flags
    """Whether there were answers, and not even that is there."""

    def during(self, epochs: range) -> Flags:
        """Return which entries are of some epochs."""
        return (epochs.start <= self.epochs) & (self.epochs < epochs.stop)


@dataclass(frozen=True)
class Period:
    """A segment's answers in some epochs, pooled."""

    segment: str
    epochs: Ints
    """Those in which it had users."""
    answers: int
    users: int
    """The mean number of the metric's active users in those."""
    pool: Pool | None
    """None if there are no answers."""
    received: float


class MetricAnswers:
    """The answers of one metric. Of frequencies it follows some `items`, by default the dictionary or the leaders."""

    def __init__(self, published: Published, number: int, items: Sequence[str] | None = None) -> None:
        public = published.public_study
        self._published, self._number = published, number
        self.name: str = public.metrics[number]["name"]
        self.plan, self.statistic = public.plan.per_metric[number], public.statistics[number]
        self.rows = published.segments_of(number)
        """The published ones, by segment."""
        self.series = self.statistic.series(self.plan, self._usual_items() if items is None else items)
        self._segments: dict[str, SegmentAnswers] = {}

    def of_items(self, items: Sequence[str]) -> "MetricAnswers":
        """Return the same answers, to follow other items."""
        return MetricAnswers(self._published, self._number, items)

    def of(self, segment: str) -> SegmentAnswers:
        """Return a segment's answers, or everyone's. Raises `InputError` if it was never published."""
        if segment not in self.rows:
            known = [each for each in self.rows if each]
            listed = f"It has: {', '.join(known[-20:])}." if known else "It has none."
            raise InputError(f"{self.name} has no segment {segment!r}.{did_you_mean(segment, known)} {listed}")
        if segment not in self._segments:
            self._segments[segment] = self._read(segment)
        return self._segments[segment]

    def pooled(self, segment: str, epochs: range) -> Period | None:
        """Return the mean of some epochs, weighted by their active users, or None if the segment had none then."""
        own = self.of(segment)
        return self._pooled(segment, rows, own.active[rows]) if (rows := own.during(epochs)).any() else None

    def together(self, segment: str, epochs: range) -> Period | None:
        """Return some epochs' answers as one sample, however unevenly they came. That is best where nothing moves."""
        own, period = self.of(segment), self.pooled(segment, epochs)
        if not (period and period.pool):
            return period
        rows = own.during(epochs)
        stood_for = float(np.average(own.stood_for[rows], weights=own.sums.sizes[rows]))
        return replace(period, pool=Pool.of(own.sums.total(rows.astype(float)), stood_for))

    def side_by_side(self, first: str, second: str, epochs: range) -> tuple[Period, Period] | None:
        """Return two segments' means on the epochs that have both, or None if there are none.

        Both give an epoch the same weight, ab / (a + b) for a and b active users (Mantel and Haenszel). So a trend that
        they share is no difference, even if one of them grows.
        """
        one, other = self.of(first), self.of(second)
        shared = np.intersect1d(one.epochs[one.during(epochs) & ~one.is_lost], other.epochs[~other.is_lost])
        if not len(shared):
            return None
        in_one, in_other = np.isin(one.epochs, shared), np.isin(other.epochs, shared)
        weights = 1 / (1 / one.active[in_one] + 1 / other.active[in_other])
        return self._pooled(first, in_one, weights), self._pooled(second, in_other, weights)

    def figures(self, period: Period, z: float = Z_95) -> Figures:
        """Return a period's figures, in the metric's own units. They allow for devices that were not heard from."""
        if period.pool is None:
            return Figures()
        return self._figures(period.pool.mean, *widened(*period.pool.interval(z), period.received))

    def in_hindsight(self, segments: Iterable[str], since: int = 1) -> dict[str, dict[int, Figures]]:
        """Return some segments' figures for each epoch from one, given the later answers as well as the earlier.

        Epochs whose answers are lost are left out, and so are segments that have no answers.
        """
        wanted = range(since, self._published.closed + 1)
        usable = [name for name in segments if self.of(name).answers[self.of(name).during(wanted)].any()]
        found: dict[str, dict[int, Figures]] = {}
        if self.series.names:
            # Everyone's one mean gets the fine bank, as it does when it is first published.
            alone: list[str] = [name for name in usable if not name and not self.statistic.lists]
            found |= self._smoothed(alone, wanted, is_coarse=False)
            found |= self._smoothed([name for name in usable if name not in alone], wanted, is_coarse=True)
        return found

    def notes(self, segments: Iterable[str], epochs: range) -> list[str]:
        """Return what a reader must know, if some of these epochs' answers are not all there."""
        summaries: set[int] = set()
        lost: set[int] = set()
        for own in map(self.of, segments):
            summaries |= set(own.epochs[own.during(epochs) & own.is_summary].tolist())
            lost |= set(own.epochs[own.during(epochs) & own.is_lost].tolist())
        why = "They were closed by release 0.2.0 or earlier, or public/ was not copied whole"
        consequences = {
            "has only each epoch's mean for {}, so intervals are approximate there": summaries,
            "has no answers for {}, which is too little to pool, so intervals are wide or missing there": lost,
        }
        return [
            f"{self.name} {words.format(counted(len(own), 'epoch'))}. {why}."
            for words, own in consequences.items()
            if own
        ]

    def _usual_items(self) -> list[str]:
        if (known := self.statistic.known_items) and len(known) <= _MOST_ITEMS:
            return list(known)
        return leaders_by_peak(self.rows)[:_MOST_ITEMS]

    def _read(self, segment: str) -> SegmentAnswers:
        replay, all_rows = scheduler_for(self.plan).replay, self.rows[segment]
        replayed = [replay(tally, updated) for tally, updated in self._published.tallies(self._number, segment)]
        evidence = [each for each, row in zip(replayed, all_rows, strict=True) if row["active"]]
        rows = [row for row in all_rows if row["active"]]
        epochs, active, reports = (
            np.array([row[key] for row in rows], np.int64) for key in ("epoch", "active", "reports")
        )
        answers = np.array([each.answers.total for each in evidence], np.int64)
        sums, is_missing = AnswerSums.of([each.sample for each in evidence], self.series), reports > answers
        means = (np.array([row["unbiased"] for row in rows], float) - self.statistic.bounds[0]) / self.statistic.width
        if (is_summary := is_missing & ~np.isnan(means)).any():
            means, sizes = np.clip(means[is_summary], *sums.ends[:, 0]), reports[is_summary].astype(float)
            unevenness = _design_effect(means, sizes, sums.ends[:, 0]) if self.plan.has_reserve else 1.0
            sums, answers = (
                sums.with_means(is_summary, means, sizes / unevenness),
                np.maximum(answers, reports * is_summary),
            )
        stood_for = np.array([1 - each.sample.unrepresented for each in evidence])
        received = np.array([row.get("received", 1.0) for row in rows])
        is_lost = is_missing & ~is_summary
        return SegmentAnswers(epochs, active.astype(float), answers, sums, stood_for, received, is_summary, is_lost)

    def _pooled(self, segment: str, rows: Flags, weights: Floats) -> Period:
        own = self.of(segment)
        active, received = own.active[rows], float(np.average(own.received[rows], weights=weights))
        pool = Pool.of_period(own.sums[rows], active, weights, (own.stood_for * ~own.is_lost)[rows])
        return Period(segment, own.epochs[rows], int(own.answers[rows].sum()), round(active.mean()), pool, received)

    def _smoothed(
        self, segments: list[str], wanted: range, *, is_coarse: bool
    ) -> Iterator[tuple[str, dict[int, Figures]]]:
        if not segments:
            return
        groups = [(own, own.during(wanted)) for own in map(self.of, segments)]
        first, last = (
            min(own.epochs[rows][0] for own, rows in groups),
            max(own.epochs[rows][-1] for own, rows in groups),
        )
        epochs = np.arange(first, last + 1)
        smoother = Smoother(self.plan, int(first), np.isin(epochs, self._updates), is_coarse)
        smoothed = smoother.smoothed([(np.isin(epochs, own.epochs), own.sums[rows]) for own, rows in groups])
        for segment, (own, rows), by_epoch in zip(segments, groups, smoothed, strict=True):
            entries = zip(own.epochs[rows].tolist(), by_epoch, (own.stood_for * own.received)[rows], strict=True)
            lost = set(own.epochs[own.is_lost].tolist())
            yield (
                segment,
                {
                    epoch: self._figures(estimate, *widened(low, high, represented))
                    for epoch, (estimate, low, high), represented in entries
                    if epoch not in lost
                },
            )

    @cached_property
    def _updates(self) -> list[int]:
        return [row["epoch"] for row in self.rows[""] if row["updated"]]

    def _figures(self, estimate: Floats, low: Floats, high: Floats) -> Figures:
        shares = list(map(ShareEstimate, estimate.tolist(), low.tolist(), high.tolist()))
        return self.statistic.figures(self.statistic.result(self.series.names, shares))


def leaders_by_peak(segments: Mapping[str, Sequence[dict[str, Any]]]) -> list[str]:
    """Return every item that some published rows list, first those whose share was surely the largest at some time."""
    peaks: Counter[str] = Counter()
    for leader in (leader for rows in segments.values() for row in rows for leader in row["top"]):
        peaks[leader["item"]] = max(peaks[leader["item"]], leader["low"])
    return [item for item, _ in peaks.most_common()]


def metric_number(published: Published, name: str | None) -> int:
    """Return the number of the metric with a name, or of the only one."""
    names = [keys["name"] for keys in published.metrics]
    if name in names or (name is None and len(names) == 1):
        return names.index(name) if name else 0
    cause = f"There is no metric {name!r}.{did_you_mean(name, names)}" if name else "The study has several metrics."
    raise InputError(f"{cause} Name one with --metric: {', '.join(names)}.")


def _design_effect(means: Floats, sizes: Floats, ends: Floats) -> float:
    """Return how many times more some epochs' means scatter than those of simple random samples would, and at least 1.

    It stands in for weights that were not published. It goes by neighbours, so a signal that moves only adds to it.
    """
    level = np.average(means, weights=sizes)
    if len(means) < 2 or not (most := (level - ends[0]) * (ends[1] - level)) > 0:
        return 1.0
    return max(1.0, float(np.mean(np.diff(means) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])) / most))
