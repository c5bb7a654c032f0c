"""What became of the rows of one input, and of several together. The checks judge these counts."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from ldpstream.protocol.errors import InputError
from ldpstream.readers import counters
from ldpstream.readers.cells.types import as_text
from ldpstream.readers.columns import Chunk
from ldpstream.readers.sums.cell_counts import CellCounts
from ldpstream.readers.sums.event_sample import EventSample
from ldpstream.readers.sums.summaries import Summary, rejected_rows
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.study import Metric

FEWEST_FAULTS = 10
"""Fewer unusable rows than this stop nothing, unless they are all there is."""
_HARMLESS = (counters.LATE, counters.ZERO_WEIGHT, counters.PLACEHOLDER_USER)
"""Rows that are rejected for these reasons were understood."""
_LONGEST_LINE, _LONGEST_CELL = 200, 60
"""The characters that an example quotes."""


@dataclass
class InputCounts:
    """The counts of one file, or one batch of messages. They are stored in state.json, and never published."""

    path: str
    rows: dict[int, int] = field(default_factory=dict)
    """Usable rows, by epoch."""
    dated: dict[int, int] = field(default_factory=dict)
    """Rows with a user and a time, by epoch, whatever their values."""
    turnout: Turnout = field(default_factory=Turnout)
    """The users of those rows, in the epochs that are open."""
    passed: Turnout = field(default_factory=Turnout)
    """In a stream, the same with the allowed lateness taken off each row's time."""
    events: EventSample = field(default_factory=EventSample)
    """A sample of the users and times of those rows, in the epochs that are open."""
    cells: CellCounts = field(default_factory=CellCounts)
    """What kinds of cell those rows have, in the same epochs."""
    first: str = ""
    """A hash of the user and the time in the first row, by which a file that has grown is recognized."""
    span: tuple[int, int] | None = None
    """The first and last moment of the dated rows."""
    rejected: dict[str, int] = field(default_factory=dict)
    """Rejected rows, by reason."""
    outside: int = 0
    first_outside: int | None = None
    """How many usable rows lie outside the study's epochs, and the moment of the first."""
    clamped: int = 0
    lookalikes: int = 0
    remarks: dict[str, int] = field(default_factory=dict)
    """The counters of `counters.py`, of which CLAMPED and LOOKALIKE are stored in the two fields above."""
    example: str = ""
    """The first rejected row."""
    conventions: dict[str, str] = field(default_factory=dict)
    """What the input showed of how it spells dates and numbers."""

    def count(self, chunk: Chunk, summary: Summary) -> None:
        """Add one more chunk of the input."""
        part = InputCounts(self.path, summary.usable_rows, summary.dated_rows, first=_first_row(chunk))
        for name in ("turnout", "passed", "events", "cells", "span", "outside", "first_outside"):
            setattr(part, name, getattr(summary, name))
        part.rejected = {reason: len(rows) for reason, rows in summary.rejected.items()}
        part.rejected[counters.MALFORMED] = sum(each.records for each in chunk.malformed)
        part.remarks = chunk.counters + summary.counters
        part.clamped, part.lookalikes = part.remarks.pop(counters.CLAMPED, 0), part.remarks.pop(counters.LOOKALIKE, 0)
        part.example = self.example or _example(chunk, summary)
        self._add(part)

    def absorb(self, part: Self) -> Self:
        """Add what another part of the same file, or another batch of messages, held."""
        self._add(part)
        return self

    def _add(self, part: "InputCounts") -> None:
        self.turnout = Turnout.union([self.turnout, part.turnout])
        self.passed = Turnout.union([self.passed, part.passed])
        self.events = EventSample.union([self.events, part.events])
        self.cells = CellCounts.sum([self.cells, part.cells])
        for name in ("rows", "dated", "rejected", "remarks"):
            setattr(self, name, dict(Counter(getattr(self, name)) + Counter(getattr(part, name))))
        for name in ("outside", "clamped", "lookalikes"):
            setattr(self, name, getattr(self, name) + getattr(part, name))
        if moments := [*(part.span or ()), *(self.span or ())]:
            self.span = (min(moments), max(moments))
        self.first_outside = part.first_outside if self.first_outside is None else self.first_outside
        self.example, self.first = self.example or part.example, self.first or part.first
        for key, convention in part.conventions.items():
            if self.conventions.setdefault(key, convention) != convention:
                raise InputError(f"{self.path} is not spelled one way throughout. Set input.{key}.")


@dataclass(frozen=True)
class Totals:
    """The counts of several inputs, added up."""

    by_epoch: Counter[int]
    """Usable rows."""
    rejected: Counter[str]
    outside: int
    counters: Counter[str]
    """Under the names in `counters.py`."""
    cells: Counter[str]
    """Under the keys of `cell_counts.py`."""

    @classmethod
    def of(cls, sources: Sequence[InputCounts], earlier: Counter[str] | None = None) -> "Totals":
        """Add up some inputs, and any counters that are kept from `earlier` ones."""
        rows, rejected, counted = Counter[int](), Counter[str](), Counter(earlier)
        for source in sources:
            rows += Counter(source.rows)
            rejected += Counter(source.rejected)
            counted += Counter({counters.CLAMPED: source.clamped, counters.LOOKALIKE: source.lookalikes})
            counted += Counter(source.remarks)
        cells = CellCounts.sum([source.cells for source in sources]).total
        return cls(rows, rejected, sum(source.outside for source in sources), counted, cells)

    @property
    def reasons(self) -> str:
        """The rejected rows, in words."""
        return ", ".join(f"{count:,} with {reason}" for reason, count in self.rejected.most_common())

    @property
    def faulty(self) -> int:
        """How many rows could not be understood."""
        return sum(count for reason, count in self.rejected.items() if reason not in _HARMLESS)

    @property
    def counted(self) -> int:
        """How many rows had a value that counts."""
        return self.by_epoch.total() - self.counters[counters.TURN_ONLY]

    @property
    def read(self) -> int:
        """How many rows there were, apart from those that were rejected for a harmless reason."""
        return self.counted + self.outside + self.faulty + self.counters[counters.NOT_WANTED]

    @property
    def listed(self) -> float:
        """The share of usable rows whose item is in the dictionary; 1 if there is no dictionary."""
        return 1 - self.counters[counters.UNLISTED] / max(1, self.counted)

    def listed_for(self, metric: Metric) -> float:
        """Return that share among the rows of one metric's users."""
        return 1 - self.of_metric(counters.UNLISTED, metric) / max(1, self.of_metric(counters.ROWS, metric))

    def of_metric(self, counter: str, metric: Metric) -> int:
        """Return a count among the rows of one metric's users."""
        return self.counters[counters.of_metric(counter, metric.name)]


def _example(chunk: Chunk, summary: Summary) -> str:
    """Return, as JSON, a chunk's first row that was rejected for the most common reason; or "" if none was."""
    reason = max(summary.rejected, key=lambda reason: len(summary.rejected[reason]), default=None)
    if reason is not None and len(summary.rejected[reason]) >= len(chunk.malformed):
        row = next(rejected_rows(chunk, replace(summary, rejected={reason: summary.rejected[reason][:1]})))["row"]
        return json.dumps({name: cell and cell[:_LONGEST_CELL] for name, cell in row.items()}, ensure_ascii=False)
    for line in chunk.malformed[:1]:
        return json.dumps(line.text[:_LONGEST_LINE], ensure_ascii=False) + (f" ({line.found})" if line.found else "")
    return ""


def _first_row(chunk: Chunk) -> str:
    """Return a hash of the user and the time in a chunk's first row, which are its first two columns."""
    cells = [as_text(column.combine_chunks()).to_pylist() for column in chunk.table[:1].columns[:2]]
    return hashlib.sha256(json.dumps(cells).encode()).hexdigest()[:16] if len(chunk.table) else ""
