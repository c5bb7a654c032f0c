"""What each input held, remembered so that no row counts twice."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.storage.cells import as_text
from ldpstream.storage.columns import Chunk
from ldpstream.storage.store import Store, Stored
from ldpstream.storage.summaries import MALFORMED, Summary, rejected_rows
from ldpstream.storage.turnout import Turnout


@dataclass
class Source:
    """What one input file, or one batch of messages, held. For the operator's eyes only."""

    path: str
    sha256: str = ""
    """Empty for messages."""
    size: int = 0
    grown_from: list[str] = field(default_factory=list)
    """The checksums of its beginnings, cut at the sizes of earlier files."""
    rows: dict[int, int] = field(default_factory=dict)
    """Usable rows, by epoch."""
    dated: dict[int, int] = field(default_factory=dict)
    """Rows with a user and a time, by epoch, whatever their values."""
    turnout: Turnout = field(default_factory=Turnout)
    """Their users, in the epochs that are open."""
    passed: Turnout = field(default_factory=Turnout)
    """In a stream, the same with the allowed lateness taken off."""
    first: str = ""
    """A hash of the user and the time in its first row."""
    span: tuple[int, int] | None = None
    """The first and last moment of its dated rows."""
    rejected: dict[str, int] = field(default_factory=dict)
    outside: int = 0
    clamped: int = 0
    lookalikes: int = 0
    remarks: dict[str, int] = field(default_factory=dict)
    example: str = ""
    """Its first rejected row."""
    summaries: list[Stored] = field(default_factory=list)
    """Its sums for the epochs that are still open."""
    rejects: list[str] = field(default_factory=list)
    """The private files that hold its rejected rows."""
    habits: dict[str, str] = field(default_factory=dict)
    """What it showed of how it spells dates and numbers."""

    def count(self, chunk: Chunk, summary: Summary) -> None:
        """Note some more of its rows."""
        reasons = {reason: len(rows) for reason, rows in summary.rejected.items()}
        reasons[MALFORMED] = sum(each.records for each in chunk.malformed)
        first = None if self.example else next(rejected_rows(chunk, summary), None)
        self.absorb(
            Source(
                self.path,
                rows=_counted(summary.epochs),
                dated=_counted(summary.dated),
                turnout=summary.turnout,
                passed=summary.passed,
                first=_first_row(chunk),
                span=summary.span,
                rejected=reasons,
                outside=summary.outside,
                clamped=summary.clamped,
                lookalikes=summary.lookalikes,
                remarks=chunk.remarks + summary.remarks,
                example=json.dumps(first["row"], ensure_ascii=False)[:200] if first else "",
            )
        )

    def absorb(self, part: "Source") -> "Source":
        """Add what another part of the same file, or another batch of messages, held."""
        for name in ("turnout", "passed"):
            setattr(self, name, Turnout.union([getattr(self, name), getattr(part, name)]))
        for name in ("rows", "dated", "rejected", "remarks"):
            setattr(self, name, dict(Counter(getattr(self, name)) + Counter(getattr(part, name))))
        for name in ("outside", "clamped", "lookalikes", "summaries", "rejects"):
            setattr(self, name, getattr(self, name) + getattr(part, name))
        if moments := [*(part.span or ()), *(self.span or ())]:
            self.span = (min(moments), max(moments))
        self.example, self.first = self.example or part.example, self.first or part.first
        for key, habit in part.habits.items():
            if self.habits.setdefault(key, habit) != habit:
                raise InputError(f"{self.path} is not spelled one way throughout. Set input.{key}.")
        return self

    @property
    def open_epochs(self) -> list[int]:
        """The open epochs in which it has usable rows."""
        return [epoch for epoch in self.turnout.sketches if epoch in self.rows]

    def replaces(self, earlier: "Source", closed: int) -> bool:
        """Return whether this is a longer version of a file that an earlier run took."""
        if earlier.sha256 in self.grown_from:
            return True
        if not (self.sha256 and earlier.sha256 and self.span and earlier.span):
            return False
        past = [epoch for epoch in earlier.dated if epoch <= closed]
        covers = self.span[0] <= earlier.span[0] < earlier.span[1] <= self.span[1] and all(
            self.dated.get(epoch, 0) >= rows for epoch, rows in earlier.dated.items() if epoch > closed
        )
        same_past = bool(past) and all(self.dated.get(epoch) == earlier.dated[epoch] for epoch in past)
        return covers and self.first == earlier.first and (self.path == earlier.path or same_past)


def merged(sources: Sequence[Source], store: Store) -> Source:
    """Return one source with the open rows of several batches of messages."""
    whole = reduce(Source.absorb, sources, Source("messages"))
    tables = (table for stored in whole.summaries for table in store.read(stored))
    return replace(whole, summaries=[store.write("source", tables)], rejects=[])


def _first_row(chunk: Chunk) -> str:
    """The first two columns are the user and the time."""
    cells = [as_text(column.combine_chunks()).to_pylist() for column in chunk.table[:1].columns[:2]]
    return hashlib.sha256(json.dumps(cells).encode()).hexdigest()[:16] if len(chunk.table) else ""


def _counted(epochs: Ints) -> dict[int, int]:
    counts = np.bincount(epochs)
    present = np.flatnonzero(counts)
    return dict(zip(present.tolist(), counts[present].tolist(), strict=True))
