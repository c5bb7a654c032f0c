"""Reads Avro containers: a header with the schema, and then blocks of records, each compressed by itself.

`avro_columns.py` decodes the records, or else fastavro. Blocks are unpacked here, where their size can be bounded, and
where those of another worker's part can be skipped.
"""

import bz2
import io
import json
import lzma
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import cramjam
import fastavro
import pyarrow as pa
from fastavro.read import HEADER_SCHEMA

from ldpstream.readers.cells.types import MIXED
from ldpstream.readers.columns import PYTHON_ROWS, Chunk, table_of
from ldpstream.readers.files.containers import head_of, zstd
from ldpstream.readers.files.parts import WHOLE, Part
from ldpstream.readers.formats import Reader
from ldpstream.readers.formats.avro_columns import TIME_TYPES, ColumnDecoder, container_of
from ldpstream.readers.formats.avro_records import records_apart
from ldpstream.schemas.column_names import candidates

LARGEST_BLOCK, _LARGEST_HEADER, _BATCH_BYTES = 128 << 20, 16 << 20, 16 << 20
_ROWS_AS_COLUMNS, _SEARCHED_BYTES = 1 << 18, 1 << 18
_DEEPEST, _MOST_REUSED_FIELDS = 32, 1000
"""Bounds on a schema's nesting, and on the fields listed for each reuse of a named record, which could multiply."""
_TOO_LARGE = f"it has a block of more than {LARGEST_BLOCK >> 20} MiB, which is the limit"
_STREAMS: dict[str, Callable[[], Any]] = {
    "deflate": lambda: zlib.decompressobj(-15),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
    "zstandard": zstd.ZstdDecompressor,
}


@contextmanager
def _odd_schema() -> Iterator[None]:
    """Turn what Python raises on a schema of the wrong shape into a ValueError that says so."""
    try:
        yield
    except (TypeError, AttributeError):
        raise ValueError("its Avro schema is damaged") from None


class AvroReader(Reader):
    """Reads a container. Unless it `converts_times`, it leaves timestamps to Arrow: faster, and fit for any year."""

    @_odd_schema()
    def __init__(self, file: IO[bytes], *, converts_times: bool = False) -> None:
        start = io.BytesIO(head_of(file, _LARGEST_HEADER))
        header: Any = fastavro.schemaless_reader(start, HEADER_SCHEMA)
        file.seek(start.tell())
        self._file, self._sync = file, header["sync"]
        self._codec = header["meta"].get("avro.codec", b"null").decode()
        self._schema = json.loads(header["meta"]["avro.schema"])
        self._named: dict[str, Any] = {}
        self._columns = list(dict.fromkeys(self._paths(self._schema, "", 0)))
        if self._columns == [""]:
            raise ValueError("its Avro schema is not a record")
        fields = self._schema.get("fields", []) if isinstance(self._schema, dict) and not converts_times else []
        self._times = {field["name"]: kind for field in fields if (kind := _take_time_type(field["type"]))}
        self.description = f"Avro ({self._codec})"

    def columns(self) -> list[str] | None:
        return self._columns

    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        paths = {name: column if candidates(name, [column]) else name for name, column in columns.items()}
        decoder = ColumnDecoder.of(self._schema, list(paths.values()))
        for blocks in self._batches(part, _ROWS_AS_COLUMNS if decoder else PYTHON_ROWS):
            if (found := decoder.of_blocks(blocks) if decoder and blocks else None) is None:
                found = table_of(self._records(blocks), set(paths.values()))
            yield Chunk(pa.table({name: self._typed(path, found[path]) for name, path in paths.items()}))

    def _typed(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """Give a column of integers the timestamp type that was taken out of the schema, if any was."""
        return column.cast(self._times[name]) if name in self._times and column.type != MIXED else column

    def records_apart(self) -> Iterator[Any]:
        """Yield the records one by one, which is slow, but loses none to a fault in the cells of another."""
        with _odd_schema():
            schema = fastavro.parse_schema(self._schema)
            for count, block in self._blocks(WHOLE):
                yield from records_apart(io.BytesIO(block), schema, count)

    def _batches(self, part: Part, most: int) -> Iterator[list[tuple[int, bytes]]]:
        """Yield a part's blocks in lists of about `most` records. There is at least one list."""
        blocks, records, size = list[tuple[int, bytes]](), 0, 0
        for block in self._blocks(part):
            if records >= most or size >= _BATCH_BYTES:
                yield blocks
                blocks, records, size = [], 0, 0
            blocks.append(block)
            records, size = records + block[0], size + len(block[1])
        yield blocks

    def _records(self, blocks: list[tuple[int, bytes]]) -> list[Any]:
        with _odd_schema():
            records = fastavro.reader(container_of(self._schema, blocks))
        return list(records)

    def _blocks(self, part: Part) -> Iterator[tuple[int, bytes]]:
        """Yield the number of records and the unpacked bytes of each block that starts within a part."""
        if part[0] > self._file.tell():
            self._skip_to(part)
        while self._file.tell() < part[1] and (records := self._long()) is not None:
            size = self._long()
            if size is not None and size > LARGEST_BLOCK:
                raise ValueError(_TOO_LARGE)
            packed = self._file.read(max(0, size or 0))
            if self._file.read(len(self._sync)) != self._sync:
                raise ValueError("it is cut short or damaged")
            block = _unpacked(packed, self._codec)
            if not 0 <= records <= len(block):
                raise ValueError("it is damaged")
            yield records, block

    def _skip_to(self, part: Part) -> None:
        """Go to the first block that starts within a part, or else past it. Every block follows the file's marker."""
        place = part[0] - len(self._sync)
        while place < part[1]:
            self._file.seek(place)
            ahead = self._file.read(_SEARCHED_BYTES + len(self._sync))
            if (found := ahead.find(self._sync)) >= 0:
                self._file.seek(place + found + len(self._sync))
                return
            if not ahead:
                return
            place += _SEARCHED_BYTES

    def _long(self) -> int | None:
        """Read Avro's zigzag integer of variable length. Return None at the file's end, or 0 if it is cut short."""
        number = 0
        for shift in range(0, 70, 7):
            if not (byte := self._file.read(1)):
                return 0 if shift else None
            number |= (byte[0] & 127) << shift
            if byte[0] < 128:
                break
        return number >> 1 ^ -(number & 1)

    def _paths(self, kind: Any, path: str, depth: int) -> Iterator[str]:
        """Yield the dotted paths of a type's fields."""
        if depth > _DEEPEST:
            raise ValueError(f"its schema is nested more than {_DEEPEST} deep")
        if isinstance(kind, list):
            yield from (found for option in kind if option != "null" for found in self._paths(option, path, depth + 1))
        elif isinstance(kind, dict) and "fields" in kind:
            self._named[kind["name"].rpartition(".")[2]] = inner = [
                found for field in kind["fields"] for found in self._paths(field["type"], field["name"], depth + 1)
            ]
            yield from (f"{path}.{found}".lstrip(".") for found in inner)
        elif isinstance(kind, str) and (inner := self._named.get(kind.rpartition(".")[2], [])):
            yield from (f"{path}.{found}" for found in inner[:_MOST_REUSED_FIELDS])
        else:
            if isinstance(kind, dict) and "items" in kind and not self._takes_space(kind["items"], depth):
                raise ValueError("its schema has an array of things that take no space, so it has no bound")
            yield path

    def _takes_space(self, kind: Any, depth: int) -> bool:
        """Return whether a value of a type has any bytes. If not, a few bytes can stand for an array of billions."""
        if isinstance(kind, dict) and "fields" in kind:
            list(self._paths(kind, "", depth + 1))
            return any(self._takes_space(field["type"], depth + 1) for field in kind["fields"])
        return bool((kind.get("type") if isinstance(kind, dict) else kind) != "null")


def _take_time_type(kind: Any) -> pa.DataType | None:
    """Remove a timestamp's logical type from a field that holds nothing else, and return it."""
    options = [option for option in (kind if isinstance(kind, list) else [kind]) if option != "null"]
    if len(options) == 1 and isinstance(options[0], dict) and options[0].get("logicalType") in TIME_TYPES:
        return TIME_TYPES[options[0].pop("logicalType")]
    return None


def _unpacked(packed: bytes, codec: str) -> bytes:
    """Decompress a block, refusing one that would exceed LARGEST_BLOCK before it can fill the memory."""
    if codec == "null":
        return packed
    if codec == "snappy":
        if cramjam.snappy.decompress_raw_len(packed[:-4]) > LARGEST_BLOCK:
            raise ValueError(_TOO_LARGE)
        block = bytes(cramjam.snappy.decompress_raw(packed[:-4]))
        if zlib.crc32(block) != int.from_bytes(packed[-4:]):
            raise ValueError("it has a block whose checksum is wrong")
        return block
    if codec not in _STREAMS:
        raise ValueError(f"its codec, {codec}, is not one of Avro's standard ones")
    if len(block := _STREAMS[codec]().decompress(packed, LARGEST_BLOCK + 1)) > LARGEST_BLOCK:
        raise ValueError(_TOO_LARGE)
    return bytes(block)
