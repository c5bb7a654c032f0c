"""What the page shows of one metric."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ldpstream.analysis.report.changes import derived_changes, published_changes
from ldpstream.analysis.report.charts import Chart, Conditions, ValueAxis
from ldpstream.analysis.report.precision import Precision
from ldpstream.analysis.report.series import Interval, Row, Series, named_bins, named_values
from ldpstream.analysis.report.timeline import Timeline

_MOST_LINES, _MOST_SEGMENTS, _CURRENT_LEADERS = 6, 9, 3


@dataclass(frozen=True)
class Result:
    """The values of one epoch."""

    epoch: int
    values: dict[str, Interval]
    bins: dict[str, Interval]
    received: float | None


@dataclass(frozen=True)
class Segment:
    """One value of a segment column."""

    name: str
    chart: Chart
    latest: Result | None


@dataclass(frozen=True)
class Breakdown:
    """The segments of one column, on one scale."""

    column: str
    segments: list[Segment]
    left_out: int


class Metric:
    """One metric's terms and rows, the provisional ones included."""

    def __init__(self, terms: dict[str, Any], rows: Iterable[Row], timeline: Timeline, *, is_divided: bool) -> None:
        self.terms, self._timeline = terms, timeline
        self._segments: dict[str, list[Row]] = defaultdict(list)
        for row in rows:
            self._segments[row.get("segment", "")].append(row)
        self.rows = self._segments[""]
        """Everyone's."""
        self.changes = published_changes(self._segments) if is_divided else derived_changes(self.rows)
        self.latest = _last_result(self.rows[: timeline.closed])
        self.provisional = _last_result(self.rows[timeline.closed :])

    @cached_property
    def precision(self) -> Precision:
        """That of its values."""
        values = (value for row in self.rows for value in reversed(named_values(row).values()))
        precision = Precision.for_margins(values, is_share=self.terms["kind"] in ("rate", "frequency"))
        return replace(precision, edges=(edges[0], edges[-1])) if (edges := self.terms.get("edges")) else precision

    @cached_property
    def change_precision(self) -> Precision:
        """That of its changes and its bars, which for a distribution are shares of events."""
        if self.terms["kind"] != "distribution":
            return self.precision
        return Precision.for_margins((each for row in self.rows for each in named_bins(row).values()), is_share=True)

    @property
    def bounds(self) -> Sequence[float]:
        """The lowest and the highest that a rate or a mean can be."""
        bounds: Sequence[float] = self.terms.get("user_range") or self.terms.get("range") or (0, 1)
        return bounds

    @cached_property
    def chart(self) -> Chart | None:
        """Everyone's, if there is anything to draw."""
        if not self._line_names:
            return None
        lines = self._lines("")
        return self._chart("", lines, ValueAxis.around(lines, is_share=self.precision.is_share, steps=5))

    @property
    def breakdowns(self) -> list[Breakdown]:
        """One for each segment column."""
        columns = defaultdict(list)
        for segment in filter(None, self._segments):
            columns[segment.partition("=")[0]].append(segment)
        return [self._breakdown(column, segments) for column, segments in columns.items() if self._line_names]

    @cached_property
    def _line_names(self) -> list[str]:
        """Of many items, those that lead now, then those that changed last, then those that were ever largest."""
        if self.terms["kind"] != "frequency":
            newest = self.latest or self.provisional
            return spread(list(newest.values), _MOST_LINES) if newest else []
        peaks: Counter[str] = Counter()
        for leader in (leader for rows in self._segments.values() for row in rows for leader in row["top"]):
            peaks[leader["item"]] = max(peaks[leader["item"]], leader["low"])
        leading = list(self.latest.values)[:_CURRENT_LEADERS] if self.latest else []
        changed = [change.what for change in sorted(self.changes, key=lambda change: -change.epoch)]
        return list(dict.fromkeys([*leading, *changed, *(item for item, _ in peaks.most_common())]))[:_MOST_LINES]

    def _lines(self, segment: str) -> list[Series]:
        values = {row["epoch"]: named_values(row) for row in self._segments[segment]}
        return [
            Series.of(name, self._timeline.last, {epoch: own.get(name) for epoch, own in values.items()})
            for name in self._line_names
        ]

    def _chart(self, segment: str, lines: list[Series], axis: ValueAxis) -> Chart:
        changes = sorted({change.epoch for change in self.changes if segment in ("", change.segment)})
        conditions = _conditions(self._segments[segment], self._timeline.closed)
        return Chart(self._timeline, lines, axis, self.precision, conditions, changes, is_small=bool(segment))

    def _breakdown(self, column: str, segments: list[str]) -> Breakdown:
        changed = {change.segment for change in self.changes}

        def importance(segment: str) -> tuple[int, bool, int]:
            last = self._segments[segment][-1]
            return min(last["epoch"], self._timeline.closed), segment in changed, last["active"]

        chosen = set(sorted(segments, key=importance, reverse=True)[:_MOST_SEGMENTS])
        lines = {segment: self._lines(segment) for segment in segments if segment in chosen}
        every_line = [line for own in lines.values() for line in own]
        axis = ValueAxis.around(every_line, is_share=self.precision.is_share, steps=3)
        shown = [
            Segment(segment.partition("=")[2], self._chart(segment, own, axis), self._latest_of(segment))
            for segment, own in lines.items()
        ]
        return Breakdown(column, shown, len(segments) - len(shown))

    def _latest_of(self, segment: str) -> Result | None:
        return _last_result([row for row in self._segments[segment] if row["epoch"] <= self._timeline.closed])


def spread(names: list[str], most: int) -> list[str]:
    """Return at most so many of some names: the first, the last, and others evenly between them."""
    return names if len(names) <= most else [names[place * (len(names) - 1) // (most - 1)] for place in range(most)]


def _last_result(rows: Sequence[Row]) -> Result | None:
    row = next((row for row in reversed(rows) if row["status"] != "no-data"), None)
    return Result(row["epoch"], named_values(row), named_bins(row), row.get("received")) if row else None


def _conditions(rows: Sequence[Row], closed: int) -> Conditions:
    states = {row["epoch"]: "provisional" if row["epoch"] > closed else row["status"] for row in rows}
    return Conditions(
        {epoch: state for epoch, state in states.items() if state != "ok"},
        {row["epoch"]: row["received"] for row in rows if "received" in row},
    )
