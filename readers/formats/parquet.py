"""Reads Parquet, with bounds on what a small file may unpack to."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ldpstream.readers.cells.types import MOST_REPEATED_TEXT
from ldpstream.readers.columns import LONGEST_RECORD, Chunk, flattened, selected, with_nested_fields
from ldpstream.readers.files.parts import Part
from ldpstream.readers.formats import Reader
from ldpstream.schemas.column_names import is_within

_ROWS, _LARGEST_COLUMN = 1 << 16, 2 << 30
"""The rows in a batch, and the most bytes that one column of a row group may unpack to."""
_BATCH_BYTES, _DELTA_ROWS = 128 << 20, 512
"""A batch is cut so that its longest cell, in every row, would have the first. Under the encoding in which a cell
repeats the start of the one before, the longest is not known beforehand, and a batch has the second many rows."""
_LONG_ROW, _MOST_GROWTH = 4096, 100
"""Rows repeat long cells if they unpack to this many bytes on average, and to this many times what is stored."""


class ParquetReader(Reader):
    """Reads only the columns that are wanted."""

    description = "Parquet"

    def __init__(self, file: IO[bytes]) -> None:
        # Read as nanoseconds, an INT96 time past 2262 would silently wrap around.
        self._source = file
        self._file = pq.ParquetFile(
            file, coerce_int96_timestamp_unit="ms", page_checksum_verification=True, pre_buffer=False
        )

    def columns(self) -> list[str] | None:
        return list(flattened(self._file.schema_arrow.empty_table()).column_names)

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        self._check_sizes(set(columns.values()))
        # INT96 names no zone, and those who write it mean UTC.
        instants = {leaf.path for leaf in self._file.schema if leaf.physical_type == "INT96"}
        names = sorted(set(columns.values()))
        groups = [n for n in range(self._file.num_row_groups) if part[0] <= self._start(n) < part[1]]
        # One row group at a time, since Arrow cannot read a nested dictionary across them.
        batches = (self._file.iter_batches(self._batch_rows(n, names), [n], names, use_threads=False) for n in groups)
        stored, rows, unpacked = sum(self._file.metadata.row_group(group).total_byte_size for group in groups), 0, 0
        for batch in chain.from_iterable(batches):
            rows, unpacked = rows + len(batch), unpacked + batch.nbytes
            if unpacked > max(MOST_REPEATED_TEXT, _LONG_ROW * rows, _MOST_GROWTH * stored):
                raise ValueError(
                    f"its rows repeat long cells, which unpack to more than {MOST_REPEATED_TEXT >> 20} MiB"
                )
            _check_cells(batch)
            table = selected(pa.table(batch), columns)
            for place, name in enumerate(table.column_names):
                if columns[name] in instants:
                    table = table.set_column(place, name, table[name].cast(pa.timestamp("ms", "UTC")))
            yield Chunk(with_nested_fields(table, columns))

    def _batch_rows(self, group: int, names: list[str]) -> int:
        """Return how many rows may be unpacked at once. A cell in a dictionary is stored once, but unpacked often."""
        metadata, rows = self._file.metadata, _ROWS
        for column in map(metadata.row_group(group).column, range(metadata.num_columns)):
            path = column.path_in_schema
            if "BYTE_ARRAY" not in column.physical_type or not any(is_within(path, name) for name in names):
                continue
            if "DELTA_BYTE_ARRAY" in column.encodings:
                rows = min(rows, _DELTA_ROWS)
            elif column.has_dictionary_page and column.total_uncompressed_size * _ROWS > _BATCH_BYTES:
                rows = min(rows, _BATCH_BYTES // max(1, self._longest_in_dictionary(group, path)))
        return max(1, rows)

    def _longest_in_dictionary(self, group: int, path: str) -> int:
        """Return the bytes in the longest cell of a column's dictionary, which comes whole with its first value."""
        file = pq.ParquetFile(self._source, metadata=self._file.metadata, read_dictionary=[path], pre_buffer=False)
        for batch in file.iter_batches(_DELTA_ROWS, [group], [path], use_threads=False):
            cells = batch.column(0)
            while cells.type.num_fields:
                cells = cells.field(cells.type.num_fields - 1) if pa.types.is_struct(cells.type) else cells.values
            if not pa.types.is_dictionary(cells.type):
                return int(cells.nbytes) // max(1, len(cells))
            if len(cells.dictionary):
                return int(pc.max(pc.binary_length(cells.dictionary)).as_py())
        return 0

    def _start(self, group: int) -> int:
        """Return the offset of a row group in the file, which says whose part it is in."""
        return max(0, int(self._file.metadata.row_group(group).column(0).data_page_offset))

    def _check_sizes(self, wanted: set[str]) -> None:
        """Refuse a file whose metadata says that a wanted column unpacks to more than memory should hold."""
        for group in map(self._file.metadata.row_group, range(self._file.num_row_groups)):
            for column in map(group.column, range(group.num_columns)):
                limit = min(_LARGEST_COLUMN, LONGEST_RECORD * max(1, column.num_values))
                is_wanted = any(is_within(column.path_in_schema, name) for name in wanted)
                if is_wanted and column.total_uncompressed_size > limit:
                    raise ValueError(f"one row group's {column.path_in_schema} unpacks to more than {limit >> 20} MiB")


def _check_cells(batch: pa.RecordBatch) -> None:
    """Refuse strings that are not UTF-8, which Arrow does not check. Parquet allows no other encoding."""
    for name, column in zip(batch.column_names, batch.columns, strict=True):
        try:
            column.validate(full=not _is_ascii(column))
        except pa.ArrowInvalid as error:
            if "UTF8" not in str(error):
                raise
            raise ValueError(f"its column {name!r} has text that is not UTF-8, which Parquet requires") from None


def _is_ascii(column: pa.Array) -> bool:
    """Return whether a column is of plain text, which is much quicker to see than whether each cell is UTF-8."""
    return bool(column.type == pa.string() and np.frombuffer(column.buffers()[2] or b"", np.uint8).max(initial=0) < 128)
