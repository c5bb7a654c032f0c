"""Reads JSON Lines, JSON arrays, and objects that follow one another over several lines."""

import io
import json
import re
from collections.abc import Iterator, Mapping
from typing import IO, Any, cast

from ldpstream.storage.columns import LONGEST_RECORD, PYTHON_ROWS, Chunk, field_names, table_of
from ldpstream.storage.containers import Utf8
from ldpstream.storage.parts import WHOLE, Cuts, Part, Stretch

_BETWEEN = re.compile(r"[\s,]*")
_BATCH_CHARACTERS = 16 << 20
_CUT_SHORT = "it is cut short"


def parse_record(text: str | bytes) -> Any:
    """Return a JSON value, or None if the text is not one."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


class JsonReader:
    """A line that is not an object is set aside. In an array there is no way to go on, so it is an error."""

    hint = ""
    is_semicolons = False

    def __init__(self, file: IO[bytes], encoding: str) -> None:
        self._file, self._encoding = file, encoding
        lines = [line for line in self._text(has_lines=False).read(LONGEST_RECORD).splitlines()[:100] if line.strip()]
        self._is_lines = not lines or (
            not lines[0].lstrip().startswith("[")
            and any(
                line.startswith("{") and isinstance(parse_record(line), dict) for line in [lines[0].strip(), *lines]
            )
        )
        self.cuts: Cuts = "at lines" if self._is_lines and encoding == "utf-8" else "nowhere"
        self.description = f"{'JSON Lines' if self._is_lines else 'JSON'}, {encoding}"

    def columns(self) -> list[str] | None:
        """Records may leave fields out, so look at many."""
        records, malformed = next(self._batches())
        if malformed and not records:
            raise ValueError("it should hold JSON objects")
        return field_names(records) if records else None

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        if part != WHOLE:
            self._file = cast(IO[bytes], Stretch(self._file, part))
        for records, malformed in self._batches():
            yield Chunk(table_of(records, columns), malformed)

    def _text(self, *, has_lines: bool) -> IO[str]:
        return io.TextIOWrapper(io.BufferedReader(Utf8(self._file, self._encoding, has_lines=has_lines)), "utf-8")

    def _batches(self) -> Iterator[tuple[list[dict[str, Any]], list[str]]]:
        records: list[dict[str, Any]] = []
        malformed: list[str] = []
        size = 0
        for value, text in self._lines() if self._is_lines else self._values():
            records.append(value) if isinstance(value, dict) else malformed.append(text.strip())
            size += len(text)
            if len(records) >= PYTHON_ROWS or size >= _BATCH_CHARACTERS:
                yield records, malformed
                records, malformed, size = [], [], 0
        yield records, malformed

    def _lines(self) -> Iterator[tuple[Any, str]]:
        for line in self._text(has_lines=True):
            # Files that were joined together have a byte-order mark at each seam.
            if text := line.strip().lstrip("\ufeff").removesuffix(","):
                record = parse_record(text)
                if record is None and text.startswith("{") and not line.endswith("\n"):
                    raise ValueError(_CUT_SHORT)
                yield record, line

    def _values(self) -> Iterator[tuple[Any, str]]:
        file, decoder = self._text(has_lines=False), json.JSONDecoder()
        text, place, in_array, ended = "", 0, False, False
        while True:
            if not ended and len(text) - place < LONGEST_RECORD:
                more = file.read(LONGEST_RECORD)
                text, place, ended = text[place:] + more, 0, not more
            if (gap := _BETWEEN.match(text, place)) and gap.end() > place:
                place = gap.end()
            elif place == len(text):
                if in_array:
                    raise ValueError(_CUT_SHORT)
                return
            elif text[place] == "[]"[in_array]:
                place, in_array = place + 1, not in_array
            else:
                try:
                    value, end = decoder.raw_decode(text, place)
                except (ValueError, RecursionError):
                    raise ValueError(
                        f"the JSON that begins {text[place : place + 40]!r} is cut short, malformed, "
                        f"too deeply nested, or over {LONGEST_RECORD >> 20} MiB"
                    ) from None
                yield value, text[place:end]
                place = end
