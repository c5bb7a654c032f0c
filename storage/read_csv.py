"""Reads delimited text. The header is the first line that has the study's columns, under any usual separator."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ldpstream.schemas.study import Input
from ldpstream.storage.columns import LONGEST_RECORD, Chunk, batched, candidates
from ldpstream.storage.containers import Utf8
from ldpstream.storage.parts import Cuts, Part, Stretch

_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLE = 1 << 18
_MOST_TITLE_LINES = 100
_BLOCK = 16 << 20
csv.field_size_limit(max(csv.field_size_limit(), LONGEST_RECORD))


@dataclass(frozen=True)
class _Layout:
    separator: str
    names: list[str]
    skip: int
    """Bytes before the first row."""


class CsvReader:
    """All is read as text: guessing types would turn the user 007 into 7."""

    hint = " If it has no header, name its columns in input.header; for an unusual separator, set input.separator."

    def __init__(self, file: IO[bytes], encoding: str, given: Input, wanted: Sequence[str]) -> None:
        self._file, self._encoding = file, encoding
        stream = io.BufferedReader(Utf8(file, encoding, mends=True))
        sample = stream.read(_SAMPLE) + stream.readline(LONGEST_RECORD)
        self._layout = layout = _layout(sample.splitlines(keepends=True), given, wanted)
        # Arrow is fast, but takes one plain character as its separator, with no space between it and a quote.
        is_spaced = re.search(re.escape(layout.separator.encode()) + rb' +"', sample)
        self._is_plain = len(layout.separator.encode()) == 1 and layout.separator != " " and not is_spaced
        self.is_semicolons = layout.separator == ";"
        self.cuts: Cuts = "at lines" if encoding == "utf-8" else "nowhere"
        self.description = f"CSV, {encoding}, separated by {layout.separator!r}"

    def columns(self) -> list[str] | None:
        return self._layout.names

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        places = {name: self._layout.names.index(column) for name, column in columns.items()}
        source = Utf8(cast(IO[bytes], Stretch(self._file, part)), self._encoding, mends=True)
        stream = io.BufferedReader(source)
        stream.read(0 if part[0] else self._layout.skip)
        if stream.peek(1):
            for table, odd in self._by_arrow(stream, places) if self._is_plain else self._by_line(stream):
                for chunk in self._sorted_out(table, odd, places, source):
                    # Another code page does no harm in a column that is not used.
                    if source.was_mended and any(
                        pc.any(pc.match_substring(c, "\ufffd")).as_py() for c in chunk.table.columns
                    ):
                        raise UnicodeError
                    yield chunk

    def _by_arrow(self, stream: IO[bytes], places: dict[str, int]) -> Iterator[tuple[pa.Table | None, list[str]]]:
        odd: list[str] = []

        def set_aside(row: Any) -> str:
            odd.append(row.text)
            return "skip"

        names, used = list(map(str, range(len(self._layout.names)))), sorted(set(map(str, places.values())))
        for batch in pyarrow.csv.open_csv(
            stream,
            pyarrow.csv.ReadOptions(block_size=_BLOCK, use_threads=False, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=self._layout.separator, newlines_in_values=True, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(include_columns=used, column_types=dict.fromkeys(used, pa.string())),
        ):
            taken, odd[:] = odd[:], []
            yield pa.table({name: batch[str(place)] for name, place in places.items()}), taken
        yield None, odd

    def _by_line(self, stream: IO[bytes]) -> Iterator[tuple[None, list[str]]]:
        for records in batched(_records(io.TextIOWrapper(stream, "utf-8", newline=""))):
            yield None, records

    def _sorted_out(
        self, table: pa.Table | None, odd: list[str], places: dict[str, int], source: Utf8
    ) -> Iterator[Chunk]:
        """Yield Arrow's rows, and then those that have to be split here."""
        if table is not None:
            yield Chunk(_without_empty_rows(table))
        rows, malformed, width = [], [], len(self._layout.names)
        while not self._layout.names[width - 1].strip():
            width -= 1
        for text in odd:
            fields = _split(text, self._layout.separator, width)
            if (
                len(fields) >= width
                and not "".join(fields[len(self._layout.names) :]).strip()
                and text.count('"') % 2 == 0
            ):
                rows.append(fields)
            elif re.search("[\r\n]", text):
                raise ValueError(
                    f"a quote is left open, or the file is cut short, in the row that begins {text[:40]!r}"
                )
            elif text.strip() and text.encode() == source.last_line and not text.startswith(("#", "`")):
                raise ValueError("it is cut short: its last line is incomplete")
            elif "".join(fields).strip():
                malformed.append(text)
        if rows or malformed:
            found = pa.table(
                {name: pa.array([row[place] for row in rows], pa.string()) for name, place in places.items()}
            )
            yield Chunk(_without_empty_rows(found), malformed)


def _layout(lines: list[bytes], given: Input, wanted: Sequence[str]) -> _Layout:
    texts = [line.decode().strip("\r\n") for line in lines[:_MOST_TITLE_LINES]]
    declared = re.fullmatch(r'"?sep=(.)"?', texts[0])
    separators = [given.separator] if given.separator else [declared[1]] if declared else _SEPARATORS
    options = [
        _Layout(
            separator,
            _split(text.lstrip("# ") if text[0] == "#" else text, separator),
            sum(map(len, lines[: number + 1])),
        )
        for number, text in enumerate(texts)
        if text.strip()
        for separator in separators
    ]
    matched = [sum(bool(candidates(name, option.names)) for name in wanted) for option in options]
    if given.header and max(matched) < len(wanted):
        fitting = (option.separator for option in options if len(option.names) == len(given.header or ()))
        return _Layout(next(fitting, separators[0]), list(given.header), len(lines[0]) if declared else 0)
    if max(matched):
        return options[matched.index(max(matched))]
    return max(options[: len(separators)], key=lambda option: len(option.names) * (option.separator != " "))


def _split(text: str, separator: str, width: int | None = None) -> list[str]:
    if separator == " ":
        # Where columns are lined up, one space may lie within a cell, as between a date and its time.
        wide = re.split(r"\s{2,}|\t", text.strip())
        if '"' not in text and len(wide) == width:
            return wide
        text = text.strip().replace("\t", " ")
    elif len(separator) > 1:
        text, separator = re.sub(f'("[^"]*")|{re.escape(separator)}', lambda found: found[1] or "\x1f", text), "\x1f"
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [text]


def _records(lines: IO[str]) -> Iterator[str]:
    """Yield each row's text, joining the lines of a quoted cell."""
    parts, is_open, size = [], False, 0
    for line in lines:
        parts.append(line)
        is_open, size = is_open != (line.count('"') % 2 == 1), size + len(line)
        if size > LONGEST_RECORD:
            raise ValueError(f"a quote is left open, in the row that begins {parts[0][:40]!r}")
        if not is_open:
            yield "".join(parts).rstrip("\r\n")
            parts, size = [], 0
    yield "".join(parts)


def _without_empty_rows(table: pa.Table) -> pa.Table:
    if not len(table) or pc.min(pc.binary_length(table[0])).as_py() > 1:
        return table
    return table.filter(pc.not_equal(pc.utf8_trim_whitespace(pc.binary_join_element_wise(*table.columns, "")), ""))
