"""Tells a file's format from its bytes."""

import re
from collections.abc import Collection, Mapping
from typing import IO

from ldpstream.readers.columns import LONGEST_RECORD
from ldpstream.readers.files.containers import head_of
from ldpstream.readers.files.encodings import Encoding, Utf8Stream
from ldpstream.readers.formats import Reader
from ldpstream.readers.formats.avro import AvroReader
from ldpstream.readers.formats.avro_columns import AVRO_MAGIC
from ldpstream.readers.formats.csv import CsvReader
from ldpstream.readers.formats.json import JsonReader
from ldpstream.readers.formats.parquet import ParquetReader
from ldpstream.schemas.study import Input


def reader_for(file: IO[bytes], given: Input, wanted: Mapping[str, str], needed: Collection[str] = ()) -> Reader:
    """Return the reader for what a file's first bytes show it to be. Its name is not looked at.

    `wanted` has the study's columns by their keys, which help to find a header. JSON has no header, and is searched
    until each of the `needed` fields has come.
    """
    head = head_of(file, 4)
    if head == b"PAR1":
        return ParquetReader(file)
    if head == AVRO_MAGIC:
        return AvroReader(file)
    if head == b"PK\x03\x04":
        from ldpstream.readers.formats.xlsx import XlsxReader  # its library is slow to import

        return XlsxReader(file, wanted)
    encoding = Encoding.of(file, given)
    start = Utf8Stream(file, encoding, replaces_invalid=True).read(LONGEST_RECORD) or b""
    if start.count(0) > len(start) / 100 + 4:  # text has hardly any zero bytes
        raise ValueError("it is not Avro, Parquet, CSV, JSON or .xlsx")
    if _is_json(start):
        return JsonReader(file, encoding, given.events, needed)
    return CsvReader(file, encoding, given, wanted)


def _is_json(start: bytes) -> bool:
    """Return whether text begins as JSON records do, perhaps after comments. Blank text is JSON with no records."""
    head = start[:4096]
    squeezed = b"".join(head.split()) or start.lstrip()[:2]
    is_after_comments = bool(re.match(rb'(?:(?:#|//|```)[^\r\n]*+\s++)++\{"', head))
    return is_after_comments or squeezed in (b"", b"{", b"[") or squeezed[:2] in (b'{"', b"{}", b"[{", b"[]", b"[[")
