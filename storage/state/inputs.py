"""What has been read, from files and from streams. It is remembered so that no row counts twice, and none is lost."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

from ldpstream.readers.checks.counts import InputCounts
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.storage.tables.store import Store, Stored


@dataclass
class InputRecord(InputCounts):
    """An input that the folder has taken in."""

    sha256: str = ""
    """Empty for messages."""
    size: int = 0
    grown_from: list[str] = field(default_factory=list)
    """The checksums of its beginnings, cut at the sizes of earlier files."""
    summaries: list[Stored] = field(default_factory=list)
    """Its sums for the epochs that are still open."""
    rejects: list[str] = field(default_factory=list)
    """The private files that hold its rejected rows."""
    may_read_again: bool = True
    """Not once `forget` has run, which reading the file again would undo."""

    @property
    def open_epochs(self) -> list[int]:
        """The open epochs in which it has usable rows."""
        return [epoch for epoch in self.turnout.sketches if epoch in self.rows]

    def absorb(self, part: Self) -> Self:
        self.summaries, self.rejects = self.summaries + part.summaries, self.rejects + part.rejects
        return super().absorb(part)

    def in_epochs(self, epochs: range) -> "InputRecord":
        """Return the counts of some of its epochs, with no files."""
        rows, dated = ({e: n for e, n in counts.items() if e in epochs} for counts in (self.rows, self.dated))
        turnout = Turnout({epoch: sketch for epoch, sketch in self.turnout.sketches.items() if epoch in epochs})
        return InputRecord(self.path, rows, dated, turnout, cells=self.cells.within(epochs))

    def replaces(self, earlier: "InputRecord", closed: int) -> bool:
        """Return whether this is a longer version of a file that an earlier run took.

        Either it begins with the earlier file's very bytes. Or it has the same first row, covers the same times, has at
        least the earlier one's events in each open epoch, and has the same path or the same rows in the closed epochs.
        """
        if earlier.sha256 in self.grown_from:
            return True
        if not (self.sha256 and earlier.sha256 and self.span and earlier.span):
            return False
        past = [epoch for epoch in earlier.dated if epoch <= closed]
        covers = self.span[0] <= earlier.span[0] < earlier.span[1] <= self.span[1] and all(
            self.dated.get(epoch, 0) >= rows for epoch, rows in earlier.dated.items() if epoch > closed
        )
        same_past = bool(past) and all(self.dated.get(epoch) == earlier.dated[epoch] for epoch in past)
        is_alike = self.first == earlier.first and self.events.covers(earlier.events.after(closed))
        return covers and is_alike and (self.path == earlier.path or same_past)


def merged(sources: Sequence[InputRecord], store: Store) -> InputRecord:
    """Return one source with the open rows of several batches of messages."""
    whole = reduce(InputRecord.absorb, sources, InputRecord("messages"))
    tables = (table for stored in whole.summaries for table in store.read(stored))
    return replace(whole, summaries=[store.write("source", tables)], rejects=[])


@dataclass(frozen=True)
class Cursor:
    """How far one partition of a source has been read. Times are Unix seconds."""

    position: Any = None
    """Whatever the source needs to go on, as JSON."""
    memo: Stored | None = None
    """The same, where it is large."""
    passed: Turnout = field(default_factory=Turnout)
    """Its users, by the epoch that their events fall in once the lateness is taken off."""
    heard_at: float = 0.0
    """When it last gave any input."""
    caught_up_at: float = 0.0
    origin: str = ""
    """What the position is a position in, where the name does not say: a Kafka topic's id."""
