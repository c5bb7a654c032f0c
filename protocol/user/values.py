"""What an event's cells stand for. A statistic reads them through `Cells`, in a file or on a device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.items import Items

COMPARISONS = {"above": np.greater, "below": np.less, "at_least": np.greater_equal, "at_most": np.less_equal}
Fill: TypeAlias = bool | float | str | None
"""What a missing value stands for. With None, its event is left out."""


class Cells(Protocol):
    """One column of some events. Each method's result has an entry for each event."""

    def numbers(self) -> Floats:
        """Return the cells as numbers, with NaN where there is none."""

    def items(self) -> tuple[Sequence[str], Ints]:
        """Return the distinct texts, and each cell's place among them, or −1 where it is missing."""

    def is_one_of(self, values: Sequence[str]) -> Flags:
        """Return which cells are among some listed values (`listed_values.py`)."""

    def is_missing(self) -> Flags:
        """Return which cells have no value."""


@dataclass(frozen=True)
class Condition:
    """What a cell must be: one of some texts, a number within some limits, or none of some texts. Each that is set."""

    one_of: tuple[str, ...] | None
    limits: dict[str, float]
    """By their names in COMPARISONS."""
    none_of: tuple[str, ...] | None = None
    """The study file's `not`."""

    def is_met_by(self, cells: Cells) -> Flags:
        """Return which cells meet the condition. A missing one meets only `none_of`."""
        met = [cells.is_one_of(self.one_of)] if self.one_of else []
        if self.limits:
            met.append(within_limits(cells.numbers(), self.limits))
        if self.none_of:
            met.append(~cells.is_one_of(self.none_of))
        return np.asarray(np.logical_and.reduce(met))


@dataclass(frozen=True)
class EventValues:
    """Some events' values: either a share of the range for each, or an item for each."""

    is_absent: Flags
    """Which events had no value. Theirs is the fill, and is meaningless if there is none."""
    shares: Floats | None = None
    places: Ints | None = None
    """Each event's place among `items`."""
    items: Items | None = None
    texts: Sequence[str] = ()
    """What those items were made from, if they were read as text."""
    is_clamped: Flags | None = None
    is_unlisted: Flags | None = None
    """Which events have an item that the dictionary lacks."""
    is_in_lowest_bin: Flags | None = None
    is_in_highest_bin: Flags | None = None


def within_limits(numbers: Floats, limits: Mapping[str, float]) -> Flags:
    """Return which numbers meet every limit."""
    return np.asarray(np.logical_and.reduce([COMPARISONS[key](numbers, end) for key, end in limits.items()]))


def filled_numbers(cells: Cells, fill: Fill) -> tuple[Floats, Flags]:
    """Return the cells as numbers, with the fill where there is none, and which those were."""
    numbers = cells.numbers()
    is_absent = np.isnan(numbers)
    return numbers if fill is None else np.where(is_absent, float(fill), numbers), is_absent


def clamped_shares(cells: Cells, fill: Fill, bounds: tuple[float, float]) -> EventValues:
    """Return numbers clamped to a range, as shares of it. Leaving one out would let taking part depend on a value."""
    (numbers, is_absent), (lowest, highest) = filled_numbers(cells, fill), bounds
    shares: Floats = np.clip(numbers, lowest, highest, dtype=np.float64)
    shares -= lowest
    shares /= highest - lowest
    return EventValues(is_absent, shares, is_clamped=(numbers < lowest) | (numbers > highest))
