"""Puts rows into groups by their keys, which is most of the work of adding events up."""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Ints, run_starts

_MOST_CELLS_FOR_A_ROW = 2


@dataclass(frozen=True)
class SortedGroups:
    """Groups that were found by sorting the rows. They are in the order of their keys."""

    keys: list[Ints]
    """For each key, its value in each group."""
    order: Ints
    starts: Ints
    """Where each group begins among the sorted rows."""

    @classmethod
    def of(cls, *keys: Ints) -> "SortedGroups":
        """Group by non-negative keys.

        Keys and row numbers are packed into one integer where they fit, since sorting values is several
        times faster than sorting indices.
        """
        rows = len(keys[0])
        *widths, row_width = [int(key.max(initial=0)).bit_length() for key in keys] + [rows.bit_length()]
        if sum(widths) + row_width > 63:
            order = np.lexsort(keys[::-1])
            starts = run_starts(*(key[order] for key in keys))
            return cls([key[order[starts]] for key in keys], order, starts)
        packed = np.zeros(rows, np.int64)
        for key, width in zip(keys, [*widths[1:], row_width], strict=True):
            packed |= key
            packed <<= width
        packed |= np.arange(rows, dtype=np.uint32)
        packed.sort()
        order = packed & ((1 << row_width) - 1)
        packed >>= row_width
        starts = run_starts(packed)
        return cls(_digits(packed[starts], [1 << width for width in widths]), order, starts)

    def sizes(self) -> Ints:
        """Return each group's number of rows."""
        return np.diff(self.starts, append=len(self.order))

    def sums(self, values: Ints) -> Ints:
        """Return each group's sum. A running total may wrap around, and its differences are still right."""
        running = values[self.order]
        totals: Ints = np.cumsum(running, out=running)[np.append(self.starts[1:], len(running))[: len(self.starts)] - 1]
        totals[1:] -= totals[:-1].copy()
        return totals


@dataclass(frozen=True)
class _TabledGroups:
    """The same groups, found in a table that has a cell for every combination of the keys."""

    keys: list[Ints]
    cells: Ints
    """Each row's."""
    counts: Ints
    """Of the rows in each cell."""
    used: Ints

    @classmethod
    def of(cls, keys: tuple[Ints, ...], lows: list[int], spans: list[int]) -> "_TabledGroups":
        cells = np.subtract(keys[0], lows[0], dtype=np.int64)
        for key, low, span in zip(keys[1:], lows[1:], spans[1:], strict=True):
            cells *= span
            cells += key
            cells -= low
        counts = np.bincount(cells)
        used = np.flatnonzero(counts > 0)
        return cls([digit + low for digit, low in zip(_digits(used, spans), lows, strict=True)], cells, counts, used)

    def sizes(self) -> Ints:
        """Return each group's number of rows."""
        return self.counts[self.used]

    def sums(self, values: Ints) -> Ints:
        """Return each group's sum."""
        totals = np.zeros(len(self.counts), np.int64)
        np.add.at(totals, self.cells, values)
        return totals[self.used]


def groups_of(*keys: Ints) -> SortedGroups | _TabledGroups:
    """Group by non-negative keys, in whichever way is quicker."""
    if len(keys[0]):
        lows = [int(key.min()) for key in keys]
        spans = [int(key.max()) - low + 1 for key, low in zip(keys, lows, strict=True)]
        if math.prod(spans) <= _MOST_CELLS_FOR_A_ROW * len(keys[0]):
            return _TabledGroups.of(keys, lows, spans)
    return SortedGroups.of(*keys)


def _digits(numbers: Ints, bases: list[int]) -> list[Ints]:
    """Return the digits of numbers that have another base in each place, the highest first."""
    digits: list[Ints] = []
    for base in bases[:0:-1]:
        higher = numbers // base
        numbers, digits = higher, [numbers - higher * base, *digits]
    return [numbers, *digits]
