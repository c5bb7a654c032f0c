"""A device's SQLite file: its secrets and counters, and the sums of its recent events.

`device` has one row, the `Device` as JSON with a checksum. `sums` has a row for each epoch and item. In an adaptive
study, `segments` has a row for each turn that has yet to be taken.
"""

import hashlib
import json
import os
import secrets
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS
from ldpstream.schemas.json_records import from_plain, to_json

MOST_ITEMS = 1024
"""The most distinct items that are kept for an epoch."""
_VERSION = 1
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA user_version = {_VERSION};
    CREATE TABLE device (record BLOB NOT NULL, sha256 TEXT NOT NULL);
    CREATE TABLE sums (
        epoch INTEGER, item INTEGER, spelling BLOB, weight INTEGER, total INTEGER, PRIMARY KEY (epoch, item)
    ) WITHOUT ROWID;
    CREATE TABLE segments (epoch INTEGER PRIMARY KEY, names TEXT NOT NULL);
"""


class Damaged(Exception):
    """The file cannot be trusted to say what has been spent."""


@dataclass(frozen=True)
class Device:
    """All that a device must never forget."""

    user: str
    key: str
    plan: Plan
    """Of its own metric. It is kept, since accounts under one plan say nothing of another."""
    yes_votes: int = 0
    estimates: int = 0
    """Answers spent. The fields are stored under these names, and those up to `memory` are its row of the `Ledger`."""
    anchored_at: int = 0
    memory: tuple[float, ...] = ()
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
    """The latest that a bulletin has given."""
    missed: int = 0
    """Turns that came too late to send, and that it has not told of."""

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

    @staticmethod
    def create(path: Path, device: Device) -> None:
        """Make the file, unless another process just did. It appears whole, so an empty file means damage."""
        handle, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        os.close(handle)
        try:
            with closing(sqlite3.connect(draft, isolation_level=None)) as db:
                db.executescript(_SCHEMA)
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
        if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) != _VERSION:
            raise Damaged(f"it has format {version}")
        match self._db.execute("SELECT record, sha256 FROM device").fetchall():
            case [(bytes(record), checksum)] if hashlib.sha256(record).hexdigest() == checksum:
                return _decoded(record)
        raise Damaged("its checksum is wrong")

    def save(self, device: Device) -> None:
        """Replace the device's record."""
        self._db.execute("UPDATE device SET record = ?, sha256 = ?", _sealed(device))

    def add(self, epoch: int, item: int, spelling: bytes | None, weight: int, total: int) -> None:
        """Add an event to its epoch's sums."""
        sums = "UPDATE sums SET weight = weight + ?, total = total + ? WHERE epoch = ? AND item = ?"
        if self._db.execute(sums, (weight, total, epoch, item)).rowcount:
            return
        if self._db.execute("SELECT count(*) FROM sums WHERE epoch = ?", (epoch,)).fetchone()[0] >= MOST_ITEMS:
            # The rarest item and the new one draw lots for both their weights, which keeps every share unbiased.
            lightest = "SELECT item, spelling, weight FROM sums WHERE epoch = ? ORDER BY weight LIMIT 1"
            rival, rival_spelling, rival_weight = self._db.execute(lightest, (epoch,)).fetchone()
            self._db.execute("DELETE FROM sums WHERE epoch = ? AND item = ?", (epoch, rival))
            weight += rival_weight
            if secrets.randbelow(weight) < rival_weight:
                item, spelling = rival, rival_spelling
        self._db.execute("INSERT INTO sums VALUES (?, ?, ?, ?, ?)", (epoch, item, spelling, weight, total))

    def keep_sums(self, first: int, last: int) -> None:
        """Delete the sums of all epochs but these."""
        self._db.execute("DELETE FROM sums WHERE epoch NOT BETWEEN ? AND ?", (first, last))

    def note_turn(self, epoch: int, segments: Sequence[str]) -> None:
        """Note that the device is active in an epoch, and in which segments. Turns too old to be open are forgotten."""
        self._db.execute("INSERT OR REPLACE INTO segments VALUES (?, ?)", (epoch, to_json(segments)))
        too_old = "SELECT epoch FROM segments ORDER BY epoch DESC LIMIT -1 OFFSET ?"
        for (old,) in self._db.execute(too_old, (MOST_OPEN_EPOCHS + 1,)).fetchall():
            self.forget(old)

    def turns(self) -> dict[int, list[str]]:
        """Return the epochs that were noted, in order, each with its segments."""
        return {epoch: json.loads(names) for epoch, names in self._db.execute("SELECT * FROM segments ORDER BY epoch")}

    def forget(self, epoch: int) -> None:
        """Delete all that was noted and added for an epoch."""
        for table in ("sums", "segments"):
            self._db.execute(f"DELETE FROM {table} WHERE epoch = ?", (epoch,))

    def renumber(self, renumbered: Callable[[int], int]) -> None:
        """Move what a wrong clock put in other epochs."""
        moved = [
            (epoch, names, self.sums(epoch)) for epoch, names in self.turns().items() if renumbered(epoch) != epoch
        ]
        for epoch, _, _ in moved:
            self.forget(epoch)
        for epoch, names, sums in moved:
            self.note_turn(renumbered(epoch), names)
            for row in sums:
                self.add(renumbered(epoch), *row)

    def has_events(self, epoch: int) -> bool:
        """Return whether anything was recorded in an epoch."""
        return bool(self._db.execute("SELECT EXISTS (SELECT 1 FROM sums WHERE epoch = ?)", (epoch,)).fetchone()[0])

    def sums(self, epoch: int) -> list[tuple[int, bytes | None, int, int]]:
        """Return an epoch's item, spelling, weight and total for each item. A mean has one item."""
        return self._db.execute("SELECT item, spelling, weight, total FROM sums WHERE epoch = ?", (epoch,)).fetchall()


@lru_cache(maxsize=4)
def _decoded(record: bytes) -> Device:
    """Reading a plan takes far longer than the rest, and it never changes."""
    plain = json.loads(record)
    return from_plain(Device, plain | {"plan": _plan(json.dumps(plain["plan"]))})


@lru_cache(maxsize=64)
def _plan(text: str) -> Plan:
    return from_plain(Plan, json.loads(text))


def _sealed(device: Device) -> tuple[bytes, str]:
    record = to_json(device).encode()
    return record, hashlib.sha256(record).hexdigest()
