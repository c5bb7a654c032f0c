"""Reads an event file of any supported format as tables of the study's columns."""

import csv
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Protocol

import cramjam
import pyarrow as pa
from fastavro.read import SchemaResolutionError
from fastavro.schema import SchemaParseException

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study
from ldpstream.schemas.text import NAME_THE_ENCODING
from ldpstream.storage.cells import Ambiguous, Habits
from ldpstream.storage.columns import LONGEST_RECORD, Chunk, resolve
from ldpstream.storage.containers import Utf8, head_of, members, text_encoding, zstd
from ldpstream.storage.files import Files
from ldpstream.storage.read_avro import AvroReader
from ldpstream.storage.read_csv import CsvReader
from ldpstream.storage.read_json import JsonReader
from ldpstream.storage.read_parquet import ParquetReader
from ldpstream.storage.summaries import Summarizer, Summary

DAMAGE = (
    *(ValueError, OSError, EOFError, LookupError, ArithmeticError, RuntimeError),
    *(csv.Error, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, cramjam.DecompressionError),
    *(pa.ArrowException, SchemaParseException, SchemaResolutionError),
)
"""What the libraries raise on bytes that are not what they should be."""


class Reader(Protocol):
    """One file in one format."""

    description: str
    hint: str
    """What to try if a column is not found."""
    may_group_with_points: bool

    def columns(self) -> list[str] | None:
        """Return the names of the columns, or None if there is nothing to name them."""

    def chunks(self, columns: Mapping[str, str]) -> Iterator[Chunk]:
        """Yield the rows, given the column for each of the study's names."""


class EventFile:
    """A file, whose format is told from its bytes. Damage becomes an `InputError` that names it."""

    def __init__(self, files: Files, path: str, study: Study) -> None:
        self._files, self._path, self._study = files, path, study

    def describe(self) -> list[tuple[str, dict[str, str]]]:
        """Return the format and the columns of each table that it holds. Refuse one that lacks a column."""
        return [(description, columns) for _, description, columns in self._tables()]

    def summaries(self, summarizer: Summarizer, closed: int = 0) -> Iterator[tuple[Chunk, Summary]]:
        """Yield each chunk with what it comes to."""
        habits: dict[str, Habits] = {}
        for name, chunk in self._chunks(habits):
            try:
                try:
                    summary = summarizer.summarize(chunk.table, habits[name], closed)
                except Ambiguous:
                    self._read_ahead(summarizer, habits, name)
                    summary = summarizer.summarize(chunk.table, habits[name], closed)
            except (InputError, pa.ArrowException, OverflowError) as error:
                raise InputError(f"In {self._path}: {error}") from None
            yield chunk, summary

    def _read_ahead(self, summarizer: Summarizer, habits: dict[str, Habits], wanted: str) -> None:
        """A later row may show which way the file writes its dates or its decimals."""
        for name, chunk in self._chunks(habits):
            if name == wanted:
                with suppress(Ambiguous):
                    summarizer.summarize(chunk.table, habits[name])

    def _chunks(self, habits: dict[str, Habits]) -> Iterator[tuple[str, Chunk]]:
        for reader, description, columns in self._tables():
            habits.setdefault(
                description, Habits(self._study.input, may_group_with_points=reader.may_group_with_points)
            )
            with self._naming_damage():
                yield from ((description, chunk) for chunk in reader.chunks(columns))

    def _tables(self) -> Iterator[tuple[Reader, str, dict[str, str]]]:
        with self._naming_damage(), self._files.open(self._path) as stored:
            for file, wrapping in members(stored):
                reader = self._reader(file)
                if (present := reader.columns()) is not None:
                    where = ", ".join([self._path, *(name for name in wrapping if name.startswith("zip"))])
                    columns = resolve(self._study.columns, present, where, reader.hint)
                    yield reader, ", in ".join([reader.description, *reversed(wrapping)]), columns

    def _reader(self, file: IO[bytes]) -> Reader:
        head, given = head_of(file, 4), self._study.input
        if head == b"PAR1":
            return ParquetReader(file)
        if head == b"Obj\x01":
            return AvroReader(file)
        encoding = text_encoding(file, given.encoding)
        start = Utf8(file, encoding, mends=True).read(LONGEST_RECORD) or b""
        if start.count(0) > len(start) / 100 + 4:
            raise ValueError("it is not Avro, Parquet, CSV or JSON")
        words = b"".join(start[:4096].split()) or start.lstrip()[:2]
        if (
            not words
            or re.match(rb'((#|//|```).*\s+)+\{"', start[:4096])
            or words.startswith((b'{"', b"{}", b"[{", b"[]", b"[["))
            or words in (b"{", b"[")
        ):
            return JsonReader(file, encoding)
        return CsvReader(file, encoding, given, list(self._study.columns.values()))

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except DAMAGE as error:
            if isinstance(error, UnicodeError) or "invalid utf8" in str(error).lower():
                raise InputError(f"Cannot read {self._path}: it is not valid text. {NAME_THE_ENCODING}.") from None
            cause = " ".join(str(error).split())[:300].rstrip(".") or "it is cut short or damaged"
            raise InputError(
                f"Cannot read {self._path}: {cause}. Repair or replace the file, or leave it out."
            ) from None
