"""Reads each row's value for the metric that its user has. The cells of other metrics are not looked at."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.items import OTHER, ItemEncoder, normalized, spelled
from ldpstream.protocol.user.values import as_bins
from ldpstream.readers import counters
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import USUAL_MISSING, Conventions, as_text, distinct
from ldpstream.readers.counters import CLAMPED, LOOKALIKE
from ldpstream.schemas.statistic import Condition
from ldpstream.schemas.study import Study


@dataclass
class RowValues:
    """Each array has an entry for every row."""

    is_absent: Flags
    shares: Floats | None = None
    """For a rate or a mean."""
    items: Ints | None = None
    """For the others, an index into `keys` and `spellings`."""
    keys: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    spellings: list[bytes | None] = field(default_factory=list)
    is_wanted: Flags | None = None
    """Whether it meets `where`, if there is one."""
    noted: dict[str, Flags] = field(default_factory=dict)
    """What the operator is told of, for the rows that count."""


class MetricReader:
    """Reads the values of a study that has one statistic."""

    def __init__(self, study: Study) -> None:
        self._given, self._statistic = study.input, study.statistic
        self._encoder = ItemEncoder(study.statistic.items)
        self.columns = list(dict.fromkeys([study.input.value, *(study.statistic.where or ())]))

    def read(self, table: Mapping[str, pa.Array], conventions: Conventions) -> RowValues:
        """Return the values. A row that `where` leaves out is not read, so its value can trouble nothing."""
        cells, where = table[self._given.value], self._statistic.where
        if not where:
            return self._values(cells, conventions)
        met = [self._meets(table[name], condition, conventions) for name, condition in where.items()]
        wanted = np.flatnonzero(is_wanted := np.logical_and.reduce(met))
        found = gathered([(wanted, self._values(cells.take(wanted), conventions))], len(cells))
        found.is_wanted = is_wanted
        return found

    def _meets(self, cells: pa.Array, condition: Condition, conventions: Conventions) -> Flags:
        if not condition.one_of:
            return condition.holds(self._numbers(cells, conventions))
        texts, places = distinct(cells)
        listed = [text is not None and normalized(text) in condition.one_of for text in as_text(texts).to_pylist()]
        return np.asarray(np.array([*listed, False])[places])

    def _values(self, cells: pa.Array, conventions: Conventions) -> RowValues:
        statistic, fill = self._statistic, self._given.fill
        if statistic.kind == "frequency":
            return self._items(cells)
        if statistic.one_of:
            # An empty cell is not one of them. Leaving its row out would let taking part depend on the value.
            counts = self._meets(cells, statistic, conventions)
            if fill is not None and spelled(fill) in statistic.one_of:
                counts = counts | (to_items(cells, self._given.missing)[1] < 0)
            return RowValues(np.zeros(len(cells), bool), counts.astype(np.float64))
        numbers = self._numbers(cells, conventions)
        is_absent = np.isnan(numbers)
        if fill is not None:
            numbers = np.where(is_absent, float(fill), numbers)
        if statistic.edges:
            bins = len(statistic.edges) + 1
            return RowValues(is_absent, None, as_bins(numbers, statistic.edges), np.arange(1, bins + 1), [None] * bins)
        lowest, highest = statistic.value_bounds
        noted = {} if statistic.limits else {CLAMPED: (numbers < lowest) | (numbers > highest)}
        return RowValues(is_absent, statistic.shares(numbers), noted=noted)

    def _numbers(self, cells: pa.Array, conventions: Conventions) -> Floats:
        numbers, given = to_numbers(cells, conventions), self._given
        if not given.missing:
            return numbers
        sentinels = to_numbers(pa.array(given.missing), Conventions(given, learns=False))
        return np.where(np.isin(numbers, sentinels), np.nan, numbers)

    def _items(self, cells: pa.Array) -> RowValues:
        statistic, fill = self._statistic, self._given.fill
        texts, items = to_items(cells, self._given.missing)
        is_absent, texts = items < 0, [*texts, str(fill or "")]
        items, encoded = np.where(is_absent, len(texts) - 1, items), self._encoder.encode(texts)
        noted = {counters.UNLISTED: (encoded.keys == OTHER)[items]} if statistic.dictionary else {}
        suspects = [place for place, text in enumerate(texts) if text.lower() in USUAL_MISSING]
        if suspects and self._given.missing is None:
            listed = {fill, *(statistic.dictionary or ())}
            noted[LOOKALIKE] = np.isin(items, [place for place in suspects if texts[place] not in listed])
        spellings = (
            [None] * len(texts) if encoded.spellings is None else [s[: statistic.longest] for s in encoded.spellings]
        )
        return RowValues(is_absent, None, items, encoded.keys, list(spellings), noted=noted)


def gathered(parts: list[tuple[Ints, RowValues]], count: int) -> RowValues:
    """Return the values of all rows, given those of some that do not overlap."""
    whole = RowValues(np.zeros(count, bool), keys=np.zeros(1, np.int64), spellings=[None])
    for rows, part in parts:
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
        for name, flags in part.noted.items():
            whole.noted.setdefault(name, np.zeros(count, bool))[rows] = flags
    return whole


def to_items(column: pa.Array, missing: Sequence[str] | None) -> tuple[list[str], Ints]:
    """Return some texts, and each row's index into them, or −1.

    NA is an item unless the study says otherwise: dropping it would let taking part depend on the value.
    """
    cells, places = distinct(column)
    texts, absent = [text or "" for text in as_text(cells).to_pylist()], {"", *(text.lower() for text in missing or ())}
    usable = np.array([-1 if text.strip().lower() in absent else place for place, text in enumerate([*texts, ""])])
    return texts, usable[places]
