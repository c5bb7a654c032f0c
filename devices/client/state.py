"""A device's SQLite file: its secrets and counters, and the sums of its recent events."""

import hashlib
import os
import secrets
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter

from ldpstream.protocol.plan import Plan
from ldpstream.schemas.records import FORMAT_VERSION

MOST_ITEMS = 1024
"""The most distinct items that are kept for an epoch."""
_KEPT_EPOCHS = 3
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE device (record BLOB NOT NULL, sha256 TEXT NOT NULL);
    CREATE TABLE sums (
        epoch INTEGER, item INTEGER, spelling BLOB, weight INTEGER, total INTEGER, PRIMARY KEY (epoch, item)
    ) WITHOUT ROWID;
"""


class Damaged(Exception):
    """The file cannot be trusted to say what has been spent."""


@dataclass
class Device:
    """All that a device must never forget."""

    user: str
    key: str
    plan: Plan
    yes_votes: int = 0
    estimates: int = 0
    anchored_at: int = 0
    memory: list[float] = field(default_factory=list)
    answered: dict[str, int] = field(default_factory=dict)
    """For each kind of message, the last epoch that was dealt with."""
    outbox: str | None = None
    """The last message, until it has been answered."""
    repeats_noise: bool = True
    """Otherwise each message has fresh noise, so that an old copy of the file cannot meet a draw again."""


_DEVICE = TypeAdapter(Device)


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
        if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
            raise Damaged(f"it has format {version}")
        match self._db.execute("SELECT record, sha256 FROM device").fetchall():
            case [(bytes(record), checksum)] if hashlib.sha256(record).hexdigest() == checksum:
                return _DEVICE.validate_json(record)
        raise Damaged("its checksum is wrong")

    def save(self, device: Device) -> None:
        """Replace the device's record."""
        self._db.execute("UPDATE device SET record = ?, sha256 = ?", _sealed(device))

    def add(self, epoch: int, item: int, spelling: bytes | None, weight: int, total: int) -> None:
        """Add an event to its epoch's sums, and forget epochs that can no longer be asked about."""
        self._db.execute("DELETE FROM sums WHERE epoch NOT BETWEEN ? AND ?", (epoch - _KEPT_EPOCHS + 1, epoch + 1))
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

    def has_events(self, epoch: int) -> bool:
        """Return whether anything was recorded in an epoch."""
        return bool(self._db.execute("SELECT EXISTS (SELECT 1 FROM sums WHERE epoch = ?)", (epoch,)).fetchone()[0])

    def sums(self, epoch: int) -> list[tuple[int, bytes | None, int, int]]:
        """Return an epoch's item, spelling, weight and total for each item. A mean has one item."""
        return self._db.execute("SELECT item, spelling, weight, total FROM sums WHERE epoch = ?", (epoch,)).fetchall()


def _sealed(device: Device) -> tuple[bytes, str]:
    record = _DEVICE.dump_json(device)
    return record, hashlib.sha256(record).hexdigest()
