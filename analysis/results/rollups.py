"""`rollup`: a study's results by week, month or quarter, or each epoch in hindsight."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import date

import numpy as np
import pyarrow as pa

from ldpstream.analysis.results.answers import MetricAnswers, Period, metric_number
from ldpstream.analysis.results.periods import Calendar
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.statistics.statistic import Figure
from ldpstream.schemas.records import figures_of, from_record
from ldpstream.storage.published import Published


@dataclass(frozen=True)
class RollupRow:
    """One figure of one period. These fields are the columns of `rollup`."""

    start: date | int
    end: date | int
    """The first and the last local date, or round. An epoch of less than a day has the moments of its two ends."""
    metric: str
    segment: str
    what: str
    """An item, a bin or a quantile. It is empty for a rate or a mean."""
    estimate: float | None
    low: float | None
    high: float | None
    """These three are None if there are no answers."""
    answers: int
    users: int
    """The mean number of the metric's active users in an epoch."""

    @classmethod
    def of(
        cls, ends: tuple[date | int, date | int], metric: str, period: Period, what: str, figure: Figure | None
    ) -> "RollupRow":
        """Return the row of one of a period's figures."""
        estimate, low, high = figure or (None, None, None)
        return cls(*ends, metric, period.segment, what, estimate, low, high, period.answers, period.users)


def rollup(
    folder: str | os.PathLike[str], by: str = "month", *, metric: str | None = None, segment: str | None = None
) -> pa.Table:
    """Return a study's results by period, as an Arrow table. It spends no privacy budget.

    A period's value is the mean of its epochs' values, weighted by their active users. It is estimated from the pooled
    answers, and not by averaging estimates. A warning says if a folder holds too little for that.

    Args:
        folder: An output folder, or a copy of its `public/`.
        by: "day", "week", "month" or "quarter". With "epoch", each is estimated from later answers as well.
        metric: The default is all of them.
        segment: Such as "version=2.10", "version" for each value, or "" for everyone. The default is all of those.

    Returns:
        The columns start, end, metric, segment, what, estimate, low, high, answers and users.
    """
    published = Published(folder)
    rows, notes = rollup_rows(published, by, metric, segment)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return as_table(rows)


def rollup_rows(
    published: Published, by: str, metric: str | None, segment: str | None
) -> tuple[list[RollupRow], list[str]]:
    """Return the rows of `rollup`, and what a reader must be told of them."""
    calendar = Calendar(published.public_study, published.closed)
    periods, rows, notes = calendar.periods(by), list[tuple[int, RollupRow]](), []
    numbers = [metric_number(published, metric)] if metric else range(len(published.metrics))
    metrics = [MetricAnswers(published, number) for number in numbers]
    chosen = [[name for name in own.rows if segment in (None, name, name.partition("=")[0])] for own in metrics]
    if not any(chosen):
        metrics[0].of(segment or "")  # it says which there are
    if not published.closed:
        raise InputError("No epoch is closed yet, so there are no estimates. `ldpstream status` says why.")
    for own, segments in zip(metrics, chosen, strict=True):
        found = _in_hindsight(own, segments, calendar) if by == "epoch" else _pooled(own, segments, periods)
        for epochs, period, figures in found:
            ends = calendar.ends(epochs[0], epochs[-1], as_dates=by != "epoch" or calendar.has_whole_days)
            for what in figures or [""]:
                rows.append((epochs[0], RollupRow.of(ends, own.name, period, what, figures.get(what))))
        notes += own.notes(segments, range(1, published.closed + 1))
    return [row for _, row in sorted(rows, key=lambda pair: pair[0])], notes


def as_table(rows: Sequence[RollupRow]) -> pa.Table:
    """Return rows as an Arrow table."""
    types = dict.fromkeys(("estimate", "low", "high"), pa.float64())
    names = [each.name for each in fields(RollupRow)]
    return pa.table({name: pa.array([getattr(row, name) for row in rows], types.get(name)) for name in names})


def _pooled(
    metric: MetricAnswers, segments: list[str], periods: list[range]
) -> Iterator[tuple[range, Period, dict[str, Figure]]]:
    for segment in segments:
        for epochs in periods:
            if period := metric.pooled(segment, epochs):
                yield epochs, period, metric.figures(period).named


def _in_hindsight(
    metric: MetricAnswers, segments: list[str], calendar: Calendar
) -> Iterator[tuple[range, Period, dict[str, Figure]]]:
    """An epoch whose answers are lost stays as it was first published."""
    smoothed = metric.in_hindsight(segments)
    for segment in segments:
        for row in (row for row in metric.rows[segment] if row["active"]):
            epoch = row["epoch"]
            figures = smoothed.get(segment, {}).get(epoch) or figures_of(from_record(row, calendar.epochs))
            period = Period(segment, np.array([epoch]), row["reports"], row["active"], None, 1.0)
            yield range(epoch, epoch + 1), period, figures.named
