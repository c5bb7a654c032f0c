"""Ledgers, epochs' records and centers' snapshots as Arrow tables. The columns' names are stored, and so stay."""

import io
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import TypeAdapter

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.center import EpochRecord
from ldpstream.protocol.messages import Bulletin, Counts, Tally, TurnSums
from ldpstream.protocol.segments import Breakdown, SegmentCounts
from ldpstream.protocol.user.users import Ledger
from ldpstream.readers.cells.types import whole
from ldpstream.storage.tables.store import ClosingFile, Store, Stored

_COUNTERS = {"yes_votes": "yes_votes", "estimates": "answers", "anchored_at": "anchored_at"}
"""The field of a ledger that each column holds."""
_MEMORY = pa.large_list(pa.float64())
_LIST = pa.large_list(pa.int64())
_BULLETIN = TypeAdapter(Bulletin)
_ARRAY = "array number"


def ledger_table(ids: pa.Array, ledger: Ledger, *, everyone: bool = False) -> pa.Table:
    """Return the rows of the users who have something to remember, or of everyone."""
    counters = {column: getattr(ledger, name) for column, name in _COUNTERS.items()}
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
    for stored_name, name in _COUNTERS.items():
        getattr(ledger, name)[rows] = table[stored_name].to_numpy()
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


def write_epoch_records(records: Sequence[EpochRecord], store: Store) -> Stored:
    """Store some epochs' records, a row each. Workers hand on bare tallies in the same form."""
    tallies = [record.tally for record in records]
    counts = {"votes": [tally.votes for tally in tallies], "estimates": [tally.answers for tally in tallies]}
    counts["missed"] = [tally.missed for tally in tallies]
    columns = {
        "epoch": pa.array([tally.epoch for tally in tallies], pa.int32()),
        "active": pa.array([tally.active for tally in tallies], pa.int64()),
        **{
            f"{kind}_{part}": pa.array([getattr(each, part) for each in own], _LIST)
            for kind, own in counts.items()
            for part in ("values", "times")
        },
        "turns": pa.array([tally.turns.packed if tally.turns else None for tally in tallies], _LIST),
        "metric": pa.array([tally.metric for tally in tallies], pa.int8()),
        "breakdowns": pa.array([_packed(tally.breakdowns) for tally in tallies], pa.large_list(pa.large_binary())),
        "absent": pa.array([tally.absent for tally in tallies], pa.int64()),
        "bulletin": pa.array([each.bulletin and _BULLETIN.dump_json(each.bulletin) for each in records], pa.binary()),
        "changed": pa.array([record.changed for record in records], pa.bool_()),
        "received": pa.array([record.received for record in records], pa.float64()),
    }
    return store.write("tallies", [pa.table(columns)])


def read_records(files: Iterable[Stored], store: Store) -> Iterator[EpochRecord]:
    """Yield the records in some files. Those of format 1 end after the answers, and of format 2 after `absent`."""
    for table in (table for stored in files for table in store.read(stored)):
        for cells in zip(*table.columns, strict=True):
            row: dict[str, Any] = dict(zip(table.column_names, map(_plain, cells), strict=True))
            tally = Tally(
                row["epoch"],
                row["active"],
                Counts(row["votes_values"], row["votes_times"]),
                Counts(row["estimates_values"], row["estimates_times"]),
                None if row.get("turns") is None else TurnSums.unpacked(row["turns"]),
                row.get("metric", 0),
                _unpacked(row["breakdowns"]) if "breakdowns" in row else (),
                row.get("absent", 0),
                Counts(row["missed_values"], row["missed_times"]) if "missed_values" in row else Counts(),
            )
            bulletin = _BULLETIN.validate_json(row["bulletin"]) if row.get("bulletin") else None
            yield EpochRecord(tally, bulletin, row.get("changed", False), row.get("received"))


def write_tallies(tallies: Sequence[Tally], store: Store) -> ClosingFile:
    """Store tallies for a launcher to read: a job's results come back to it by way of the folder."""
    return ClosingFile("tallies", 0, write_epoch_records(list(map(EpochRecord, tallies)), store))


def read_tallies(files: Iterable[ClosingFile], store: Store) -> list[Tally]:
    """Return the tallies that are among a job's files."""
    return [each.tally for each in read_records((file.stored for file in files if file.kind == "tallies"), store)]


def _plain(cell: pa.Scalar) -> Any:
    return cell.values.to_numpy() if cell.type == _LIST and cell.is_valid else cell.as_py()


def _packed(breakdowns: Sequence[Breakdown]) -> list[bytes]:
    def stacked(counts: SegmentCounts) -> Ints:
        return np.stack([counts.keys, counts.values, counts.times])

    plain = [
        [*map(stacked, (each.strata, each.votes, each.answers)), [*each.names.items()], stacked(each.reserve)]
        for each in breakdowns
    ]
    return _snapshot_parts({"breakdowns": plain})


def _unpacked(parts: list[bytes]) -> tuple[Breakdown, ...]:
    """Format 2 stored no reserve."""
    return tuple(
        Breakdown(
            SegmentCounts(*strata),
            SegmentCounts(*votes),
            SegmentCounts(*answers),
            dict(names),
            *starmap(SegmentCounts, reserve),
        )
        for strata, votes, answers, names, *reserve in _parts_snapshot(parts)["breakdowns"]
    )


def write_snapshot(snapshot: dict[str, Any], store: Store) -> Stored:
    """Store nested plain data that holds NumPy arrays. Nothing is pickled."""
    return store.write("center", [pa.table({"part": pa.array(_snapshot_parts(snapshot), pa.large_binary())})])


def read_snapshot(stored: Stored, store: Store) -> dict[str, Any]:
    """Return what `write_snapshot` was given."""
    return _parts_snapshot(next(store.read(stored))["part"].to_pylist())


def _snapshot_parts(snapshot: dict[str, Any]) -> list[bytes]:
    """Return JSON, and then the arrays that it names, in NumPy's format."""
    arrays: list[bytes] = []

    def named(array: Any) -> dict[str, int]:
        np.save(file := io.BytesIO(), array, allow_pickle=False)
        arrays.append(file.getvalue())
        return {_ARRAY: len(arrays)}

    outline = json.dumps(snapshot, default=named).encode()
    return [outline, *arrays]


def _parts_snapshot(parts: list[bytes]) -> dict[str, Any]:
    """Return what `_snapshot_parts` was given, with lists for its tuples."""

    def restored(each: dict[str, Any]) -> Any:
        return np.load(io.BytesIO(parts[each[_ARRAY]]), allow_pickle=False) if _ARRAY in each else each

    return dict(json.loads(parts[0], object_hook=restored))
