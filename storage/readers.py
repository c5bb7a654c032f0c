"""Reads event files (Avro, Parquet, CSV, JSON Lines) as tables of the study's columns."""

import csv
import gzip
import io
import json
import lzma
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any, Protocol, cast

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from fastavro.read import SchemaResolutionError
from fastavro.schema import SchemaParseException

from ldpstream.protocol.errors import InputError
from ldpstream.storage.cells import column_of
from ldpstream.storage.files import Files

_ARROW_ROWS = 1 << 20
_PYTHON_ROWS = 1 << 16
_CSV_BLOCK = 16 << 20
DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    LookupError,
    OverflowError,
    csv.Error,
    zlib.error,
    lzma.LZMAError,
    pa.ArrowException,
    SchemaParseException,
    SchemaResolutionError,
)


@dataclass(frozen=True)
class Chunk:
    """Some rows of a file, and the text of lines among them that are not rows."""

    table: pa.Table
    malformed: list[str] = field(default_factory=list)
    fields: list[str] | None = None
    """For messages, which have no header, all the fields that they had."""


class Reader(Protocol):
    """An open event file. Each is read once, for its columns or for its rows."""

    def columns(self) -> list[str] | None:
        """Return the names of the columns, or None if the file is empty."""

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Yield the rows of these columns."""


@contextmanager
def open_events(files: Files, path: str) -> Iterator[Reader]:
    """Open a file in the format that its first bytes show. Damage becomes an `InputError` that names it."""
    try:
        with files.open(path) as stored:
            file = cast(IO[bytes], gzip.GzipFile(fileobj=stored)) if _head(stored, 2) == b"\x1f\x8b" else stored
            head = _head(file, 4096)
            if head.startswith(b"PAR1"):
                yield _Parquet(file)
            elif head.startswith(b"Obj\x01"):
                yield _Avro(file)
            elif b"\0" in head:
                raise ValueError("it is not Avro, Parquet, or UTF-8 text")
            elif head.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b""):
                yield _JsonLines(file)
            else:
                yield _Csv(file)
    except InputError:
        raise
    except DAMAGE as error:
        cause = "it is not UTF-8 text" if isinstance(error, UnicodeError) else str(error).rstrip(".")
        raise InputError(f"Cannot read {path}: {cause}. Repair or replace the file, or leave it out.") from None


def table_of(records: Sequence[Mapping[str, Any]], names: Sequence[str]) -> pa.Table:
    """Return some fields of records as a table. A field that a record lacks is null."""
    return pa.table({name: column_of([record.get(name) for record in records]) for name in names})


def _head(file: IO[bytes], size: int) -> bytes:
    head = file.read(size)
    file.seek(0)
    return head


def _batched(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


class _Parquet:
    def __init__(self, file: IO[bytes]) -> None:
        # Read as nanoseconds, an INT96 time past 2262 would silently wrap around.
        self._file = pq.ParquetFile(file, coerce_int96_timestamp_unit="ms")

    def columns(self) -> list[str] | None:
        return list(self._file.schema_arrow.names)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        for batch in self._file.iter_batches(_ARROW_ROWS, columns=list(names)):
            yield Chunk(pa.table(batch))


class _Avro:
    def __init__(self, file: IO[bytes]) -> None:
        self._records = fastavro.reader(file)

    def columns(self) -> list[str] | None:
        schema = self._records.writer_schema
        if not isinstance(schema, dict) or "fields" not in schema:
            raise ValueError("its Avro schema is not a record")
        return [field["name"] for field in schema["fields"]]

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        for records in _batched(self._records, _PYTHON_ROWS):
            yield Chunk(table_of(records, names))


class _JsonLines:
    def __init__(self, file: IO[bytes]) -> None:
        self._lines = (line for line in io.TextIOWrapper(file, "utf-8-sig") if line.strip())

    def columns(self) -> list[str] | None:
        """Records may leave fields out, so look at many."""
        records, malformed = self._parse(islice(self._lines, _PYTHON_ROWS))
        if malformed and not records:
            raise ValueError("it should have one JSON object on each line")
        return list({name: None for record in records for name in record}) if records else None

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        for lines in _batched(self._lines, _PYTHON_ROWS):
            records, malformed = self._parse(lines)
            yield Chunk(table_of(records, names), malformed)

    @staticmethod
    def _parse(lines: Iterable[str]) -> tuple[list[dict[str, Any]], list[str]]:
        records, malformed = [], []
        for line in lines:
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            if isinstance(record, dict):
                records.append(record)
            else:
                malformed.append(line.rstrip("\n"))
        return records, malformed


class _Csv:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def columns(self) -> list[str] | None:
        return next(filter(None, csv.reader(io.TextIOWrapper(self._file, "utf-8-sig", newline=""))), None)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        malformed: list[str] = []

        def set_aside(row: Any) -> str:
            malformed.append(row.text)
            return "skip"

        # All is read as text: guessing types would turn the user 007 into 7.
        batches = pyarrow.csv.open_csv(
            self._file,
            pyarrow.csv.ReadOptions(block_size=_CSV_BLOCK, use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True, invalid_row_handler=set_aside),
            pyarrow.csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
        )
        for batch in batches:
            yield Chunk(pa.table(batch))
        yield Chunk(table_of([], names), malformed)
