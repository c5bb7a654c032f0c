"""What became of the rows of one input."""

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
from ldpstream.readers.counters import LATE, MALFORMED, PLACEHOLDER_USER
from ldpstream.readers.sums.event_sample import EventSample
from ldpstream.readers.sums.summaries import Summary, rejected_rows
from ldpstream.readers.sums.turnout import Turnout

_HARMLESS = (LATE, "zero weight", PLACEHOLDER_USER)
FEWEST_FAULTS = 10
"""Fewer unusable rows than this stop nothing, unless they are all there is."""


@dataclass
class InputCounts:
    """Of one file, or one batch of messages. For the operator's eyes only."""

    path: str
    rows: dict[int, int] = field(default_factory=dict)
    """Usable rows, by epoch."""
    dated: dict[int, int] = field(default_factory=dict)
    """Rows with a user and a time, by epoch, whatever their values."""
    turnout: Turnout = field(default_factory=Turnout)
    """Their users, in the epochs that are open."""
    passed: Turnout = field(default_factory=Turnout)
    """In a stream, the same with the allowed lateness taken off."""
    events: EventSample = field(default_factory=EventSample)
    """A sample of their users and times, in the epochs that are open."""
    first: str = ""
    """A hash of the user and the time in its first row."""
    span: tuple[int, int] | None = None
    """The first and last moment of its dated rows."""
    rejected: dict[str, int] = field(default_factory=dict)
    outside: int = 0
    first_outside: int | None = None
    clamped: int = 0
    lookalikes: int = 0
    remarks: dict[str, int] = field(default_factory=dict)
    example: str = ""
    """Its first rejected row."""
    conventions: dict[str, str] = field(default_factory=dict)
    """What it showed of how it spells dates and numbers."""

    def count(self, chunk: Chunk, summary: Summary) -> None:
        """Note some more of its rows."""
        reasons = {reason: len(rows) for reason, rows in summary.rejected.items()}
        reasons[MALFORMED] = sum(each.records for each in chunk.malformed)
        self._add(
            InputCounts(
                self.path,
                rows=summary.usable_rows,
                dated=summary.dated_rows,
                turnout=summary.turnout,
                passed=summary.passed,
                events=summary.events,
                first=_first_row(chunk),
                span=summary.span,
                rejected=reasons,
                outside=summary.outside,
                first_outside=summary.first_outside,
                clamped=summary.clamped,
                lookalikes=summary.lookalikes,
                remarks=chunk.remarks + summary.remarks,
                example="" if self.example else _example(chunk, summary),
            )
        )

    def absorb(self, part: Self) -> Self:
        """Add what another part of the same file, or another batch of messages, held."""
        self._add(part)
        return self

    def _add(self, part: "InputCounts") -> None:
        for name in ("turnout", "passed"):
            setattr(self, name, Turnout.union([getattr(self, name), getattr(part, name)]))
        self.events = EventSample.total([self.events, part.events])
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
    """What became of the rows of some sources. For the operator's eyes only."""

    by_epoch: Counter[int]
    rejected: Counter[str]
    outside: int
    clamped: int
    lookalikes: int
    counters: Counter[str]

    @classmethod
    def of(cls, sources: Sequence[InputCounts], earlier: Counter[str] | None = None) -> "Totals":
        """Add sources up."""
        return cls(
            sum((Counter(source.rows) for source in sources), Counter[int]()),
            sum((Counter(source.rejected) for source in sources), Counter[str]()),
            outside=sum(source.outside for source in sources),
            clamped=sum(source.clamped for source in sources),
            lookalikes=sum(source.lookalikes for source in sources),
            counters=sum((Counter(source.remarks) for source in sources), Counter(earlier)),
        )

    @property
    def reasons(self) -> str:
        """The rejected rows, in words."""
        return ", ".join(f"{count:,} with {reason}" for reason, count in self.rejected.most_common())

    @property
    def faulty(self) -> int:
        """How many rows could not be understood."""
        return sum(count for reason, count in self.rejected.items() if reason not in _HARMLESS)

    @property
    def read(self) -> int:
        """How many rows were understood or not."""
        return self.by_epoch.total() + self.outside + self.faulty + self.counters[counters.NOT_WANTED]

    @property
    def listed(self) -> float:
        """The share of usable rows whose item is in the dictionary, if there is one."""
        return 1 - self.counters[counters.UNLISTED] / max(1, self.by_epoch.total())

    def of_metric(self, remark: str, metric: str) -> int:
        """Return a count among the rows of one metric's users."""
        return self.counters[counters.of_metric(remark, metric)]


def _example(chunk: Chunk, summary: Summary) -> str:
    """Return the first row that was rejected for the most common reason."""
    reason = max(summary.rejected, key=lambda reason: len(summary.rejected[reason]), default=None)
    if reason is None or len(chunk.malformed) > len(summary.rejected[reason]):
        return next(
            (
                json.dumps(each.text[:200], ensure_ascii=False) + f" ({each.found})" * bool(each.found)
                for each in chunk.malformed
            ),
            "",
        )
    row = next(rejected_rows(chunk, replace(summary, rejected={reason: summary.rejected[reason][:1]})))["row"]
    return json.dumps({name: cell and cell[:60] for name, cell in row.items()}, ensure_ascii=False)


def _first_row(chunk: Chunk) -> str:
    """The first two columns are the user and the time."""
    cells = [as_text(column.combine_chunks()).to_pylist() for column in chunk.table[:1].columns[:2]]
    return hashlib.sha256(json.dumps(cells).encode()).hexdigest()[:16] if len(chunk.table) else ""
