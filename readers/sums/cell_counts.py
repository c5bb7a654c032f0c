"""Counts what kinds of cell each epoch has, so that the checks can tell when an export does not fit its study.

These counts depend on values. They are for the operator alone, and the most that they can do is to refuse input.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.listed_values import has_last_zero, number_in
from ldpstream.readers.cells.listed import listed_cells, rough_form
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import USUAL_MISSING, Conventions, has_fractions
from ldpstream.readers.columns import why_absent
from ldpstream.readers.sums.by_epoch import rows_by_epoch
from ldpstream.schemas.study import Study

# The kinds of cell that a column can have, beside the counters of `counters.py` for a metric. Their text is stored.
EMPTY, ABSENT = "empty", "absent"
"""A cell with no value; and of those, one whose field the row does not have at all. Its detail says what it has."""
LISTED, NEAR, UNMATCHED = "listed", "near", "unmatched"
"""A listed value; a near match of one, with its spelling as a second detail; and any cell that is not a listed one."""
VERSION_AS_NUMBER = "version as a number"
ALL = "all"

_SEPARATOR = "\x1f"
_MOST_NEAR = 8
"""The near matches that are kept of one column in one table. Each may be some user's own invention."""
_VERSION = re.compile(r"version|release|build", re.IGNORECASE)


def key_of(kind: str, *details: str) -> str:
    """Return the key of a kind of cell. The first detail is its column, or its metric's name."""
    return _SEPARATOR.join([kind, *details])


@dataclass(frozen=True)
class CellCounts:
    """For each epoch, how many of its dated rows have each kind of cell."""

    by_epoch: dict[int, dict[str, int]] = field(default_factory=dict)

    @classmethod
    def sum(cls, parts: list[Self]) -> Self:
        """Add counts together."""
        total: dict[int, Counter[str]] = defaultdict(Counter)
        for part in parts:
            for epoch, counts in part.by_epoch.items():
                total[epoch].update(counts)
        return cls({epoch: dict(total[epoch]) for epoch in sorted(total)})

    def within(self, epochs: range) -> Self:
        """Return the counts of some epochs."""
        return type(self)({epoch: counts for epoch, counts in self.by_epoch.items() if epoch in epochs})

    @property
    def total(self) -> Counter[str]:
        """The counts of all epochs together."""
        total = Counter[str]()
        for counts in self.by_epoch.values():
            total.update(counts)
        return total


def details_of(counts: Mapping[str, int], *start: str) -> dict[str, int]:
    """Return the counts whose keys begin with a kind and some details, by the rest of their keys."""
    prefix = key_of(*start, "")
    return {key.removeprefix(prefix): rows for key, rows in counts.items() if key.startswith(prefix)}


def may_be_versions(study: Study, column: str) -> bool:
    """Return whether 1.1 and 1.10 may be two things in a column: if it is a segment, or is named like a version."""
    return column in study.segments or bool(_VERSION.search(column))


class CellCounter:
    """Counts the cells of one table, given each row's epoch and which rows are dated and in an open epoch."""

    def __init__(self, study: Study, epochs: Ints, is_open: Flags) -> None:
        self._study, self._epochs, self._by_value = study, epochs, study.by_value
        self._is_open = None if is_open.all() else is_open
        self._all = rows_by_epoch(epochs if self._is_open is None else epochs[is_open])
        self.counts = CellCounts({epoch: {ALL: rows} for epoch, rows in self._all.items()})

    def add(self, key: str, flags: Flags) -> None:
        """Count the rows that have one kind of cell."""
        if flags.any():
            chosen = flags if self._is_open is None else flags & self._is_open
            for epoch, rows in (self._all if flags.all() else rows_by_epoch(self._epochs[chosen])).items():
                self.counts.by_epoch[epoch][key] = rows

    def add_columns(self, table: pa.Table, cells: Mapping[str, pa.Array], conventions: Conventions) -> None:
        """Count the cells of the columns that are segments, or that a `where` or a `one_of` tests."""
        study, listed = self._study, self._study.listed_values
        for name in cells:
            if (instead := why_absent(table.schema.field(name))) is not None:
                self.add(key_of(ABSENT, name, instead), np.ones(len(table), bool))
        for name, values in listed.items():
            self._add_listed(name, cells[name], values, conventions)
        for name in {name for metric in study.all_metrics for name in metric.where} - listed.keys():
            self.add(key_of(EMPTY, name), np.isnan(to_numbers(cells[name], Conventions(study.input, learns=False))))

    def _add_listed(self, name: str, column: pa.Array, values: tuple[str, ...], conventions: Conventions) -> None:
        texts, matches, places = listed_cells(column, values, self._by_value.get(name, ()), conventions)
        missing = {"", *USUAL_MISSING, *(text.lower() for text in self._study.input.missing or ())}
        is_typed, is_version = has_fractions(column), may_be_versions(self._study, name)
        by_form, by_number = ({form(each): each for each in values} for form in (rough_form, number_in))
        kinds: dict[str, list[int]] = defaultdict(list)
        near_matches = 0
        # The place −1, of a null, is that of the empty text which is appended.
        for place, (text, match) in enumerate(zip([*texts, ""], [*matches, None], strict=True)):
            kinds[key_of(UNMATCHED, name) if match is None else key_of(LISTED, name, match)].append(place)
            if is_version and ((is_typed and "." in text) or (match not in (None, text) and has_last_zero(text))):
                kinds[key_of(VERSION_AS_NUMBER, name)].append(place)
            if match is None and text.lower() in missing:
                kinds[key_of(EMPTY, name)].append(place)
            elif match is None and values and near_matches < _MOST_NEAR:
                # As text, 1.1 is another version than 1.10. As a stored number it may well be that one.
                number = number_in(text) if is_typed or text.endswith(".0") else None
                if near := by_form.get(rough_form(text)) or (number is not None and by_number.get(number)):
                    kinds[key_of(NEAR, name, near, text[:60])].append(place)
                    near_matches += 1
        self._add_by_place(kinds, places, len(texts) + 1)

    def _add_by_place(self, kinds: Mapping[str, list[int]], places: Ints, size: int) -> None:
        """Count several kinds in one pass over the rows. Distinct cells that are of the same kinds form a class."""
        keys_by_place: list[tuple[str, ...]] = [()] * size
        for key, own in kinds.items():
            for place in own:
                keys_by_place[place] += (key,)
        classes = {keys: number for number, keys in enumerate(dict.fromkeys(keys_by_place))}
        first = min(self._all, default=0)
        pairs = (self._epochs - first) * len(classes) + np.array([classes[keys] for keys in keys_by_place])[places]
        keys_by_class = list(classes)
        for pair, rows in rows_by_epoch(pairs if self._is_open is None else pairs[self._is_open]).items():
            counts = self.counts.by_epoch[first + pair // len(classes)]
            for key in keys_by_class[pair % len(classes)]:
                counts[key] = counts.get(key, 0) + rows
