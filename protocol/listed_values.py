"""Matches cells to the values that a study lists, in `one_of`, in `where` and in [segments].

Text that is listed matches only that text. A number or a boolean that is listed matches *by value*, however an export
spells it: 500 matches "500.0" and "5e2", and true matches "True", "t" and "1". A gateway and a device both go by this.
"""

import re
from collections.abc import Collection, Iterable
from typing import Self

from ldpstream.protocol.items import spelled

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
TRUTHS = dict.fromkeys(("true", "yes", "t", "y"), 1.0) | dict.fromkeys(("false", "no", "f", "n"), 0.0)
_EXACT_INTEGERS = 2**53
"""From here on, one float stands for several integers. So a listed number this large matches only as text."""


class WrittenNumber(float):
    """A number of a study file whose last zero may have been meant, as in the version 1.10."""

    written: str

    @classmethod
    def parse(cls, text: str) -> float:
        """Return a TOML float, as one of these if it has such a zero."""
        if not has_last_zero(text):
            return float(text)
        number = cls(text)
        number.written = text
        return number


class ByValue(str):
    """The spelling of a number or a boolean that a study lists. In a study's terms it is plain text, as it has been."""

    written = ""
    """How the file has it, if that was a `WrittenNumber`."""

    @classmethod
    def of(cls, value: float) -> Self:
        """Return the spelling of a number or a boolean."""
        text = cls(spelled(value))
        text.written = getattr(value, "written", "")
        return text


def as_listed(values: Iterable[object]) -> tuple[str, ...]:
    """Return the distinct spellings of the values in a study's list, in order. Raises ValueError for any other type."""
    texts: dict[str, str] = {}
    for value in values:
        if isinstance(value, int | float) and abs(value) < _EXACT_INTEGERS:
            texts[spelled(value)] = ByValue.of(value)
        elif isinstance(value, ByValue):
            texts[str(value)] = value
        else:
            texts.setdefault(spelled(value), spelled(value))
    return tuple(texts.values())


def has_last_zero(text: str) -> bool:
    """Return whether text is like 1.10: a number, and as a version another than 1.1."""
    return bool(re.fullmatch(r"\d+\.\d+0", text))


def number_in(text: str) -> float | None:
    """Return the number that a cell spells, with 1 and 0 for true and false, or None."""
    text = text.strip()
    return float(text) if NUMBER.fullmatch(text) else TRUTHS.get(text.lower())


def listed_as(cell: str, values: Collection[str], by_value: Collection[str]) -> str | None:
    """Return which of some listed values a cell is, or None. Those that are also in `by_value` match by value."""
    if cell in values:
        return cell
    if not by_value or (number := number_in(cell)) is None:
        return None
    return next((str(each) for each in values if each in by_value and number_in(each) == number), None)
