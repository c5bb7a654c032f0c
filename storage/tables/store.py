"""Private state as files of Arrow tables, from which a shard can read just its own users.

A file is a series of Arrow IPC streams, then a JSON index of them, then the index's length in 8 bytes,
little-endian. The state knows the index by its SHA-256, and the index knows each stream by its CRC-32.

Fixed-point sums of whole events end in many zero bits. So a column of 64-bit integers may be *packed*: shifted right
past those, and stored in a narrower type, with the shift in its field's metadata.
"""

import hashlib
import json
import secrets
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Literal

import numpy as np
import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import whole
from ldpstream.readers.sums.buckets import ALL, pieces, within
from ldpstream.schemas.records import stamp
from ldpstream.storage.files import Files

_WRITING = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_READING = pa.ipc.IpcReadOptions(use_threads=False)
_SHIFT = b"ldpstream.shift"
_FEWEST_PACKED_ROWS = 4096


@dataclass(frozen=True)
class Stored:
    """A file in private/work/, with what tells whether it is whole."""

    name: str
    size: int = 0
    sha256: str = ""
    rows: int = 0


@dataclass(frozen=True)
class ClosingFile:
    """A file that an attempt to close epochs wrote, and that its commit needs."""

    kind: Literal["ledger", "reports", "tallies", "rest"]
    """A shard's ledger, its kept messages, the sum of all tallies, or the rows of an input that stay in open epochs."""
    number: int
    """Of the shard, or of that input."""
    stored: Stored


@dataclass(frozen=True)
class Store:
    """Reads and writes the tables of one study below one folder."""

    files: Files
    folder: str
    fingerprint: str
    tag: str = ""
    """Part of each new file's name. It tells a sweep how long the file may be needed."""

    def path(self, name: str) -> str:
        """Return where a file of this name lies."""
        return f"{self.folder}/{name}"

    @staticmethod
    def unique(kind: str) -> str:
        """Return an unused name: a retry must not write over what was already reported."""
        return f"{kind}-{secrets.token_hex(8)}"

    def new_name(self, kind: str, suffix: str) -> str:
        """Return the name for a new file."""
        return f"{self.unique(kind)}{self.tag}.{suffix}"

    def write(self, kind: str, tables: Iterable[pa.Table]) -> Stored:
        """Write tables to a new file. Those with a `user` column are cut into pieces by bucket."""
        name, index, size, rows = self.new_name(kind, "tables"), [], 0, 0
        with self.files.create(self.path(name)) as file:
            for table in tables:
                for buckets, piece in pieces(table) if "user" in table.column_names else [(ALL, table)]:
                    file.write(content := compressed(piece))
                    index.append([size, len(content), zlib.crc32(content), buckets.start, buckets.stop])
                    size, rows = size + len(content), rows + len(piece)
            footer = json.dumps(stamp(self.fingerprint) | {"pieces": index}).encode()
            file.write(footer + len(footer).to_bytes(8, "little"))
        return Stored(name, size + len(footer) + 8, hashlib.sha256(footer).hexdigest(), rows)

    def read(self, stored: Stored, buckets: range = ALL) -> Iterator[pa.Table]:
        """Yield a file's tables, or their rows in some buckets."""
        if not self.files.exists(self.path(stored.name)):
            raise self.damaged(stored)
        with self.files.open(self.path(stored.name)) as file:
            length = min(int.from_bytes(_part(file, stored.size - 8, 8), "little"), stored.size - 8)
            footer = _part(file, stored.size - 8 - length, length)
            if hashlib.sha256(footer).hexdigest() != stored.sha256:
                raise self.damaged(stored)
            for offset, size, checksum, low, high in json.loads(footer)["pieces"]:
                if low < buckets.stop and buckets.start < high:
                    if zlib.crc32(content := _part(file, offset, size)) != checksum:
                        raise self.damaged(stored)
                    table = decompressed(content)
                    yield from [table] if buckets.start <= low and high <= buckets.stop else within(table, buckets)

    def damaged(self, stored: Stored) -> InputError:
        """Return the error for a file that cannot be read."""
        return InputError(
            f"The state file {self.path(stored.name)} is missing or damaged. Restore it from a copy made since "
            "the last run: going on without it could spend users' budgets twice."
        )


def compressed(table: pa.Table) -> memoryview:
    """Return a table as one Arrow IPC stream, with its numbers packed."""
    table = packed(table)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema, options=_WRITING) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def decompressed(stream: bytes) -> pa.Table:
    """Return the table that was compressed."""
    return unpacked(pa.ipc.open_stream(stream, options=_READING).read_all())


def _part(file: IO[bytes], offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)


def packed(table: pa.Table) -> pa.Table:
    """Return a table with its columns of natural numbers as narrow as they can be. A small one is left as it is."""
    for place, field in enumerate(table.schema if len(table) >= _FEWEST_PACKED_ROWS else ()):
        if field.type != pa.int64() or table.column(place).null_count:
            continue
        numbers = whole(table.column(place)).to_numpy()
        bits = int(np.bitwise_or.reduce(numbers))
        shift = max(0, (bits & -bits).bit_length() - 1)
        if 0 <= bits >> shift < 2**32:
            narrow = pa.array((numbers >> shift).astype(np.min_scalar_type(bits >> shift)))
            table = table.set_column(place, pa.field(field.name, narrow.type, metadata={_SHIFT: str(shift)}), narrow)
    return table


def unpacked(table: pa.Table) -> pa.Table:
    """Return the table that was packed."""
    for place, field in enumerate(table.schema):
        if field.metadata and _SHIFT in field.metadata:
            numbers = np.left_shift(table.column(place).to_numpy(), int(field.metadata[_SHIFT]), dtype=np.int64)
            table = table.set_column(place, field.name, pa.array(numbers))
    return table
