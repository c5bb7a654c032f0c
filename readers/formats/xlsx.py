"""Reads Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import IO, Any

import openpyxl

from ldpstream.readers.columns import PYTHON_ROWS, Chunk, table_of, with_nested_fields
from ldpstream.readers.files.parts import WHOLE, Part
from ldpstream.readers.formats import Reader
from ldpstream.schemas.column_names import candidates

_MOST_TITLE_ROWS, _LARGEST = 100, 1 << 30
"""The rows in which a header is sought, and the most bytes that a workbook may unpack to."""


class XlsxReader(Reader):
    """The header is the first row that has the most of the study's columns. Every sheet that has as many is read."""

    description = "Excel workbook"

    def __init__(self, file: IO[bytes], wanted: Mapping[str, str]) -> None:
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _LARGEST:
            raise ValueError(f"it unpacks to more than {_LARGEST >> 30} GiB, which is the limit. Save it as CSV")
        try:
            with warnings.catch_warnings(action="ignore"):
                sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            found = [(sheet, *self._header(sheet, wanted)) for sheet in sheets]
        except (SyntaxError, TypeError, AttributeError) as error:
            raise ValueError(f"its XML is damaged ({error})") from None
        most = max((score for _, score, _, _ in found), default=0)
        self._sheets = [(sheet, skip, names) for sheet, score, skip, names in found if score == most and names]
        self._sheets = self._sheets if wanted else self._sheets[:1]

    @staticmethod
    def _header(sheet: Any, wanted: Mapping[str, str]) -> tuple[int, int, list[str]]:
        """Return how many wanted columns a sheet's header has, the number of rows up to its end, and its names.

        With no columns wanted, the header is the first row with the most cells.
        """
        sheet.reset_dimensions()  # some writers state too few rows
        rows = [["" if cell is None else str(cell) for cell in row] for row in islice(sheet.values, _MOST_TITLE_ROWS)]
        scores = [sum(map(bool, [candidates(n, row) for n in wanted.values()] or row)) for row in rows]
        place = max(range(len(rows)), key=lambda place: (scores[place], any(rows[place])), default=0)
        return (scores[place], place + 1, rows[place]) if rows else (0, 0, [])

    def columns(self) -> list[str] | None:
        return self._sheets[0][2] if self._sheets else None

    def parts(self, size: int) -> list[Part]:
        return [WHOLE]

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        for sheet, skip, names in self._sheets:
            places = {name: names.index(candidates(column, names)[0]) for name, column in columns.items()}
            rows = (row for row in islice(sheet.values, skip, None) if any(cell is not None for cell in row))
            try:
                while batch := list(islice(rows, PYTHON_ROWS)):
                    records = [{name: row[at] for name, at in places.items() if at < len(row)} for row in batch]
                    yield Chunk(with_nested_fields(table_of(records, columns), columns))
            except SyntaxError as error:
                raise ValueError(f"its XML is damaged ({error})") from None
