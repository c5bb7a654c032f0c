"""Lengths of time and errors, in the words and units of a study's owner."""

import math

from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.wording import counted
from ldpstream.schemas.epochs import Epochs


def duration(epochs: Epochs, count: int) -> str:
    """Return how long some epochs last, such as "56 days"."""
    length, unit = _length(epochs)
    return counted(count * length, unit)


def every(epochs: Epochs) -> str:
    """Return "every day" or "every 28 days"."""
    length, unit = _length(epochs)
    return f"every {unit if length == 1 else counted(length, unit)}"


def epoch_defined(epochs: Epochs) -> str:
    """Return the sentence that says what an epoch is, which goes before any other use of the word."""
    return f"An epoch is the period that gets one estimate: here, {duration(epochs, 1)}."


def _length(epochs: Epochs) -> tuple[int, str]:
    return (1, "week") if epochs.length_in_units == (7, "day") else epochs.length_in_units


def figures(number: float) -> str:
    """Return a number to two significant figures, or to a whole one if it is larger."""
    if not 1e-7 < abs(number) < 1e15:
        return f"{number:.2g}"
    return f"{number:,.{max(0, 1 - math.floor(math.log10(abs(float(f'{number:.2g}')))))}f}"


def scaled(statistic: Statistic, error: float) -> float:
    """Return an error or a change in the unit that `unit_of` names."""
    return 100 * error if statistic.is_share else error


def unit_of(statistic: Statistic) -> str:
    """Return the unit in which a statistic's errors are shown."""
    return "percentage points" if statistic.is_share else "the value's own units"


def size(statistic: Statistic, error: float) -> str:
    """Return an error or a change with no unit, such as "0.58"."""
    return figures(scaled(statistic, error))


def amount(statistic: Statistic, error: float) -> str:
    """Return an error or a change for a sentence, such as "0.58 percentage points"."""
    return size(statistic, error) + (" percentage points" if statistic.is_share else "")


def range_of(statistic: Statistic) -> str:
    """Return a statistic's lowest and highest estimate, such as "0% to 25%"."""
    return " to ".join(f"{scaled(statistic, end):,.10g}{'%' if statistic.is_share else ''}" for end in statistic.bounds)


def with_range(subject: str, statistic: Statistic) -> str:
    """Return the subject of a sentence about errors. One in its own units gets its range, to judge them by."""
    return subject if statistic.is_share else f"{subject} (whose range is {range_of(statistic)})"
