"""What the report shows of one metric: its latest values, its changes, and its charts.

It goes by the figures that a statistic publishes (one estimate, leaders, or quantiles with bins), and not by its kind.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

from ldpstream.analysis.report.changes import published_changes
from ldpstream.analysis.report.charts import Chart, Conditions, ValueAxis
from ldpstream.analysis.report.comparisons import Compared, against_previous, focuses, period_length
from ldpstream.analysis.report.precision import Precision
from ldpstream.analysis.report.series import Interval, Row, Series, named_bins, named_values
from ldpstream.analysis.report.timeline import Timeline
from ldpstream.analysis.results.answers import MetricAnswers, leaders_by_peak
from ldpstream.analysis.results.periods import Calendar
from ldpstream.analysis.results.population import population_note
from ldpstream.protocol.segments import OTHER_SEGMENT
from ldpstream.protocol.statistics.sufficiency import RECENT_EPOCHS, Sufficiency
from ldpstream.schemas.records import from_record, sufficiency_of
from ldpstream.storage.published import Published

_MOST_LINES, _MOST_SEGMENTS = 6, 9
"""How many lines one chart has, and how many of a column's segments get a chart."""
_CURRENT_LEADERS = 3
"""This many of the latest leaders always get a line."""
_IN_HINDSIGHT = 1000
"""So many of the latest epochs are drawn in hindsight, which takes a few milliseconds for each."""
_MOST_PERIODS = 8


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
    sufficiency: Sufficiency | None


@dataclass(frozen=True)
class Breakdown:
    """The segments of one column, on one scale."""

    column: str
    segments: list[Segment]
    left_out: int
    has_small: bool
    """Whether values that are too small to be published may be in its segment "other"."""


class MetricSection:
    """One metric's terms and rows, the provisional ones included."""

    def __init__(self, published: Published, number: int, rows: Iterable[Row], timeline: Timeline) -> None:
        self.answers, self._number = MetricAnswers(published, number), number
        self._calendar = Calendar(published.public_study, published.closed)
        statistic, plan = self.answers.statistic, self.answers.plan
        self.terms, self.statistic, self._plan, self._timeline = published.metrics[number], statistic, plan, timeline
        self.has_leaders, self.has_bins = "top" in statistic.lists, "bins" in statistic.lists
        self._segments: dict[str, list[Row]] = defaultdict(list)
        for row in rows:
            self._segments[row.get("segment", "")].append(row)
        self.rows = self._segments[""]
        """Everyone's."""
        self.changes = published_changes(self._segments)
        self.in_force = plan.in_force
        self.is_retired = plan.in_force.stop <= timeline.closed
        self.latest = self._latest_of("")
        self.provisional = _last_result([row for row in self.rows if row["epoch"] > timeline.closed])
        self.sufficiency = None if self.is_retired else self._sufficiency_of("")

    def population_note(self, epoch: int) -> str:
        """Return what to say beside a change in an epoch, if the number of users changed with it."""
        return population_note({row["epoch"]: row["active"] for row in self.rows}, epoch)

    def share_of(self, segment: str, epoch: int) -> float:
        """Return the share of an epoch's active users that a segment had."""
        return self._active.get((segment, epoch), 0) / max(1, self._active.get(("", epoch), 0))

    @cached_property
    def _active(self) -> dict[tuple[str, int], int]:
        return {(segment, row["epoch"]): row["active"] for segment, rows in self._segments.items() for row in rows}

    @cached_property
    def period_length(self) -> int:
        """How many epochs are pooled, to lead with or to compare."""
        return period_length(self.answers, self._calendar)

    @cached_property
    def latest_period(self) -> tuple[int, Result] | None:
        """If one epoch's figure means little: the answers of the latest period, and its values from its first epoch."""
        if not (self.sufficiency and self.sufficiency.means_little and self.period_length > 1):
            return None
        stop = self._timeline.closed + 1
        return self._pooled(range(stop - self.period_length, stop))

    @property
    def by_period(self) -> list[tuple[int, int, int, Interval]]:
        """For a metric that leads with a period, the latest weeks or months: their ends, answers and one value."""
        if not self.latest_period or self.statistic.lists or not (in_a_day := self._timeline.epochs.in_a_day):
            return []
        periods = self._calendar.periods("week" if self.period_length <= 7 * in_a_day else "month")[-_MOST_PERIODS:]
        return [(own[0], own[-1], found[0], found[1].values[""]) for own in periods if (found := self._pooled(own))]

    def _pooled(self, epochs: range) -> tuple[int, Result] | None:
        if not ((period := self.answers.pooled("", epochs)) and period.pool):
            return None
        row = asdict(self.answers.figures(period))
        return period.answers, Result(epochs.start, named_values(row), named_bins(row), None)

    @cached_property
    def comparisons(self) -> list[Compared]:
        """Each focus, and then the latest period against the one before."""
        latest = against_previous(self.answers, self._calendar, self.period_length)
        return [*focuses(self.answers, self._calendar, self._number), *latest]

    @property
    def lines_left_out(self) -> int:
        """How many items were ever leaders, and have no line."""
        return len({each["item"] for row in self.rows for each in row["top"]} - set(self._line_names))

    @property
    def is_beyond_edges(self) -> bool:
        """Whether one of everyone's latest quantiles is beyond an outer edge."""
        return bool(self.latest and any(math.isinf(value.estimate) for value in self.latest.values.values()))

    @cached_property
    def precision(self) -> Precision:
        """How its values are written. Those of a metric with bins are quantiles, in the units of the bins' edges."""
        values = (value for row in self.rows for value in reversed(named_values(row).values()))
        precision = Precision.for_margins(values, is_share=self.statistic.is_share and not self.has_bins)
        bins = next((row["bins"] for row in self.rows if row.get("bins")), None)
        return replace(precision, edges=(bins[0]["at_most"], bins[-1]["above"])) if bins else precision

    @cached_property
    def change_precision(self) -> Precision:
        """How its changes and its bars are written. With bins, those are shares of events."""
        if not self.has_bins:
            return self.precision
        return Precision.for_margins((each for row in self.rows for each in named_bins(row).values()), is_share=True)

    @cached_property
    def chart(self) -> Chart | None:
        """The chart of everyone's values, if there is anything to draw."""
        if not self._line_names:
            return None
        lines = self._lines([""])[""]
        return self._chart("", lines, ValueAxis.for_metric(lines, self.precision, steps=5))

    @property
    def breakdowns(self) -> list[Breakdown]:
        """The charts of its segments, by column."""
        columns = defaultdict(list)
        for segment in filter(None, self._segments):
            columns[segment.partition("=")[0]].append(segment)
        return [self._breakdown(column, segments) for column, segments in columns.items() if self._line_names]

    @cached_property
    def _line_names(self) -> list[str]:
        """Which values get a line. Of leaders: the latest, then those that changed last, then the largest ever."""
        if not self.has_leaders:
            newest = self.latest or self.provisional
            return spread(list(newest.values), _MOST_LINES) if newest else []
        leading = list(self.latest.values)[:_CURRENT_LEADERS] if self.latest else []
        changed = [change.what for change in sorted(self.changes, key=lambda change: -change.epoch)]
        return list(dict.fromkeys([*leading, *changed, *leaders_by_peak(self._segments)]))[:_MOST_LINES]

    def _lines(self, segments: list[str]) -> dict[str, list[Series]]:
        """Return some segments' lines: in hindsight where that can be had, and else as they were published."""
        answers = self.answers.of_items(self._line_names) if self.has_leaders else self.answers
        final = [segment for segment in segments if segment in answers.rows]
        smoothed, lines = answers.in_hindsight(final, max(1, self._timeline.closed - _IN_HINDSIGHT)), {}
        for segment in segments:
            values = {row["epoch"]: named_values(row) for row in self._segments[segment]}
            values |= {epoch: named_values(asdict(each)) for epoch, each in smoothed.get(segment, {}).items()}
            lines[segment] = [
                Series.of(name, self._timeline.last, {epoch: own.get(name) for epoch, own in values.items()})
                for name in self._line_names
            ]
        return lines

    def _chart(self, segment: str, lines: list[Series], axis: ValueAxis) -> Chart:
        changes = sorted({change.epoch for change in self.changes if segment in ("", change.segment)})
        conditions = _conditions(self._segments[segment], self._timeline.closed)
        return Chart(self._timeline, lines, axis, self.precision, conditions, changes, is_small=bool(segment))

    def _breakdown(self, column: str, segments: list[str]) -> Breakdown:
        """Return a column's charts: of the segments seen last, first those that changed, and then the largest."""
        changed = {change.segment for change in self.changes}

        def importance(segment: str) -> tuple[int, bool, int]:
            last = self._segments[segment][-1]
            return min(last["epoch"], self._timeline.closed), segment in changed, last["active"]

        chosen = set(sorted(segments, key=importance, reverse=True)[:_MOST_SEGMENTS])
        lines = self._lines([segment for segment in segments if segment in chosen])
        every_line = [line for own in lines.values() for line in own]
        axis = ValueAxis.for_metric(every_line, self.precision, steps=3)
        shown = [
            Segment(
                name.partition("=")[2], self._chart(name, own, axis), self._latest_of(name), self._sufficiency_of(name)
            )
            for name, own in lines.items()
        ]
        takes_any = any(
            each.name == column and each.values is None for each in self._plan.at(self._timeline.last).segments
        )
        return Breakdown(
            column, shown, len(segments) - len(shown), takes_any and f"{column}={OTHER_SEGMENT}" in segments
        )

    def _sufficiency_of(self, segment: str) -> Sufficiency | None:
        final = [row for row in self._segments[segment] if row["epoch"] <= self._timeline.closed]
        recent = [from_record(row, self._timeline.epochs) for row in final[-RECENT_EPOCHS:]]
        return sufficiency_of(self.terms["name"], self.statistic, self._plan, recent)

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
