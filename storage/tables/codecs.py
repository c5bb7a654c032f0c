"""Ledgers and tallies as Arrow tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.messages import Counts, Tally, Turns
from ldpstream.protocol.segments import Breakdown, SegmentCounts
from ldpstream.protocol.user.users import Ledger
from ldpstream.readers.cells.types import whole
from ldpstream.storage.tables.snapshots import parts_snapshot, snapshot_parts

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
    table = pa.table({"user": ids, **counters, **(ledger.turns.columns if ledger.turns else {}), "memory": memory})
    table = table if keep.all() else table.filter(keep)
    users = pa.DictionaryArray.from_arrays(np.arange(len(table), dtype=np.int32), whole(table["user"]), safe=False)
    return table.set_column(0, "user", users)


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
    more = {
        "turns": pa.array([tally.turns.packed if tally.turns else None for tally in tallies], _LIST),
        "metric": pa.array([tally.metric for tally in tallies], pa.int8()),
        "breakdowns": pa.array([_packed(tally.breakdowns) for tally in tallies], pa.large_list(pa.large_binary())),
        "absent": pa.array([tally.absent for tally in tallies], pa.int64()),
    }
    return pa.table(dict(zip(_TALLY.names, pa.table(columns, schema=_TALLY).columns, strict=True)) | more)


def table_tallies(table: pa.Table) -> Iterator[Tally]:
    """Yield the tallies that `tally_table` was given. Those of release 0.1.0 end after the estimates."""
    for epoch, active, *cells in zip(*table.columns, strict=True):
        parts = [cell.values.to_numpy() for cell in cells[:4]]
        tally = Tally(epoch.as_py(), active.as_py(), Counts(*parts[:2]), Counts(*parts[2:]))
        if cells[4:]:
            turns, metric, breakdowns, absent = cells[4:]
            unpacked = Turns.unpacked(turns.values.to_numpy()) if turns.is_valid else None
            tally = replace(
                tally,
                turns=unpacked,
                metric=metric.as_py(),
                breakdowns=_unpacked(breakdowns.as_py()),
                absent=absent.as_py(),
            )
        yield tally


def _packed(breakdowns: Sequence[Breakdown]) -> list[bytes]:
    def stacked(counts: SegmentCounts) -> Ints:
        return np.stack([counts.keys, counts.values, counts.times])

    plain = [[*map(stacked, (each.strata, each.votes, each.estimates)), [*each.names.items()]] for each in breakdowns]
    return snapshot_parts({"breakdowns": plain})


def _unpacked(parts: list[bytes]) -> tuple[Breakdown, ...]:
    return tuple(
        Breakdown(SegmentCounts(*strata), SegmentCounts(*votes), SegmentCounts(*estimates), dict(names))
        for strata, votes, estimates, names in parts_snapshot(parts)["breakdowns"]
    )
