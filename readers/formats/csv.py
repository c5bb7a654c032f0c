"""Reads delimited text, with the same result as if each row were read by itself.

Arrow, which is fast, splits the lines that are plainly one row each. Any other row, such as one with a quoted line
break or too few cells, is split by `Dialect`. Which of the two reads a row depends on that row alone. A file is
refused where a quote mark in one user's cell might swallow the rows of others.
"""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import IO, Any, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ldpstream.readers.columns import LONGEST_RECORD, Chunk, Malformed, with_nested_fields
from ldpstream.readers.files.encodings import Encoding, Utf8Stream
from ldpstream.readers.files.parts import WHOLE, FilePart, Part, line_parts
from ldpstream.readers.formats import Reader
from ldpstream.readers.formats.csv_dialect import Dialect, without_line_end
from ldpstream.readers.formats.csv_layout import find_layout
from ldpstream.schemas.study import Input

_SAMPLE, _BLOCK = 1 << 18, 4 << 20
"""The bytes in which the header is sought, and those that are split at once."""


class CsvReader(Reader):
    """Reads every cell as text: guessing types would turn the user 007 into 7."""

    hint = " If it has no header, name its columns in input.header; for an unusual separator, set input.separator."

    def __init__(self, file: IO[bytes], encoding: Encoding, given: Input, wanted: Mapping[str, str]) -> None:
        self._file, self._encoding, self._given, self._wanted = file, encoding, given, wanted
        stream = io.BufferedReader(Utf8Stream(file, encoding, replaces_invalid=True))
        self._layout = find_layout(stream.read(_SAMPLE) + stream.readline(LONGEST_RECORD), given, wanted)
        self._dialect = self._layout.dialect
        self._unquoted = Dialect(self._dialect.separator, quote="")
        self.is_semicolons = self._dialect.separator == ";"
        self.description = f"CSV, {encoding}, separated by {self._dialect.separator!r}"

    def columns(self) -> list[str] | None:
        return self._layout.names

    def parts(self, size: int) -> list[Part]:
        """Cut at line breaks, unless the bytes at a cut cannot show whether a line break ends a row."""
        may_be_escaped = self._dialect.escape and (self._encoding.code_page or not self._dialect.quote)
        if self._encoding.name != "utf-8" or may_be_escaped:
            return [WHOLE]
        return line_parts(self._file, size, self._dialect.cannot_be_quoted)

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        places = {name: self._layout.names.index(column) for name, column in columns.items()}
        source = Utf8Stream(cast(IO[bytes], FilePart(self._file, part)), self._encoding, replaces_invalid=True)
        stream = io.BufferedReader(source)
        stream.read(0 if part[0] else self._layout.skip)
        for lines, others in self._blocks(stream):
            table, misfits = self._by_arrow(lines, places)
            for chunk in (Chunk(table), self._by_row(misfits + others, places, source)):
                # Another code page does no harm in a column that is not used.
                if source.has_replaced and any(pc.any(pc.match_substring(c, "\ufffd")).as_py() for c in chunk.table):
                    raise UnicodeError
                yield replace(chunk, table=with_nested_fields(chunk.table, columns))
        yield Chunk(_table([], places), counters=source.counters)

    def _blocks(self, stream: IO[bytes]) -> Iterator[tuple[bytes, list[str]]]:
        """Yield, for each block, the lines that Arrow can split and the text of the other rows.

        A row that a block's end cuts through waits for the next block.
        """
        rest, has_ended = b"", False
        while not has_ended:
            block = stream.read(_BLOCK)
            has_ended = not block
            text = rest + (block or b"\n")
            lines = text[: max(text.rfind(b"\n"), text.rfind(b"\r")) + 1]
            plain, others, start = [], [], 0
            while start < len(lines):
                end = self._dialect.plain_end(lines, start)
                plain.append(lines[start:end])
                start = end
                if start == len(lines) or (row_end := self._dialect.row_end(lines, start)) is None:
                    break
                others.append(self._unambiguous(without_line_end(lines[start:row_end])))
                start = row_end
            rest = text[start:]
            if len(rest) > LONGEST_RECORD or (has_ended and rest):
                raise _left_open(rest[:200].decode(errors="replace"))
            # Arrow drops a byte-order mark at the start, which would treat a block's first row unlike the others.
            yield b"".join([b"\n", *plain]), others

    def _unambiguous(self, row: str) -> str:
        """Return a row, unless it spans lines that could be rows of their own, and the study does not settle quoting.

        Its two quote marks may then be plain text in two users' cells, with the rows of others between them.
        """
        first, *later = re.split(r"\r\n?|\n", row)
        if not later or self._given.quote is not None:
            return row
        # Where a cell in an early column holds a line break, its last line looks like a row, but its first does not.
        fewest = self._layout.width if self._given.fill is None else 0
        digits = 1 if "round" in self._wanted else 4
        ends_are_rows = self._may_be_row(first, 0, 1) and self._may_be_row(later[-1], fewest, digits)
        if ends_are_rows or any(self._may_be_row(line, fewest, 1) for line in later[:-1]):
            raise ValueError(
                f"the quoted cell in the row that begins {row[:40]!r} runs over lines that could be rows of their own. "
                """If it is one cell, set input.quote = '"'. If quote marks are plain text, set input.quote = \"\""""
            )
        return row

    def _may_be_row(self, line: str, fewest_cells: int, digits: int) -> bool:
        """Return whether a line, split with or without quotes, has enough cells and a time of so many digits."""
        layout = self._layout
        splits = (dialect.split(line, layout.width) for dialect in (self._dialect, self._unquoted))
        return any(len(cells) >= fewest_cells and layout.has_time(cells, self._wanted, digits) for cells in splits)

    def _by_arrow(self, lines: bytes, places: dict[str, int]) -> tuple[pa.Table, list[str]]:
        """Return the rows with the right number of cells, and the text of the others."""
        misfits: list[str] = []
        if lines.isspace():
            return _table([], places), misfits

        def set_aside(row: Any) -> str:
            misfits.append(row.text)
            return "skip"

        names, used = list(map(str, range(len(self._layout.names)))), sorted(set(map(str, places.values())))
        table = pyarrow.csv.read_csv(
            pa.BufferReader(lines),
            pyarrow.csv.ReadOptions(block_size=len(lines) + 1, use_threads=False, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.separator,
                quote_char=self._dialect.quote or False,
                escape_char=self._dialect.escape or False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=used, column_types=dict.fromkeys(used, pa.string()), check_utf8=False
            ),
        )
        return _without_empty_rows(pa.table({name: table[str(place)] for name, place in places.items()})), misfits

    def _by_row(self, texts: list[str], places: dict[str, int], source: Utf8Stream) -> Chunk:
        """Split the rows that Arrow did not. One with the wrong number of cells is mended, or else is malformed."""
        rows, malformed, width, may_be_bare = [], [], self._layout.width, self._given.quote is None
        for text in texts:
            cells = self._dialect.split(text, width)
            if self._layout.holds(cells):
                rows.append(cells)
            elif re.search("[\r\n]", text):
                raise _left_open(text)
            elif may_be_bare and len(cells) < width and self._layout.holds(bare := self._unquoted.split(text)):
                rows.append(bare)  # two of its cells had quote marks that are plain text
            elif text.strip() and text.encode() == source.last_line and not text.startswith(("#", "`")):
                raise ValueError("it is cut short: its last line is incomplete")
            elif self._ends_before_its_value(cells):
                rows.append(cells + [""] * width)
            elif "".join(cells).strip():
                fault = f"{len(cells)} cells, and the header has {width}"
                malformed.append(Malformed(text, _records_in(cells, width), fault))
        return Chunk(_without_empty_rows(_table(rows, places)), malformed)

    def _ends_before_its_value(self, cells: list[str]) -> bool:
        """Return whether a short row lacks only what input.fill supplies. Some writers drop empty last cells."""
        if self._given.fill is None:
            return False
        keys, value = (self._layout.places(self._wanted, *keys) for keys in (("user", "time", "round"), ("value",)))
        return bool(value) and max(keys, default=0) < len(cells) <= value[0]


def _left_open(row: str) -> ValueError:
    return ValueError(
        f"a quote is left open, or the file is cut short, in the row that begins {row[:40]!r}. "
        """If quote marks are plain text in it, set input.quote = "". If they follow a backslash, set input.escape"""
    )


def _records_in(cells: list[str], width: int) -> int:
    """Estimate how many rows ran together in one line, so that each counts as rejected.

    If only the line breaks were lost, neighbours share a cell, and k rows have k (width − 1) + 1. Every row has a time,
    so there are no more rows than cells with a digit.
    """
    sharing, spare = divmod(len(cells) - 1, max(1, width - 1))
    by_cells = sharing if len(cells) % width and not spare else len(cells) // width
    return max(1, min(by_cells, sum(bool(re.search(r"\d", cell)) for cell in cells)))


def _table(rows: list[list[str]], places: dict[str, int]) -> pa.Table:
    return pa.table({name: pa.array([row[place] for row in rows], pa.string()) for name, place in places.items()})


def _without_empty_rows(table: pa.Table) -> pa.Table:
    """Drop the rows whose cells are all blank, as spreadsheets write them."""
    if not len(table) or pc.min(pc.binary_length(table[0])).as_py() > 1:
        return table
    return table.filter(pc.not_equal(pc.utf8_trim_whitespace(pc.binary_join_element_wise(*table.columns, "")), ""))
