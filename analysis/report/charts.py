"""The geometry of a chart over time. Its lines stretch to any width, and its labels keep their size."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from ldpstream.analysis.report.precision import Precision
from ldpstream.analysis.report.series import Interval, Series
from ldpstream.analysis.report.ticks import Tick, fitting, value_ticks
from ldpstream.analysis.report.timeline import Timeline
from ldpstream.protocol.wording import beyond_edges

SIZE = 10_000
"""Paths are drawn in a square of this side."""
_MOST_POINTS, _MOST_POINTS_IF_SMALL = 800, 200
"""About how many epochs a chart draws. More would make the page larger, and would not show on a screen."""
_MOST_DOTS, _MOST_MARKERS = 32, 24
"""With more epochs than the first, lines have no dots. With more changes than the second, none is marked."""
_WIDEST_SHARE, _MOST_STRETCH = 0.1, 1.5
"""The widest intervals, this share of all, are cut off if holding them would stretch the axis by over this factor."""
_OPEN_END_ROOM = 0.1
"""The axis is this much longer if an interval has no upper end, so that it can be seen to have none."""
_NARROWEST = 30
"""The least width of a shaded stretch, and of the band of a lone value."""


@dataclass(frozen=True)
class Conditions:
    """What a reader must know about some epochs: that they are not ordinary, or that devices are missing."""

    states: Mapping[int, str] = field(default_factory=dict)
    """By epoch: "no-data", "exhausted" or "provisional"."""
    received: Mapping[int, float] = field(default_factory=dict)
    """By epoch, the share of devices' expected messages that came."""


@dataclass(frozen=True)
class ValueAxis:
    """A chart's vertical axis: round values from the bottom to the top."""

    values: list[float]
    is_share: bool
    ends: tuple[str, str] = ("", "")
    """The labels of the bottom and the top, if quantiles that are beyond an outer edge are drawn there."""

    @classmethod
    def for_metric(cls, lines: Sequence[Series], precision: Precision, steps: int) -> "ValueAxis":
        """Return an axis for a metric's lines. If one goes beyond an outer edge, it holds all the edges, and more."""
        estimates = np.concatenate([line.estimates for line in lines])
        if not (precision.edges and np.isinf(estimates).any()):
            return cls.around(lines, is_share=precision.is_share, steps=steps)
        (first, last), is_below, is_above = precision.edges, -np.inf in estimates, np.inf in estimates
        values = value_ticks(first, last, steps - 1)
        step = values[1] - values[0]
        if is_below and values[0] >= first:
            values.insert(0, values[0] - step)
        if is_above and values[-1] <= last:
            values.append(values[-1] + step)
        bottom = beyond_edges(-np.inf, first, last) if is_below else ""
        return cls(values, is_share=False, ends=(bottom, beyond_edges(np.inf, first, last) if is_above else ""))

    @classmethod
    def around(cls, lines: Sequence[Series], *, is_share: bool, steps: int, from_zero: bool = False) -> "ValueAxis":
        """Return an axis that holds every estimate, and every interval unless a few wide ones flatten all else."""
        low, high = _extent(lines, left_out=0)
        usual_low, usual_high = _extent(lines, left_out=_WIDEST_SHARE)
        if high - low > _MOST_STRETCH * (usual_high - usual_low):
            low, high = usual_low, usual_high
        if any(np.isposinf(line.values).any() for line in lines):
            high += _OPEN_END_ROOM * (high - low)
        if low > 0 and (from_zero or low < high / 2 or (is_share and high < 0.5)):
            low = 0
        return cls(value_ticks(low, high, steps), is_share)

    @property
    def ticks(self) -> list[Tick]:
        """The labels, with positions from the top."""
        precision = Precision.for_step(self.values[1] - self.values[0], is_share=self.is_share)
        labels = list(map(precision.value, self.values))
        labels[0], labels[-1] = self.ends[0] or labels[0], self.ends[1] or labels[-1]
        return [Tick(self.y(value) / SIZE, label) for value, label in zip(self.values, labels, strict=True)]

    def y(self, value: float) -> int:
        """Return a value's distance from the top, within the chart."""
        return round(SIZE * min(1, max(0, (self.values[-1] - value) / (self.values[-1] - self.values[0]))))


@dataclass(frozen=True)
class Chart:
    """Some series over time, each a line with a band for its intervals. `charts.html` draws it."""

    timeline: Timeline
    lines: Sequence[Series]
    axis: ValueAxis
    precision: Precision
    conditions: Conditions = field(default_factory=Conditions)
    changes: Sequence[int] = ()
    """The epochs to mark, in order."""
    is_small: bool = False

    @property
    def markers(self) -> list[int]:
        """Where changes are marked. Too many would hide the lines, and then there are none."""
        return [self._x(epoch) for epoch in self.changes] if len(self.changes) <= _MOST_MARKERS else []

    def marker_labels(self, characters: int) -> list[Tick]:
        """Return those of the markers' dates that fit an axis that is this many characters wide."""
        labels = [Tick(self.timeline.position(epoch), self.timeline.date(epoch)) for epoch in self.changes]
        return fitting(labels, characters) if self.markers else []

    @cached_property
    def stretches(self) -> dict[str, list[tuple[int, int]]]:
        """For each state, the left and right edges of the epochs that are in it."""
        found: dict[str, list[tuple[int, int]]] = {}
        for epoch, state in sorted(self.conditions.states.items()):
            left = min(self._x(epoch - 0.5), SIZE - _NARROWEST)
            right, edges = max(self._x(epoch + 0.5), left + _NARROWEST), found.setdefault(state, [])
            if edges and left <= edges[-1][1]:
                left = edges.pop()[0]
            edges.append((left, right))
        return found

    def path(self, line: Series) -> str:
        """Return the SVG path of a line, with gaps where it has no value."""
        return "".join(_path((x, self.axis.y(value.estimate)) for x, value in run) for run in self._runs(line))

    def dots(self, line: Series) -> str:
        """Return a dot for each value of a short study, and otherwise for each that has no neighbour."""
        runs = (run for run in self._runs(line) if len(run) == 1 or self.timeline.last <= _MOST_DOTS)
        return "".join(f"M{x} {self.axis.y(value.estimate)}h0" for run in runs for x, value in run)

    def band(self, line: Series) -> str:
        """Return the outline of a line's intervals."""
        outlines, reach = [], max(_NARROWEST // 2, SIZE // (4 * max(self.timeline.last, 8)))
        for run in self._runs(line):
            if any(value.margin for _, value in run):
                wide = run if len(run) > 1 else [(run[0][0] + side * reach, run[0][1]) for side in (-1, 1)]
                upper = [(x, self.axis.y(value.high)) for x, value in wide]
                lower = [(x, self.axis.y(value.low)) for x, value in reversed(wide)]
                outlines.append(_path(upper + lower) + "Z")
        return "".join(outlines)

    @property
    def points(self) -> list[Any]:
        """What hover.js shows for each epoch that is drawn. It holds no user's text: names come from the legend."""
        return [
            [
                self._x(epoch),
                self.timeline.name(epoch),
                self._condition_text(epoch),
                [self._readout(line.at(epoch)) for line in self.lines],
            ]
            for epoch in self._epochs
        ]

    @cached_property
    def _epochs(self) -> list[int]:
        wanted = [self.timeline.closed or 1, *(self.changes if self.markers else ())]
        return kept_epochs(self.lines, _MOST_POINTS_IF_SMALL if self.is_small else _MOST_POINTS, wanted)

    def _x(self, epoch: float) -> int:
        return round(SIZE * self.timeline.position(epoch))

    def _runs(self, line: Series) -> Iterator[list[tuple[int, Interval]]]:
        """Yield each unbroken stretch of a line, as its points' x and values."""
        values = ((self._x(epoch), line.at(epoch)) for epoch in self._epochs)
        for _, points in groupby(values, key=lambda point: point[1] is None):
            if run := [(x, value) for x, value in points if value]:
                yield run

    def _readout(self, value: Interval | None) -> list[int | str] | None:
        """Return a point's y, and its estimate and interval as text, for hover.js."""
        if value is None:
            return None
        ends = self.precision.range(value) if value.margin else ""
        return [self.axis.y(value.estimate), self.precision.estimate(value), ends]

    def _condition_text(self, epoch: int) -> str:
        state, received = self.conditions.states.get(epoch, ""), self.conditions.received.get(epoch)
        words = {"no-data": "no data", "exhausted": "changes may be missed"}.get(state, state)
        return ", ".join(filter(None, [words, "" if received is None else f"{received:.0%} of reports received"]))


def _extent(lines: Sequence[Series], left_out: float) -> tuple[float, float]:
    """Return the range of all estimates, and of all but a share of each line's lows and highs."""
    ends = []
    for line in lines:
        estimates, lows, highs = (column[np.isfinite(column)] for column in line.values.T)
        for column, quantile in ((estimates, 0), (estimates, 1), (lows, left_out), (highs, 1 - left_out)):
            if len(column):
                ends.append(float(np.quantile(column, quantile, method="nearest")))
    return min(ends, default=0), max(ends, default=1)


def _path(points: Iterable[tuple[int, int]]) -> str:
    return "M" + " ".join(f"{x} {y}" for x, y in points)


def kept_epochs(lines: Sequence[Series], most: int, wanted: Iterable[int] = ()) -> list[int]:
    """Return which epochs of a long study are drawn: about `most` at most, and the wanted ones.

    Each stretch of time keeps every line's highest and lowest value, and where the line starts or stops. Nothing is
    averaged, so a spike of one epoch is drawn at its full height, and every point drawn is a published one.
    """
    epochs = len(lines[0].values)
    if epochs <= most:
        return list(range(1, epochs + 1))
    kept = {0, epochs - 1, *(epoch - 1 for epoch in wanted)}
    for stretch in np.array_split(np.arange(epochs), max(1, most // (2 * len(lines)))):
        for line in lines:
            estimates = line.estimates[stretch]
            is_gap = np.isnan(estimates)
            if not is_gap.all():
                kept.update(stretch[[np.nanargmin(estimates), np.nanargmax(estimates)]].tolist())
            if is_gap.any():
                kept.update([stretch[is_gap][0], *stretch[~is_gap][:1], *stretch[~is_gap][-1:]])
    return sorted(int(place) + 1 for place in kept)
