"""Ledgers and tallies as Arrow tables."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.messages import Counts, Tally, Turns
from ldpstream.protocol.user.users import Ledger

_COUNTERS = ("yes_votes", "estimates", "anchored_at")
_MEMORY = pa.large_list(pa.float64())
_LIST = pa.large_list(pa.int64())
_TALLY = pa.schema(
    [("epoch", pa.int32()), ("active", pa.int64())]
    + [(f"{kind}_{part}", _LIST) for kind in ("votes", "estimates") for part in ("values", "times")]
)


def ledger_table(ids: pa.Array, ledger: Ledger, *, everyone: bool = False) -> pa.Table:
    """Return the rows of the users who have something to remember, or of everyone."""
    counters = {name: getattr(ledger, name) for name in _COUNTERS}
    if ledger.memory.dtype == object:
        memory = pa.array([cell if isinstance(cell, np.ndarray) else [] for cell in ledger.memory[:, 0]], _MEMORY)
    else:
        memory = pa.FixedSizeListArray.from_arrays(ledger.memory.ravel(), ledger.memory.shape[1]).cast(_MEMORY)
    memory = memory.take(pa.array(ledger.slots, mask=ledger.slots < 0))
    keep = np.any([*counters.values(), *([ledger.turns.turns] if ledger.turns else [])], axis=0) | everyone
    return (
        pa.table({**counters, **(ledger.turns.columns if ledger.turns else {}), "memory": memory})
        .filter(keep)
        .add_column(0, "user", ids.filter(keep).dictionary_encode())
    )


def restore_ledger(ledger: Ledger, rows: Ints, table: pa.Table) -> None:
    """Put stored rows back into a ledger."""
    for name in _COUNTERS:
        getattr(ledger, name)[rows] = table[name].to_numpy()
    for name, column in ledger.turns.columns.items() if ledger.turns else ():
        column[rows] = table[name].to_numpy()
    ledger.enlist()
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
    turns = pa.array([tally.turns.packed if tally.turns else None for tally in tallies], _LIST)
    return pa.table(columns, schema=_TALLY).append_column("turns", turns)


def table_tallies(table: pa.Table) -> Iterator[Tally]:
    """Yield the tallies that `tally_table` was given."""
    for epoch, active, *lists in zip(*table.columns, strict=True):
        parts = [cell.values.to_numpy() for cell in lists if cell.is_valid]
        turns = Turns.unpacked(parts[4]) if len(parts) > 4 else None
        yield Tally(epoch.as_py(), active.as_py(), Counts(*parts[:2]), Counts(*parts[2:4]), turns)
