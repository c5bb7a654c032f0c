"""`compare`: is one segment or period higher than another, and by how much?

Each side's answers are pooled, and their intervals are joined into one for the difference (Newcombe's method). Nobody's
one answer is in two periods, or in two values of a column, so the sides are independent.
"""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from scipy.special import ndtri

from ldpstream.analysis.results.answers import MetricAnswers, Period, metric_number
from ldpstream.analysis.results.periods import Calendar
from ldpstream.analysis.results.rollups import RollupRow
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.results import Z_95, ShareEstimate
from ldpstream.protocol.statistics.statistic import Figure, Statistic
from ldpstream.protocol.wording import counted
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.published import Published

_MISS_CHANCE, _POWER = 0.05, 0.8
_USUAL_LOOKS = 14
"""An interval for any time spends the chance of a miss over the epochs, about half of it in so many."""
_UNEVEN = 2
"""Answers are called uneven if they are worth this many times fewer in a simple random sample."""
_SMALL_OVERLAP = 0.25
"""Where the epochs that two segments share have under this part of their answers, all are compared in a note."""
_LITTLE_OVERLAP = (
    "Few of their answers are from the epochs that have both, as when one release replaces another. "
    "With all their epochs, where anything else that changed meanwhile counts too:"
)


@dataclass(frozen=True)
class Comparison:
    """The first side less the second, in the metric's own units. As text, it is one sentence."""

    difference: float
    low: float
    high: float
    first: RollupRow
    second: RollupRow
    is_clear: bool
    """Whether the interval leaves out 0."""
    answers: int
    more_answers: int | None
    """If it is not clear, about how many more would show a difference of the size that `sentence` names.

    It is None for a quantile, whose interval runs from edge to edge however many answers there are."""
    any_time: bool
    sentence: str
    notes: tuple[str, ...]
    """What else a reader must know."""

    def __str__(self) -> str:
        return self.sentence


def compare(
    folder: str | os.PathLike[str],
    first: str,
    second: str,
    *,
    metric: str | None = None,
    what: str | None = None,
    segment: str = "",
    since: str | date | int | None = None,
    until: str | date | int | None = None,
    any_time: bool = False,
) -> Comparison:
    """Return the difference between two segments or two periods, with a 95% interval. It spends no privacy budget.

    Args:
        folder: An output folder, or a copy of its `public/`.
        first: A segment, such as "arm=B", or a period, such as "2026-04" or "2026-04-01..2026-04-14".
        second: Another of the same kind.
        metric: Its name, if the study has several.
        what: An item, a bin, a quantile such as "p95", or "share above 400". The default is the item or the edge at
            which the difference is clearest, and the interval allows for that choice.
        segment: For two periods, whose values to compare. The default is everyone's.
        since: For two segments, the first date or epoch to count.
        until: And the last.
        any_time: Give a wider interval, which holds however often one looks as epochs close.
    """
    published = Published(folder)
    calendar, number = Calendar(published.public_study, published.closed), metric_number(published, metric)
    answers = MetricAnswers(published, number, None if what is None else [what])
    if ("=" in first) != ("=" in second) or first == second:
        raise InputError("Give two different segments, such as arm=B arm=A, or two periods, such as 2026-04 2026-03.")
    worded = partial(comparison, answers, calendar, labels=labels_of(first, second), any_time=any_time)
    if "=" in first:
        if segment:
            raise InputError("--segment is for two periods. Answers are published for each column apart, not crossed.")
        start = 1 if since is None else calendar.named(since).start
        epochs = range(start, published.closed + 1 if until is None else calendar.named(until).stop)
        if not (sides := answers.side_by_side(first, second, epochs)):
            cause = " ".join(answers.notes([first, second], epochs)) or "Try other dates, or compare two periods."
            raise InputError(f"No closed epoch in that time has answers of both {first} and {second}. {cause}")
        found = worded(sides, what=what)
        one, other = answers.pooled(first, epochs), answers.pooled(second, epochs)
        if one and other and not found.is_clear and found.answers < _SMALL_OVERLAP * (one.answers + other.answers):
            with suppress(InputError):  # a quantile may lie beyond an outer edge there
                found = replace(found, notes=(f"{_LITTLE_OVERLAP} {worded((one, other), what=what)}", *found.notes))
        return found
    if since is not None or until is not None:
        raise InputError("--from and --until are for two segments. A period has its own dates.")
    return worded(_periods(answers, calendar, segment, first, second), what=what)


def labels_of(first: str, second: str) -> tuple[str, str]:
    """Return what a sentence calls two sides. Values of one column need no name of it, unless they are numbers."""
    (column, _, one), (other_column, _, other) = first.partition("="), second.partition("=")
    if one and column == other_column:
        return (f"{column} {one}", f"{column} {other}") if one[0].isdigit() else (one, other)
    return first, second


def _periods(answers: MetricAnswers, calendar: Calendar, segment: str, *names: str) -> tuple[Period, Period]:
    first, second = map(calendar.named, names)
    if max(first.start, second.start) < min(first.stop, second.stop):
        raise InputError(f"{names[0]} and {names[1]} overlap. Give periods that share no epoch.")
    one, other = answers.pooled(segment, first), answers.pooled(segment, second)
    if not (one and other):
        start, end = calendar.ends(1, max(1, calendar.closed), as_dates=True)
        closed = f"The closed epochs are from {start} to {end}." if calendar.closed else "No epoch is closed yet."
        raise InputError(f"{names[bool(one)]} has no closed epoch with users of {segment or answers.name}. {closed}")
    return one, other


def comparison(
    metric: MetricAnswers,
    calendar: Calendar,
    sides: tuple[Period, Period],
    labels: tuple[str, str],
    what: str | None = None,
    *,
    any_time: bool = False,
) -> Comparison:
    """Return the comparison of two pooled sides. Raises `InputError` if either has no answers."""
    epochs = {*sides[0].epochs.tolist(), *sides[1].epochs.tolist()}
    notes = metric.notes({side.segment for side in sides}, range(min(epochs), max(epochs) + 1))
    for side, label in zip(sides, labels, strict=True):
        if side.pool is None:
            raise InputError(f"{label} has no answers to compare. {' '.join(notes) or 'Try a longer time.'}")
    if not (candidates := metric.statistic.compared(metric.series.names) if what is None else [what]):
        raise InputError(f"No item of {metric.name} has stood out yet. Name one with --what.")
    looks = len(epochs) + _USUAL_LOOKS
    chance = _MISS_CHANCE / len(candidates) * (_USUAL_LOOKS / (looks * (looks - 1)) if any_time else 1)
    z = float(-ndtri(chance / 2))
    found = differences(metric, *sides, z)
    if what is not None and what not in found:
        choices = f" It has: {', '.join(found)}." if any(found) else ""
        raise InputError(f"{metric.name} has no {what!r} to compare.{did_you_mean(what, found)}{choices}")
    what = max(candidates, key=lambda name: clarity(found[name]))
    if not math.isfinite((difference := found[what]).estimate):
        raise InputError(
            f'{what} lies beyond an outer edge. Compare a share, such as --what "{metric.series.names[-1]}".'
        )
    rows = [_row(metric, calendar, side, what) for side in sides]
    answers, is_clear = sides[0].answers + sides[1].answers, not difference.low <= 0 <= difference.high
    words = _Words(metric.statistic, what, what in metric.series.names, difference)
    more = None if is_clear or not words.is_series else _more_answers(difference, answers, z)
    notes += _caveats(sides, len(candidates), any_time=any_time)
    sentence = words.sentence(labels, answers, more)
    return Comparison(*difference, rows[0], rows[1], is_clear, answers, more, any_time, sentence, tuple(notes))


def differences(metric: MetricAnswers, first: Period, second: Period, z: float) -> dict[str, Figure]:
    """Return the first side less the second, in each series and each quantile. Both must have answers."""
    statistic, found = metric.statistic, {}
    ones, others = (_unclipped(metric, side, z) for side in (first, second))
    for what, one in ones.items():
        other, estimate = others[what], one.estimate - others[what].estimate
        low = estimate - math.hypot(one.estimate - one.low, other.high - other.estimate)
        high = estimate + math.hypot(one.high - one.estimate, other.estimate - other.low)
        if what in metric.series.names:
            lowest, highest = statistic.bounds
            estimate = min(highest, max(lowest, one.estimate)) - min(highest, max(lowest, other.estimate))
            low, high = max(-statistic.width, min(low, estimate)), min(statistic.width, max(high, estimate))
        found[what] = Figure(estimate, low, high)
    return found


def clarity(difference: Figure) -> float:
    """Return how far a difference's interval is from being centred on 0. Above 1, it leaves 0 out."""
    return abs(difference.low + difference.high) / (difference.high - difference.low)


def all_figures(metric: MetricAnswers, period: Period) -> dict[str, Figure]:
    """Return a period's figures, and with them the series that `rollup` has no rows for."""
    if period.pool is None:
        return {}
    shares = zip(metric.series.names, period.pool.mean, *period.pool.interval(Z_95), strict=True)
    in_units = metric.statistic.in_units
    series = {name: Figure(*map(in_units, ShareEstimate(*map(float, own)).clipped)) for name, *own in shares}
    return series | metric.figures(period).named


def _unclipped(metric: MetricAnswers, period: Period, z: float) -> dict[str, Figure]:
    assert period.pool
    shares = zip(metric.series.names, period.pool.mean, *period.pool.interval(z), strict=True)
    series = {name: Figure(*(metric.statistic.in_units(float(each)) for each in own)) for name, *own in shares}
    return metric.figures(period, z).named | series


def _row(metric: MetricAnswers, calendar: Calendar, side: Period, what: str) -> RollupRow:
    ends = calendar.ends(int(side.epochs[0]), int(side.epochs[-1]), as_dates=True)
    return RollupRow.of(ends, metric.name, side, what, all_figures(metric, side)[what])


def _size_to_show(difference: Figure) -> float:
    """Return the difference that is seen or, if that is next to nothing, half the margin of error."""
    return max(abs(difference.estimate), (difference.high - difference.low) / 4)


def _more_answers(difference: Figure, answers: int, z: float) -> int:
    """Return, to two figures, how many more answers would show that size four times in five."""
    error = (difference.high - difference.low) / 2 / z
    more = max(1.0, answers * (((z + ndtri(_POWER)) * error / _size_to_show(difference)) ** 2 - 1))
    return math.ceil(float(f"{more:.2g}"))


def _caveats(sides: Sequence[Period], candidates: int, *, any_time: bool) -> list[str]:
    notes = [
        "This 95% interval holds however often you look, so you may stop as soon as it is clear."
        if any_time
        else "This 95% interval is for one look. If you check again and again until it is clear, use --any-time."
    ]
    if candidates > 1:
        notes.append(
            f"That is the clearest of {candidates} shares, which the interval allows for. --what names another."
        )
    if (received := min(side.received for side in sides)) < 0.995:
        notes.append(f"It is of the devices that were heard from, which are {received:.0%} of those expected.")
    answers, worth = sum(side.answers for side in sides), sum(side.pool.size for side in sides if side.pool)
    if answers > _UNEVEN * worth:
        notes.append(
            f"The answers are spread unevenly, and are worth about {worth:,.0f} even ones. If most came under a focus, "
            "its dates alone give a narrower interval."
        )
    return notes


@dataclass(frozen=True)
class _Words:
    """Writes a difference with as many decimals as its margin supports."""

    statistic: Statistic
    what: str
    is_series: bool
    difference: Figure

    def sentence(self, labels: tuple[str, str], answers: int, more: int | None) -> str:
        (first, second), (estimate, low, high) = labels, self.difference
        about, basis = f"For {self.what}: " if self.what else "", f"from {counted(answers, 'answer')}"
        if low > 0 or high < 0:
            near, far = sorted((abs(low), abs(high)))
            size = f"{self._amount(abs(estimate))} {'higher' if low > 0 else 'lower'}"
            return (
                f"{about}{first} is {size} than {second} (likely {self._number(near)} to {self._number(far)}), {basis}."
            )
        span = f"the difference is likely {self._number(low)} to {self._amount(high)}, {basis}"
        if more:
            span += (
                f", and it would take about {more:,} more to show one of {self._amount(_size_to_show(self.difference))}"
            )
        return f"{about}{'c' if about else 'C'}annot tell whether {first} is higher or lower than {second}: {span}."

    def _amount(self, number: float) -> str:
        return self._number(number) + " points" * self._is_share

    def _number(self, number: float) -> str:
        if math.isinf(number):
            return "any amount" if number > 0 else "any amount less"
        scale = 100 if self._is_share else 1
        width = scale * (self.difference.high - self.difference.low)
        decimals = max(int(self._is_share), 1 - math.floor(math.log10(width))) if 0 < width < math.inf else 1
        return f"{scale * number:z,.{decimals}f}".replace("-", "−")

    @property
    def _is_share(self) -> bool:
        return self.statistic.is_share and self.is_series
