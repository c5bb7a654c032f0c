"""Tells a file's format from its bytes."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import IO, Protocol

from ldpstream.readers.columns import LONGEST_RECORD, Chunk
from ldpstream.readers.files.containers import head_of
from ldpstream.readers.files.encodings import Encoding, Utf8
from ldpstream.readers.files.parts import Part
from ldpstream.readers.formats.avro import AvroReader
from ldpstream.readers.formats.csv import CsvReader
from ldpstream.readers.formats.json import JsonReader
from ldpstream.readers.formats.parquet import ParquetReader
from ldpstream.schemas.study import Input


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


def reader_for(file: IO[bytes], given: Input, wanted: Mapping[str, str], needed: Collection[str] = ()) -> Reader:
    """Return the reader for what a file's first bytes show it to be."""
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
