"""A device's SQLite file: its secrets and counters, and the sums of its recent events.

`device` has one row, the `Device` as JSON with a checksum. `sums` has a table of `sums.py` for each epoch and metric.
In an adaptive study, `segments` has a row for each of those too, until the turn is taken. No row's size depends on the
values. A device keeps the sums of all its plan's metrics, since an amendment may deal it to another.

In format 1, of releases 0.1.0 and 0.2.0, `sums` had a row for each epoch and item, and `memory` was a list of numbers.
Those releases take format 2 for damage, and stay silent.
"""

import hashlib
import json
import os
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ldpstream.devices.client.sums import Slots, Sum
from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.parts.reserve import RESPONDENT, VOTER
from ldpstream.protocol.parts.thresholds import HeavyThreshTest
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS
from ldpstream.schemas.json_records import from_plain, to_json

_VERSION = 2
_TABLES = (
    "CREATE TABLE IF NOT EXISTS device (record BLOB NOT NULL, sha256 TEXT NOT NULL)",
    "CREATE TABLE sums (epoch INTEGER, metric TEXT, slots BLOB NOT NULL, PRIMARY KEY (epoch, metric))",
    "CREATE TABLE segments (epoch INTEGER, metric TEXT, names TEXT NOT NULL, PRIMARY KEY (epoch, metric))",
    f"PRAGMA user_version = {_VERSION}",
)
_MOST_LOG_PAGES = 32
"""A sync flushes what recent events left in SQLite's log, so that is kept short. Fewer pages would slow `record`."""


class Damaged(Exception):
    """The file cannot be trusted to say what has been spent."""


@dataclass(frozen=True)
class Device:
    """All that a device must never forget."""

    user: str
    key: str
    plan: Plan
    """Of the metric in which it last took a turn. It is kept, since a later release may calibrate another."""
    yes_votes: int = 0
    estimates: int = 0
    """Answers spent. The fields are stored under these names, and those up to `memory` are its row of the `Ledger`."""
    anchored_at: int = 0
    memory: str = ""
    """What a voter remembers of its values, as the hex of little-endian doubles, so that its length is fixed."""
    answered: dict[str, int] = field(default_factory=dict)
    """For each kind of report, the last epoch that was dealt with."""
    outbox: str | None = None
    """The JSON that is to be sent, until the collector has accepted it or has refused it for good."""
    repeats_noise: bool = True
    """Otherwise each message has fresh noise, so that an old copy of the file cannot meet a draw again."""
    metric: int = 0
    turns: dict[str, float] = field(default_factory=dict)
    """In an adaptive study, its row of the `TurnLedger`."""
    clock_error: float = 0.0
    """Seconds by which its clock is ahead of the collector's."""
    collector_time: float = 0.0
    """That of the bulletin by which its clock was last judged."""
    suspected_error: float | None = None
    """The clock's error by that bulletin, if it was not believed."""
    missed: int = 0
    """Turns that came too late to send, and that it has not told of."""
    is_enabled: bool = True
    has_own_lot: bool = False
    """Whether its lot comes from its own key. If not, it is the public hash of its id."""
    promised_apart: int = 0
    """The last epoch whose turn it promised under an id that it used for nothing else."""

    def disabled(self) -> "Device":
        """Return the record without all that it held of values or had yet to send. What it has spent stays."""
        return replace(self, is_enabled=False, outbox=None, missed=0, memory="", anchored_at=0)

    def moved(self, metric: int, plan: Plan) -> "Device":
        """Return the record of a device that is dealt to another metric. A voter stops, and gets no other role."""
        turns = self.turns | {"role": RESPONDENT} if self.turns.get("role") == VOTER else self.turns
        return replace(self, metric=metric, plan=plan, turns=turns, memory="")

    def having_dealt_with(self, kind: str, epoch: int) -> "Device":
        """Return the record of a device that will make no more reports of a kind for this epoch or an earlier one."""
        return replace(self, answered=self.answered | {kind: epoch})

    def report(self, epoch: int, kind: str, **fields: Any) -> dict[str, Any]:
        """Return a report from this device, as `schemas/wire.py` has it."""
        return {"fingerprint": self.plan.fingerprint, "user": self.user, "epoch": epoch, "kind": kind, **fields}


class DeviceFile:
    """One connection. The caller keeps threads apart, and SQLite keeps processes apart."""

    def __init__(self, path: Path) -> None:
        self._db = sqlite3.connect(
            f"{path.absolute().as_uri()}?mode=rw", uri=True, isolation_level=None, check_same_thread=False
        )
        self._db.execute("PRAGMA secure_delete = ON")
        self._db.execute(f"PRAGMA wal_autocheckpoint = {_MOST_LOG_PAGES}")

    @staticmethod
    def create(path: Path, device: Device) -> None:
        """Make the file, unless another process just did. It appears whole, so an empty file means damage."""
        handle, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        os.close(handle)
        try:
            with closing(sqlite3.connect(draft, isolation_level=None)) as db:
                db.executescript(";".join(["PRAGMA journal_mode = WAL", *_TABLES]))
                db.execute("INSERT INTO device VALUES (?, ?)", _sealed(device))
            with suppress(FileExistsError):
                os.link(draft, path)
        finally:
            os.unlink(draft)

    def close(self) -> None:
        """Let go of the file."""
        self._db.close()

    @contextmanager
    def transaction(self, *, durable: bool) -> Iterator[None]:
        """Hold the write lock. What is not `durable` may be lost to a power cut, but not to a crash."""
        self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    def settle(self) -> bool:
        """Move the log into the file itself, so that losing the log cannot bring back a spent budget."""
        return not self._db.execute("PRAGMA wal_checkpoint(FULL)").fetchone()[0]

    def load(self) -> Device:
        """Return the device's record."""
        if (version := self._version()) not in (1, _VERSION):
            raise Damaged(f"it has format {version}")
        match self._db.execute("SELECT record, sha256 FROM device").fetchall():
            case [(bytes(record), checksum)] if hashlib.sha256(record).hexdigest() == checksum:
                return _decoded(record)
        raise Damaged("its checksum is wrong")

    def save(self, device: Device) -> None:
        """Replace the device's record."""
        self._db.execute("UPDATE device SET record = ?, sha256 = ?", _sealed(device))

    def upgrade(self, slots: Slots) -> None:
        """Bring a file of format 1 to this one, all at once. Nothing else may write to it before that."""
        if self._version() == _VERSION:
            return
        with self.transaction(durable=True):
            if self._version() == _VERSION:  # another process was first
                return
            device, by_epoch = self.load(), defaultdict(list)
            for epoch, *row in self._db.execute("SELECT epoch, item, spelling, weight, total FROM sums").fetchall():
                by_epoch[epoch].append(Sum(*row))
            self._db.execute("CREATE TABLE IF NOT EXISTS segments (epoch, names)")  # release 0.1.0 had none
            turns = self._db.execute("SELECT epoch, names FROM segments").fetchall()
            for statement in ("DROP TABLE sums", "DROP TABLE segments", *_TABLES):
                self._db.execute(statement)
            metric, columns = str(device.metric), [column.name for column in device.plan.segments]
            for epoch, sums in by_epoch.items():
                self._put_sums(epoch, metric, slots.packed(sums))
            for epoch, names in turns:
                self.note_turn(epoch, metric, dict(zip(columns, json.loads(names), strict=True)))
            if isinstance(device.plan.local_test, HeavyThreshTest) and device.memory:
                anchor = unpacked_memory(device.memory).reshape(2, -1)
                padded = np.pad(anchor, ((0, 0), (0, slots.count - anchor.shape[1])))
                device = replace(device, memory=packed_memory(padded))
            self.save(device)

    def disable(self) -> bool:
        """Stop the device, and erase all that is waiting. Return whether no copy is left in the file or its log."""
        with self.transaction(durable=True):
            self.save(self.load().disabled())
            for table in ("sums", "segments"):
                self._db.execute(f"DELETE FROM {table}")
        self._db.execute("VACUUM")  # earlier releases may have left deleted rows in free pages
        return not self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]

    def add(self, epoch: int, metric: str, slots: Slots, event: Sum) -> None:
        """Add an event to its epoch's sums for a metric, which is known by `CompiledPlan.metric_key`."""
        self._put_sums(epoch, metric, slots.packed([*slots.unpacked(self.sums(epoch, metric)), event]))

    def keep_sums(self, first: int, last: int) -> None:
        """Delete the sums of all epochs but these."""
        self._db.execute("DELETE FROM sums WHERE epoch NOT BETWEEN ? AND ?", (first, last))

    def note_turn(self, epoch: int, metric: str, segments: Mapping[str, str]) -> None:
        """Note that the device is active in an epoch, and in which segments. Turns too old to be open are forgotten."""
        self._db.execute("INSERT OR REPLACE INTO segments VALUES (?, ?, ?)", (epoch, metric, to_json(segments)))
        too_old = "SELECT DISTINCT epoch FROM segments ORDER BY epoch DESC LIMIT -1 OFFSET ?"
        for (old,) in self._db.execute(too_old, (MOST_OPEN_EPOCHS + 1,)).fetchall():
            self.forget(old)

    def turns(self) -> dict[int, dict[str, dict[str, str]]]:
        """Return the epochs that were noted, in order, each with the device's segments for each metric."""
        turns: dict[int, dict[str, dict[str, str]]] = defaultdict(dict)
        for epoch, metric, names in self._db.execute("SELECT * FROM segments ORDER BY epoch"):
            turns[epoch][metric] = json.loads(names)
        return turns

    def forget(self, epoch: int) -> None:
        """Delete all that was noted and added for an epoch."""
        for table in ("sums", "segments"):
            self._db.execute(f"DELETE FROM {table} WHERE epoch = ?", (epoch,))

    def renumber(self, renumbered: Callable[[int], int]) -> None:
        """Move what a wrong clock put in other epochs. Tables that meet are joined, since adding would take time."""
        moved = [
            (epoch, metric, names, self.sums(epoch, metric))
            for epoch, by_metric in self.turns().items()
            for metric, names in by_metric.items()
            if renumbered(epoch) != epoch
        ]
        for epoch, *_ in moved:
            self.forget(epoch)
        for epoch, metric, names, sums in moved:
            self.note_turn(renumbered(epoch), metric, names)
            self._put_sums(renumbered(epoch), metric, self.sums(renumbered(epoch), metric) + sums)

    def has_events(self, epoch: int) -> bool:
        """Return whether anything was recorded in an epoch."""
        return bool(self._db.execute("SELECT EXISTS (SELECT 1 FROM sums WHERE epoch = ?)", (epoch,)).fetchone()[0])

    def sums(self, epoch: int, metric: str) -> bytes:
        """Return an epoch's table of sums, which is empty if nothing was recorded in it."""
        found = self._db.execute("SELECT slots FROM sums WHERE epoch = ? AND metric = ?", (epoch, metric))
        return b"".join(table for (table,) in found)

    def _put_sums(self, epoch: int, metric: str, table: bytes) -> None:
        self._db.execute(
            "INSERT INTO sums VALUES (?, ?, ?) ON CONFLICT (epoch, metric) DO UPDATE SET slots = excluded.slots",
            (epoch, metric, table),
        )

    def _version(self) -> int:
        return int(self._db.execute("PRAGMA user_version").fetchone()[0])


def packed_memory(numbers: ArrayLike) -> str:
    """Return a voter's memory as `Device` holds it."""
    return np.asarray(numbers, "<f8").tobytes().hex()


def unpacked_memory(text: str) -> Floats:
    """Return the numbers in `Device.memory`."""
    return np.frombuffer(bytes.fromhex(text), "<f8").astype(np.float64)


@lru_cache(maxsize=4)
def _decoded(record: bytes) -> Device:
    plain = json.loads(record)
    if isinstance(plain["memory"], list):  # format 1
        plain["memory"] = packed_memory(plain["memory"])
    return from_plain(Device, plain | {"plan": _plan(json.dumps(plain["plan"]))})


@lru_cache(maxsize=64)
def _plan(text: str) -> Plan:
    """Reading a plan takes far longer than the rest of a record, and it seldom changes."""
    return from_plain(Plan, json.loads(text))


def _sealed(device: Device) -> tuple[bytes, str]:
    record = to_json(device).encode()
    return record, hashlib.sha256(record).hexdigest()
