"""Reads JSON Lines, JSON arrays, and objects that follow one another over several lines."""

import io
import json
import re
from collections.abc import Collection, Iterator, Mapping
from typing import IO, Any, cast

from ldpstream.readers.columns import LONGEST_RECORD, Chunk, Malformed, table_of
from ldpstream.readers.files.encodings import Encoding, Utf8Stream
from ldpstream.readers.files.parts import WHOLE, FilePart, Part, line_parts
from ldpstream.readers.formats import Reader
from ldpstream.readers.formats.json_columns import columns_of_lines
from ldpstream.readers.formats.json_records import as_records, parse_each, parse_records
from ldpstream.readers.nesting import events_of, field_names, lists_of_records
from ldpstream.schemas.column_names import candidates

_BETWEEN = re.compile(r"[\s,]+")
_LINES_EXAMINED = 100
_BATCH_BYTES, _FIRST_BYTES = 2 << 20, 1 << 16
"""The text that is held as Python objects at once, and that which is read first to find the fields."""
_CUT_SHORT = "it is cut short"
_Batch = tuple[list[dict[str, Any]], list[Malformed]]
_Parsed = tuple[list[dict[str, Any] | Malformed], int]
"""What some text held, and its length."""


class JsonReader(Reader):
    """Reads JSON. A bad line is set aside; in an array there is no way to go on after a fault, so it is an error."""

    has_schema = False

    def __init__(self, file: IO[bytes], encoding: Encoding, events: str | None, needed: Collection[str]) -> None:
        self._file, self._encoding, self._events, self._needed = file, encoding, events, needed
        self._is_lines = _is_lines(self._text().read(LONGEST_RECORD))
        self.description = f"{'JSON Lines' if self._is_lines else 'JSON'}, {encoding}"

    def columns(self) -> list[str] | None:
        """Return the fields of the first records. Records may leave some out, so read on until all needed have come."""
        names: dict[str, None] = {}
        for records, malformed in self._batches():
            if malformed and not (records or names):
                raise ValueError("it should hold JSON objects")
            if records and not names and (lists := list(lists_of_records(records[0]))):
                path = ".".join(filter(None, [self._events, max(lists[::-1], key=lambda each: each.count("."))]))
                self.events_path = path[:200]
                self.hint = f" If the events are in a list, name it: input.events = {json.dumps(self.events_path)}."
            names |= dict.fromkeys(field_names(records))
            if all(candidates(name, list(names)) for name in self._needed):
                break
        return list(names) or None

    def parts(self, size: int) -> list[Part]:
        is_cut = self._is_lines and self._encoding.name == "utf-8"
        return line_parts(self._file, size, lambda ahead: True) if is_cut else [WHOLE]

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        if part != WHOLE:
            self._file = cast(IO[bytes], FilePart(self._file, part))
        names, chunk = list(columns), Chunk(table_of([], columns))
        if self._is_lines and not self._events:
            for text in self._lines():
                if text.endswith(b"\n") and (table := columns_of_lines(text, chunk.table.schema)):
                    chunk = Chunk(table)
                else:
                    records, malformed = _parsed_lines(text)
                    chunk = Chunk.of_records(records, names, malformed)
                yield chunk
        else:
            yield from (Chunk.of_records(records, names, malformed) for records, malformed in self._batches())
        yield Chunk(table_of([], columns), counters=self._source.counters)

    def _text(self) -> IO[str]:
        self._source = Utf8Stream(self._file, self._encoding, has_lines=False)
        return io.TextIOWrapper(io.BufferedReader(self._source), "utf-8")

    def _batches(self) -> Iterator[_Batch]:
        """Yield the events, and what was no record, in lists small enough to hold as Python objects."""
        for records, malformed in map(_parsed_lines, self._lines()) if self._is_lines else self._gathered():
            yield events_of(records, self._events), malformed

    def _lines(self) -> Iterator[bytes]:
        """Yield the text in blocks of whole lines. The first is short, since it shows the fields and their types."""
        self._source = Utf8Stream(self._file, self._encoding)
        file, rest, size = io.BufferedReader(self._source), b"", _FIRST_BYTES
        while block := file.read(size):
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r") + 1
            if end:
                yield rest + block[:end]
            rest, size = block[end:] if end else rest + block, _BATCH_BYTES
        if rest:
            yield rest

    def _gathered(self) -> Iterator[_Batch]:
        """Yield what `_values` parses, in batches."""
        records, malformed, size = list[dict[str, Any]](), list[Malformed](), 0
        for found, length in self._values():
            for each in found:
                records.append(each) if isinstance(each, dict) else malformed.append(each)
            if (size := size + length) >= _BATCH_BYTES:
                yield records, malformed
                records, malformed, size = [], [], 0
        yield records, malformed

    def _values(self) -> Iterator[_Parsed]:
        """Parse values that follow one another, within arrays or not, without holding more than a few in memory."""
        file, decoder = self._text(), json.JSONDecoder()
        text, place, in_array, ended = "", 0, False, False
        while True:
            if not ended and len(text) - place < LONGEST_RECORD:
                more = file.read(LONGEST_RECORD)
                text, place, ended = text[place:] + more, 0, not more
            if gap := _BETWEEN.match(text, place):
                place = gap.end()
            elif place == len(text):
                if in_array:
                    raise ValueError(_CUT_SHORT)
                return
            elif text[place] == ("]" if in_array else "["):
                place, in_array = place + 1, not in_array
            else:
                try:
                    value, end = decoder.raw_decode(text, place)
                except (ValueError, RecursionError):
                    raise ValueError(
                        f"the JSON that begins {text[place : place + 40]!r} is cut short, malformed, "
                        f"too deeply nested, or over {LONGEST_RECORD >> 20} MiB"
                    ) from None
                yield as_records(value, text[place:end]), end - place
                place = end


def _parsed_lines(text: bytes) -> _Batch:
    """Parse JSON Lines. A last line that has no line break, and is not whole, shows that the file is cut short."""
    lines = text.splitlines()
    is_unended = not text.endswith((b"\n", b"\r")) and _trimmed(lines[-1]).startswith("{")
    if is_unended and isinstance(_odd_line(lines[-1])[-1], Malformed):
        raise ValueError(_CUT_SHORT)
    return parse_each(lines, _odd_line)


def _trimmed(line: bytes) -> str:
    """Files that were joined together have a byte-order mark at each seam."""
    return line.decode().strip().lstrip("\ufeff").removesuffix(",")


def _odd_line(line: bytes) -> list[dict[str, Any] | Malformed]:
    """Parse a line that is not just one valid object."""
    return parse_records(text) if (text := _trimmed(line)) else []


def _is_lines(start: str) -> bool:
    """Return whether text is JSON Lines, and not an array or objects that run over several lines.

    The first line decides where it can, since a later one may be the inside of somebody's record.
    """
    lines = [line for line in start.split("\n", _LINES_EXAMINED)[:_LINES_EXAMINED] if line.strip()]
    if not lines or lines[0].lstrip().startswith("["):
        return not lines
    if isinstance(parse_records(lines[0])[0], dict):
        return True
    if re.fullmatch(r"\s*\{(.*[,:\[{])?\s*", lines[0]) and not "".join(lines[1:2]).startswith("{"):
        return False
    return any(line.startswith("{") and isinstance(parse_records(line)[0], dict) for line in lines)
