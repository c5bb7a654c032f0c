"""Private state as Arrow IPC files, each known by its checksum."""

import hashlib
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Counts, Tally
from ldpstream.protocol.users import Ledger
from ldpstream.schemas.records import stamp
from ldpstream.storage.files import Files

_COUNTERS = ("yes_votes", "estimates", "anchored_at")
_MEMORY = pa.large_list(pa.float64())
_LIST = pa.large_list(pa.int64())
_TALLY = pa.schema(
    [("epoch", pa.int32()), ("active", pa.int64())]
    + [(f"{kind}_{part}", _LIST) for kind in ("votes", "estimates") for part in ("values", "times")]
)


@dataclass(frozen=True)
class Stored:
    """A file of the private folder."""

    name: str
    sha256: str


@dataclass(frozen=True)
class Written:
    """A file that was written while closing epochs."""

    kind: Literal["ledger", "reports", "tallies", "rest"]
    number: int
    stored: Stored


@dataclass(frozen=True)
class Store:
    """Reads and writes the tables of one study below one folder."""

    files: Files
    folder: str
    fingerprint: str

    def path(self, name: str) -> str:
        """Return where a file of this name lies."""
        return f"{self.folder}/{name}"

    def write(self, kind: str, tables: Iterable[pa.Table]) -> Stored:
        """Write tables to a file with a new name: a retry must not write over what was already reported."""
        name, remaining = f"{kind}-{secrets.token_hex(8)}.arrows", iter(tables)
        first = next(remaining, pa.table({}))
        schema = first.schema.with_metadata({key: str(value) for key, value in stamp(self.fingerprint).items()})
        with self.files.create(self.path(name)) as file, pa.ipc.new_stream(file, schema) as writer:
            for table in chain([first], remaining):
                writer.write_table(table)
        return self.seal(name)

    def seal(self, name: str) -> Stored:
        """Return the record by which a finished file is known."""
        checksum = hashlib.sha256()
        with self.files.open(self.path(name)) as file:
            while block := file.read(1 << 20):
                checksum.update(block)
        return Stored(name, checksum.hexdigest())

    def read(self, stored: Stored) -> Iterator[pa.Table]:
        """Yield a file's tables, once it has been found whole."""
        path = self.path(stored.name)
        if not self.files.exists(path) or self.seal(stored.name) != stored:
            raise InputError(
                f"The state file {path} is missing or damaged. Restore it from a copy made since the last "
                "run: going on without it could spend users' budgets twice."
            )
        with self.files.open(path) as file:
            for batch in pa.ipc.open_stream(file):
                yield pa.table(batch).replace_schema_metadata()


def ledger_table(ids: pa.Array, ledger: Ledger) -> pa.Table:
    """Return the rows of the users who have something to remember."""
    counters = {name: getattr(ledger, name) for name in _COUNTERS}
    if ledger.memory.dtype == object:
        memory = pa.array([cell if isinstance(cell, np.ndarray) else [] for cell in ledger.memory[:, 0]], _MEMORY)
    else:
        memory = pa.FixedSizeListArray.from_arrays(ledger.memory.ravel(), ledger.memory.shape[1]).cast(_MEMORY)
    memory = memory.take(pa.array(ledger.slots, mask=ledger.slots < 0))
    return pa.table({"user": ids, **counters, "memory": memory}).filter(np.any(list(counters.values()), axis=0))


def restore_ledger(ledger: Ledger, rows: Ints, table: pa.Table) -> None:
    """Put stored rows back into a ledger."""
    for name in _COUNTERS:
        getattr(ledger, name)[rows] = table[name].to_numpy()
    slots = ledger.slots[rows]
    memory, slots = table["memory"].combine_chunks().filter(slots >= 0), slots[slots >= 0]
    if ledger.memory.dtype == object:
        for slot, cell in zip(slots, memory, strict=True):
            ledger.memory[slot, 0] = cell.values.to_numpy() if len(cell) else 0
    else:
        ledger.memory[slots] = memory.flatten().to_numpy().reshape(len(slots), ledger.memory.shape[1])


def tally_table(tallies: Sequence[Tally]) -> pa.Table:
    """Return tallies as a table."""
    columns = [[tally.epoch for tally in tallies], [tally.active for tally in tallies]]
    for kind in ("votes", "estimates"):
        columns += [[getattr(getattr(tally, kind), part) for tally in tallies] for part in ("values", "times")]
    return pa.table(columns, schema=_TALLY)


def table_tallies(table: pa.Table) -> Iterator[Tally]:
    """Yield the tallies that `tally_table` was given."""
    for epoch, active, *lists in zip(*table.columns, strict=True):
        parts = [cell.values.to_numpy() for cell in lists]
        yield Tally(epoch.as_py(), active.as_py(), Counts(*parts[:2]), Counts(*parts[2:]))
