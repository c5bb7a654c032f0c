"""Reads an event file of any supported format as tables of the study's columns."""

import hashlib
import json
import lzma
import operator
import re
import tarfile
import zipfile
import zlib
from collections.abc import Collection, Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import reduce
from typing import IO, Protocol

import cramjam
import pyarrow as pa
from fastavro.read import SchemaResolutionError
from fastavro.schema import SchemaParseException

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.readers.cells.types import Ambiguous, Conventions
from ldpstream.readers.columns import LONGEST_RECORD, Chunk, resolve
from ldpstream.readers.files import ReadableFiles
from ldpstream.readers.formats.avro import AvroReader
from ldpstream.readers.formats.containers import head_of, member_name, members, zstd
from ldpstream.readers.formats.csv import CsvReader
from ldpstream.readers.formats.encodings import Encoding, Utf8
from ldpstream.readers.formats.json import JsonReader
from ldpstream.readers.formats.parquet import ParquetReader
from ldpstream.readers.formats.parts import WHOLE, Part
from ldpstream.readers.nesting import candidates
from ldpstream.readers.path_columns import path_columns
from ldpstream.readers.summaries import Summarizer, Summary
from ldpstream.schemas.study import Input, Study
from ldpstream.schemas.text import NAME_THE_ENCODING

DAMAGE = (
    *(ValueError, OSError, EOFError, LookupError, ArithmeticError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError, cramjam.DecompressionError),
    *(pa.ArrowException, SchemaParseException, SchemaResolutionError),
)
"""What the libraries raise on bytes that are not what they should be."""


_ROWS = 7 << 19
_BYTES = 128 << 20
_PATH_HINT = ' If it is in the file\'s name, say where, as in input.from_path = "{user}.csv".'


class Reader(Protocol):
    """One file in one format."""

    description: str
    hint: str
    """What to try if a column is not found."""
    has_schema: bool
    is_semicolons: bool

    def columns(self) -> list[str] | None:
        """Return the names of the columns, or None if there is nothing to name them."""

    def parts(self, size: int) -> list[Part]:
        """Return the parts in which a file of this size can be read."""

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        """Yield the rows, given the column for each of the study's names."""


class EventFile:
    """A file, whose format is told from its bytes. Damage becomes an `InputError` that names it."""

    def __init__(self, files: ReadableFiles, path: str, study: Study) -> None:
        self._files, self._path, self._study = files, path, study
        self._conventions: dict[str, Conventions] = {}

    @property
    def shown(self) -> dict[str, str]:
        """What the rows that were read showed of how the file spells things, unless it is an archive of several."""
        return next(iter(self._conventions.values())).shown if len(self._conventions) == 1 else {}

    def parts(self, size: int) -> list[Part]:
        """Return the parts in which workers can read the file."""
        with _naming_damage(self._path), self._files.open(self._path) as stored:
            return next(
                ([WHOLE] if wrapping else self._reader(f, {}).parts(size) for f, wrapping in members(stored)), [WHOLE]
            )

    def describe(self) -> list[tuple[str, dict[str, str]]]:
        """Return the format and the columns of each table that it holds. Refuse one that lacks a column."""
        return [
            (description, columns | {name: f"{name}, from the path" for name in from_path})
            for _, description, columns, from_path in self._tables()
        ]

    def checksum(self) -> "hashlib._Hash":
        """Return a SHA-256 for its bytes to go into. Files are the same only if what their paths add is too."""
        offered = path_columns(self._path, self._study.input)
        is_offered = any(candidates(name, list(offered)) for name in self._study.columns.values())
        used = [from_path for *_, from_path in self._tables() if from_path] if is_offered else []
        return hashlib.sha256(json.dumps(used).encode() if used else b"")

    def summaries(self, summarizer: Summarizer, closed: int = 0, part: Part = WHOLE) -> Iterator[tuple[Chunk, Summary]]:
        """Yield each chunk with what it comes to."""
        conventions = self._conventions
        for name, chunk in self._chunks(part):
            try:
                try:
                    summary = summarizer.summarize(chunk.table, conventions[name], closed)
                except Ambiguous:
                    self._read_ahead(summarizer, name)
                    summary = summarizer.summarize(chunk.table, conventions[name], closed)
            except (InputError, pa.ArrowException, OverflowError) as error:
                raise InputError(f"In {self._path}: {error}") from None
            yield chunk, summary
            del chunk, summary  # or they would be held while the next is made

    def _read_ahead(self, summarizer: Summarizer, wanted: str) -> None:
        """A later row may show which way the file writes its dates or its decimals."""
        for name, chunk in self._chunks(WHOLE):
            if name == wanted:
                with suppress(Ambiguous):
                    summarizer.summarize(chunk.table, self._conventions[name])

    def _chunks(self, part: Part) -> Iterator[tuple[str, Chunk]]:
        for reader, description, columns, from_path in self._tables():
            self._conventions.setdefault(
                description, Conventions(self._study.input, is_semicolons=reader.is_semicolons)
            )
            with _naming_damage(self._path):
                chunks = _gathered(reader.chunks(columns, part))
                yield from (
                    (description, _with_cells(chunk, from_path, self._study.columns.values())) for chunk in chunks
                )

    def _tables(self) -> Iterator[tuple[Reader, str, dict[str, str], dict[str, str]]]:
        """Yield each table's reader, its description, its columns, and the cells that only its path has."""
        study = self._study
        with _naming_damage(self._path), self._files.open(self._path) as stored:
            for file, wrapping in members(stored):
                where = ", ".join([self._path, *(name for name in wrapping if " member " in name)])
                offered = path_columns("/".join(filter(None, [self._path, member_name(wrapping)])), study.input)
                cells = {
                    n: offered[found[0]] for n in study.columns.values() if (found := candidates(n, list(offered)))
                }
                with _hiding_a_key(file, where, must_show_columns=not study.input.header):
                    reader = self._reader(file, cells)
                    if (present := reader.columns()) is None:
                        continue
                    from_path = {name: cell for name, cell in cells.items() if not candidates(name, present)}
                    wanted = study.columns if reader.has_schema else study.needed_fields
                    inside = {key: name for key, name in wanted.items() if name not in from_path}
                    found_in = resolve(inside, present, where, reader.hint + _PATH_HINT, may_nest=reader.has_schema)
                columns = {name: found_in.get(name, name) for name in study.columns.values() if name not in from_path}
                yield reader, ", in ".join([reader.description, *reversed(wrapping)]), columns, from_path

    def _reader(self, file: IO[bytes], in_path: Collection[str]) -> Reader:
        needed = [name for name in self._study.needed_fields.values() if name not in in_path]
        return _reader(file, self._study.input, self._study.columns, needed)


def sample_of(files: ReadableFiles, path: str, given: Input | None = None) -> pa.Table:
    """Return a file's first rows, with all its columns and those of its path."""
    with closing(all_columns(files, path, given or Input())) as chunks:
        return next(chunk.table for chunk in chunks if len(chunk.table))


def all_columns(
    files: ReadableFiles, path: str, given: Input, named: str | None = None
) -> Generator[Chunk, None, None]:
    """Yield a file's rows, with no study to name its columns. A file with none is refused.

    They are events, unless they are a table with a column that is `named`.
    """
    has_rows, cells = False, {} if named else path_columns(path, given)
    with _naming_damage(path), files.open(path) as stored:
        for file, _ in members(stored):
            with _hiding_a_key(file, path, must_show_columns=False):
                reader = _reader(file, given, {"value": named} if named else {})
                names = {name: name for name in reader.columns() or () if name}
                from_path = {name: cell for name, cell in cells.items() if name not in names}
                if not named and names and len(names) + len(from_path) < 3:
                    raise InputError(
                        f"{path} has the columns {list(names)}, and a study needs three: a user, a time and a value. "
                        "Say how it is written with --separator, --header, --events or --from-path, which become "
                        "input.separator, input.header, input.events and input.from_path."
                    )
                for chunk in reader.chunks(names, WHOLE) if names else ():
                    has_rows |= len(chunk.table) > 0
                    yield _with_cells(chunk, from_path, [*names, *from_path])
    if not has_rows:
        raise InputError(f"{path} has no rows. Give a file that has some.")


def _with_cells(chunk: Chunk, cells: Mapping[str, str], order: Collection[str]) -> Chunk:
    """Return a chunk with a column for each cell of its path."""
    if not cells:
        return chunk
    table = chunk.table
    columns = {name: pa.repeat(cells[name], len(table)) if name in cells else table[name] for name in order}
    return replace(chunk, table=pa.table(columns))


def _reader(file: IO[bytes], given: Input, wanted: Mapping[str, str], needed: Collection[str] = ()) -> Reader:
    head = head_of(file, 4)
    if head == b"PAR1":
        return ParquetReader(file)
    if head == b"Obj\x01":
        return AvroReader(file)
    if head == b"PK\x03\x04":
        from ldpstream.readers.formats.xlsx import XlsxReader  # its library is slow to import

        return XlsxReader(file, wanted)
    encoding = Encoding.of(file, given)
    start = Utf8(file, encoding, mends=True).read(LONGEST_RECORD) or b""
    if start.count(0) > len(start) / 100 + 4:
        raise ValueError("it is not Avro, Parquet, CSV, JSON or .xlsx")
    words = b"".join(start[:4096].split()) or start.lstrip()[:2]
    if (
        not words
        or re.match(rb'(?:(?:#|//|```)[^\r\n]*+\s++)++\{"', start[:4096])
        or words.startswith((b'{"', b"{}", b"[{", b"[]", b"[["))
        or words in (b"{", b"[")
    ):
        return JsonReader(file, encoding, given.events, needed)
    return CsvReader(file, encoding, given, wanted)


@contextmanager
def _hiding_a_key(file: IO[bytes], where: str, *, must_show_columns: bool) -> Iterator[None]:
    """Errors quote what they found, so say less of a file that has the size of a key."""
    head = head_of(file, KEY_BYTES + 1)
    refusal = InputError(f"{where} holds no events. It has {KEY_BYTES} bytes, as a key does: keep it out of the input.")
    if len(head) == KEY_BYTES and not must_show_columns and not re.fullmatch(rb"[\t\n\r -~]*", head):
        raise refusal
    try:
        yield
    except DAMAGE:
        if len(head) == KEY_BYTES:
            raise refusal from None
        raise


@contextmanager
def _naming_damage(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        if isinstance(error, UnicodeError) or "invalid utf8" in str(error).lower():
            raise InputError(f"Cannot read {path}: it is not valid text. {NAME_THE_ENCODING}.") from None
        cause = " ".join(str(error).split())[:400].rstrip(".") or "it is cut short or damaged"
        fix = "" if "input." in cause else " Repair or replace the file, or leave it out."
        raise InputError(f"Cannot read {path}: {cause}.{fix}") from None


def _gathered(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Join chunks, since each user's id is worked on once for each."""
    held: list[Chunk] = []
    rows = size = 0
    for chunk in chunks:
        if held and (rows + len(chunk.table) > _ROWS or size > _BYTES or chunk.table.schema != held[0].table.schema):
            yield _joined(held)
            rows = size = 0
        held.append(chunk)
        rows, size = (
            rows + len(chunk.table),
            size + chunk.table.nbytes + sum(len(each.text) for each in chunk.malformed),
        )
    if held:
        yield _joined(held)


def _joined(held: list[Chunk]) -> Chunk:
    """Empty a list into one chunk."""
    chunks, held[:] = held[:], []
    return Chunk(
        pa.concat_tables(chunk.table for chunk in chunks).combine_chunks(),
        [each for chunk in chunks for each in chunk.malformed],
        remarks=reduce(operator.add, (chunk.remarks for chunk in chunks)),
    )
