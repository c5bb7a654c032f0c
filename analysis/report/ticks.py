"""Chooses round values and round dates for axes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count, takewhile

import numpy as np
from dateutil.relativedelta import relativedelta

from ldpstream.analysis.report.timeline import Timeline

_MOST_TICKS = 10
_GAP, _LEFT_OVERHANG, _RIGHT_OVERHANG = 2, 5, 3
"""In characters: the least space between labels, and how far one may reach beyond each end of the axis."""
_LONGEST = {
    "second": timedelta(seconds=1),
    "minute": timedelta(minutes=1),
    "hour": timedelta(hours=1),
    "day": timedelta(days=1),
    "month": timedelta(days=31),
    "year": timedelta(days=366),
}
"""The longest that each unit can be."""
_STEPS = [
    ("second", (1, 2, 5, 15, 30)),
    ("minute", (1, 2, 5, 15, 30)),
    ("hour", (1, 2, 3, 6, 12)),
    ("day", (1, 2, 4, 7, 14)),
    ("month", (1, 2, 3, 4, 6)),
    ("year", (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)),
    ("day", (28,)),  # for a study that holds only one first of a month
]
"""The distances between dates on an axis, in the order in which they are tried."""


@dataclass(frozen=True)
class Tick:
    """A label, at a position from 0 to 1."""

    position: float
    label: str


def round_step(least: float) -> float:
    """Return the smallest of 1, 2 and 5 times a power of ten that is at least this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))


def value_ticks(low: float, high: float, steps: int) -> list[float]:
    """Return round values that enclose a range in about this many steps."""
    step = round_step(max(high - low, 1e-9 * abs(high)) / steps if high > low else (abs(high) or 1) / steps)
    first = math.floor(low / step + 1e-9)
    return [number * step for number in range(first, max(first + 1, math.ceil(high / step - 1e-9)) + 1)]


def time_ticks(timeline: Timeline, characters: int) -> list[Tick]:
    """Return the finest round dates, or rounds, whose labels fit an axis that is this many characters wide.

    Where no two of those fit, the labels are epochs' own dates.
    """
    for candidates in _ticks_in_rounds(timeline) if timeline.epochs.rounds else _date_ticks(timeline):
        ticks = [tick for tick in candidates if _is_inside(tick, characters)]
        if len(ticks) > 1 and ticks == fitting(ticks, characters):
            return ticks
    every_epoch = (Tick(timeline.position(epoch), timeline.date(epoch)) for epoch in range(1, timeline.last + 1))
    return fitting(every_epoch, characters)


def fitting(ticks: Iterable[Tick], characters: int) -> list[Tick]:
    """Return the labels that stay within an axis, and clear of the one before."""
    kept: list[Tick] = []
    for tick in ticks:
        if _is_inside(tick, characters) and (not kept or _are_apart(kept[-1], tick, characters)):
            kept.append(tick)
    return kept


def _is_inside(tick: Tick, characters: int) -> bool:
    middle, half = tick.position * characters, len(tick.label) / 2
    return middle - half >= -_LEFT_OVERHANG and middle + half <= characters + _RIGHT_OVERHANG


def _are_apart(left: Tick, right: Tick, characters: int) -> bool:
    return (right.position - left.position) * characters >= (len(left.label) + len(right.label)) / 2 + _GAP


def _ticks_in_rounds(timeline: Timeline) -> Iterator[list[Tick]]:
    """Yield sets of labels for a study that counts rounds and not time, the finest first."""
    rounds = timeline.length[0]
    for most in range(_MOST_TICKS, 1, -1):
        step = max(1, int(round_step(timeline.last / most)))
        epochs = range(1, timeline.last + 1, step) if rounds > 1 else range(step, timeline.last + 1, step)
        yield [Tick(timeline.position(epoch), f"{(epoch - 1) * rounds + 1:,}") for epoch in epochs]


def _date_ticks(timeline: Timeline) -> Iterator[list[Tick]]:
    """Yield sets of round dates, the finest first. A date between two epochs' starts is placed in proportion."""
    starts = [start for epoch in range(1, timeline.last + 1) if isinstance(start := timeline.start(epoch), datetime)]
    if len(starts) < 2:
        return
    seconds, first, last = np.array([start.timestamp() for start in starts]), starts[0], starts[-1]
    for unit, amounts in _STEPS:
        for amount in amounts:
            step = amount * _LONGEST[unit]
            if step >= starts[1] - first and (last - first) / step <= _MOST_TICKS:
                dates = [date for date in _round_dates(first, last, unit, amount) if date >= first]
                epochs = 1 + np.interp([date.timestamp() for date in dates], seconds, np.arange(len(starts)))
                yield [
                    Tick(timeline.position(epoch), _label(date, unit, is_first=date == dates[0]))
                    for date, epoch in zip(dates, epochs.tolist(), strict=True)
                ]


def _round_dates(first: datetime, last: datetime, unit: str, amount: int) -> Iterator[datetime]:
    """Yield the dates up to `last` that are `amount` units apart, from one at or before `first`.

    Days count from the study's first, so that ticks fall on its own weeks. Other units count from a round date.
    """
    origin = first.replace(microsecond=0, second=0)
    if unit != "second":
        origin = origin.replace(minute=0)
    if unit not in ("second", "minute"):
        origin = origin.replace(hour=0)
    if unit in ("month", "year"):
        origin = origin.replace(day=1, month=1)
    if unit == "year":
        years = range(first.year + -first.year % amount, last.year + 1, amount)
        return (origin.replace(year=year) for year in years)
    step = relativedelta(months=amount) if unit == "month" else amount * _LONGEST[unit]
    return takewhile(lambda date: date <= last, (origin + step * number for number in count()))


def _label(date: datetime, unit: str, *, is_first: bool) -> str:
    if unit == "year":
        return str(date.year)
    if unit == "month":
        return f"{date:%b %Y}" if is_first or date.month == 1 else f"{date:%b}"
    if unit == "day" or not (date.hour or date.minute or date.second):
        return f"{date.day} {date:%b}"
    return f"{date:%H:%M:%S}" if unit == "second" else f"{date:%H:%M}"
