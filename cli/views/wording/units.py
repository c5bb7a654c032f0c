"""Counts, lengths of time and errors, in the words and units of a study's owner."""

import math
from datetime import timedelta

from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.statistic_keys import StatisticKeys

_SECONDS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


def counted(count: int, thing: str) -> str:
    """Return "1 day" or "1,000 days"."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def duration(epochs: Epochs, count: int) -> str:
    """Return how long some epochs last, such as "56 days"."""
    length, unit = _length(epochs)
    return counted(count * length, unit)


def every(epochs: Epochs) -> str:
    """Return "every day" or "every 28 days"."""
    length, unit = _length(epochs)
    return f"every {unit if length == 1 else counted(length, unit)}"


def epoch_defined(epochs: Epochs) -> str:
    """Return the sentence that goes before any other use of the word."""
    return f"An epoch is the period that gets one estimate: here, {duration(epochs, 1)}."


def _length(epochs: Epochs) -> tuple[int, str]:
    if isinstance(epochs.length, str):
        return int(epochs.length.removesuffix("mo")), "month"
    if epochs.length is None:
        return epochs.rounds or 1, "round"
    if epochs.length == timedelta(weeks=1):
        return 1, "week"
    seconds = round(epochs.length.total_seconds())
    return next((seconds // size, unit) for unit, size in _SECONDS.items() if seconds % size == 0)


def figures(number: float) -> str:
    """Return a number to two significant figures, or to a whole one if it is larger."""
    if not 1e-7 < abs(number) < 1e15:
        return f"{number:.2g}"
    return f"{number:,.{max(0, 1 - math.floor(math.log10(abs(float(f'{number:.2g}')))))}f}"


def in_units(statistic: StatisticKeys, error: float) -> float:
    """Return an error or a change in the unit that `unit_of` names."""
    return error if statistic.kind == "mean" else 100 * error


def unit_of(statistic: StatisticKeys) -> str:
    """Return the unit of its errors."""
    return "the value's own units" if statistic.kind == "mean" else "percentage points"


def amount(statistic: StatisticKeys, error: float) -> str:
    """Return an error or a change for a sentence, such as "0.58 percentage points"."""
    return figures(in_units(statistic, error)) + " percentage points" * (statistic.kind != "mean")


def range_of(statistic: StatisticKeys) -> str:
    """Return the lowest and the highest estimate, such as "0% to 25%"."""
    sign = "%" * (statistic.kind != "mean")
    return " to ".join(f"{in_units(statistic, end):,.10g}{sign}" for end in statistic.bounds)


def subject_of(statistic: StatisticKeys) -> str:
    """Return what its errors are the errors of."""
    shares = {"frequency": "an item's share of events", "distribution": "the share of events between two edges"}
    return shares.get(statistic.kind, f"the {statistic.kind}")
