"""Reads each row's value for the metric that its user has. The cells of other metrics are not looked at.

What a cell is worth is up to the metric's `Statistic`. This file hands it the cells of the rows that meet `where`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.user.values import EventValues
from ldpstream.readers.cells.listed import listed_cells
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import USUAL_MISSING, Conventions, as_text, distinct
from ldpstream.readers.counters import CLAMPED, HIGHEST_BIN, LOOKALIKE, LOWEST_BIN, UNLISTED
from ldpstream.schemas.input import Input
from ldpstream.schemas.study import Metric, Study


@dataclass
class RowValues:
    """The values of a table's rows, of one metric or of several. All but `keys` and `spellings` are by row."""

    is_absent: Flags
    """Whether the row had no value. It then has the fill, if there is one."""
    shares: Floats | None = None
    """A number, scaled to [0, 1]."""
    items: Ints | None = None
    """An item or a bin, as an index into `keys` and `spellings`."""
    keys: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    spellings: list[bytes | None] = field(default_factory=list)
    is_wanted: Flags | None = None
    """Whether it meets `where`, if there is one."""
    flagged: dict[str, Flags] = field(default_factory=dict)
    """For each counter, such as CLAMPED, the rows that it applies to."""


@dataclass(frozen=True)
class _Column:
    """A column of a table, as the `Cells` that a statistic reads."""

    cells: pa.Array
    given: Input
    conventions: Conventions
    by_value: tuple[str, ...]

    def numbers(self) -> Floats:
        numbers = to_numbers(self.cells, self.conventions)
        if not self.given.missing:
            return numbers
        sentinels = to_numbers(pa.array(self.given.missing), Conventions(self.given, learns=False))
        return np.where(np.isin(numbers, sentinels), np.nan, numbers)

    def items(self) -> tuple[list[str], Ints]:
        """NA is an item unless the study says otherwise: dropping it would let taking part depend on the value."""
        cells, places = distinct(self.cells)
        texts = [text or "" for text in as_text(cells).to_pylist()]
        absent = {"", *(text.lower() for text in self.given.missing or ())}
        usable = np.array([-1 if text.strip().lower() in absent else place for place, text in enumerate([*texts, ""])])
        return texts, usable[places]

    def is_one_of(self, values: Sequence[str]) -> Flags:
        _, matches, places = listed_cells(self.cells, values, self.by_value, self.conventions)
        return np.asarray(np.array([*(match is not None for match in matches), False])[places])

    def is_missing(self) -> Flags:
        return self.items()[1] < 0


class MetricReader:
    """Reads one metric's values from tables."""

    def __init__(self, metric: Metric, study: Study) -> None:
        self._metric, self._given, self._by_value = metric, study.input, study.by_value

    def read(self, table: Mapping[str, pa.Array], is_own: Flags, conventions: Conventions) -> RowValues:
        """Return the values of the rows that `is_own` marks.

        A row that `where` leaves out is not read, so its value can trouble nothing.
        """
        column, where = self._metric.column, self._metric.where
        own = {name: table[name] if is_own.all() else table[name].filter(is_own) for name in {column, *where}}
        if not where:
            return self._values(own[column], conventions)
        met = [each.is_met_by(self._column(name, own[name], conventions)) for name, each in where.items()]
        is_wanted = np.logical_and.reduce(met)
        found = gathered([(is_wanted, self._values(own[column].filter(is_wanted), conventions))])
        found.is_wanted = is_wanted
        return found

    def _column(self, name: str, cells: pa.Array, conventions: Conventions) -> _Column:
        return _Column(cells, self._given, conventions, self._by_value.get(name, ()))

    def _values(self, cells: pa.Array, conventions: Conventions) -> RowValues:
        values = self._metric.statistic.values(self._column(self._metric.column, cells, conventions), self._metric.fill)
        found = {CLAMPED: values.is_clamped, UNLISTED: values.is_unlisted, LOOKALIKE: self._looks_missing(values)}
        found |= {LOWEST_BIN: values.is_in_lowest_bin, HIGHEST_BIN: values.is_in_highest_bin}
        flagged = {name: flags for name, flags in found.items() if flags is not None}
        if values.items is None:
            return RowValues(values.is_absent, values.shares, flagged=flagged)
        keys, spellings = values.items.keys, values.items.spellings
        spelled = [None] * len(keys) if spellings is None else spellings.tolist()
        return RowValues(values.is_absent, None, values.places, keys, spelled, flagged=flagged)

    def _looks_missing(self, values: EventValues) -> Flags | None:
        """Return which rows have an item such as "NA", unless the study shows that it knows of them."""
        suspects = [place for place, text in enumerate(values.texts) if text.lower() in USUAL_MISSING]
        if not suspects or self._given.missing is not None or values.places is None:
            return None
        known = {self._metric.fill, *(self._metric.statistic.known_items or ())}
        return np.isin(values.places, [place for place in suspects if values.texts[place] not in known])


def gathered(parts: list[tuple[Flags, RowValues]]) -> RowValues:
    """Return the values of all the rows of a table, given separate sets of them, each with its values.

    Each set's items are appended to one list. Its first place is for the rows that have no item.
    """
    count = len(parts[0][0])
    whole = RowValues(np.zeros(count, bool), keys=np.zeros(1, np.int64), spellings=[None])
    for is_own, part in parts:
        if count and is_own.all():
            return part
        rows = np.flatnonzero(is_own)
        whole.is_absent[rows] = part.is_absent
        if part.shares is not None:
            whole.shares = np.zeros(count) if whole.shares is None else whole.shares
            whole.shares[rows] = part.shares
        if part.items is not None:
            whole.items = np.zeros(count, np.int64) if whole.items is None else whole.items
            whole.items[rows] = part.items + len(whole.keys)
            whole.keys, whole.spellings = np.append(whole.keys, part.keys), whole.spellings + part.spellings
        if part.is_wanted is not None:
            whole.is_wanted = np.ones(count, bool) if whole.is_wanted is None else whole.is_wanted
            whole.is_wanted[rows] = part.is_wanted
        for name, flags in part.flagged.items():
            whole.flagged.setdefault(name, np.zeros(count, bool))[rows] = flags
    return whole
