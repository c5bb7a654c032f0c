"""Decodes Avro records straight into columns, with Polars, which is far faster than making a dict of each.

Polars knows only some of Avro's types. But many are written as others are: a map as an array of pairs, an enum as an
integer. So it is given a schema in its own terms that reads the same bytes. What that cannot express, and any bytes
that it fails on, are left to fastavro, which also words the error.
"""

import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import fastavro
import pyarrow as pa
import pyarrow.compute as pc
from fastavro.read import HEADER_SCHEMA

from ldpstream.readers.columns import flattened, joined_messages
from ldpstream.readers.formats.avro_validity import are_valid
from ldpstream.schemas.column_names import candidates

AVRO_MAGIC = b"Obj\x01"
_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
TIME_TYPES = {f"timestamp-{name}": pa.timestamp(unit, "UTC") for name, unit in _UNITS.items()} | {
    f"local-timestamp-{name}": pa.timestamp(unit) for name, unit in _UNITS.items()
}
_TIMES_THAT_FASTAVRO_KNOWS = {name for name in TIME_TYPES if "nanos" not in name}
_CELL_TYPES = {"string": pa.string(), "boolean": pa.bool_()}
_CELL_TYPES |= dict.fromkeys(["int", "long"], pa.int64()) | dict.fromkeys(["float", "double"], pa.float64())
_MOST_TYPES = 2000
"""In a schema whose named types are written out. One that refers to itself would never end."""
_SYNC = bytes(16)


class _Unsupported(Exception):
    """The schema has something that Polars cannot read."""


class ColumnDecoder:
    """Decodes some fields of records that have one schema."""

    def __init__(self, schema: Any, names: Sequence[str]) -> None:
        self._named: dict[str, Any] = {}
        for kind in schema.get("__named_schemas", {}).values():  # those of a registry's references
            self._note_name(kind)
        self._cells: dict[str, pa.DataType | pa.Array] = {}
        """By dotted path, the type of each field that can be a column, or its enum's symbols."""
        self._types = 0
        self._fields = self._plain(schema, "")["fields"]
        found = {name: candidates(name, list(self._cells)) for name in names}
        if any(len(paths) != 1 for paths in found.values()):
            raise _Unsupported
        self._paths = {name: paths[0] for name, paths in found.items()}

    @classmethod
    def of(cls, schema: Any, names: Sequence[str]) -> "ColumnDecoder | None":
        """Return the decoder of some dotted names, or None if the schema is beyond Polars or lacks one of them."""
        try:
            return cls(schema, names) if isinstance(schema, dict) and "fields" in schema else None
        except (_Unsupported, RecursionError, LookupError, TypeError):
            return None

    def of_blocks(self, blocks: Sequence[tuple[int, bytes]]) -> pa.Table | None:
        """Return the rows of some blocks, each given as its number of records and their bytes; or None on any fault."""
        table = _read(self._fields, blocks, self._tops)
        return None if table is None else self._columns(table)

    def of_messages(self, messages: pa.LargeBinaryArray, prefix: int) -> pa.Table | None:
        """Return the rows of messages, or None unless each is just one valid record after `prefix` bytes."""
        text, lengths = joined_messages(messages), pc.binary_length(messages).to_numpy()
        ends = lengths.cumsum()
        if not are_valid({"type": "record", "fields": self._fields}, text, ends - lengths + prefix, ends):
            return None
        fields = [{"name": "_prefix", "type": {"type": "fixed", "name": "Prefix", "size": prefix}}] if prefix else []
        table = _read([*fields, *self._fields], [(len(messages), text)], self._tops)
        if table is None or (columns := self._columns(table)) is None:
            return None
        try:
            return pa.table([_as_python_has_it(column) for column in columns.columns], columns.column_names)
        except (OverflowError, ValueError):
            return None

    @property
    def _tops(self) -> list[str]:
        return sorted({path.partition(".")[0] for path in self._paths.values()})

    def _columns(self, table: pa.Table) -> pa.Table | None:
        table = flattened(table)
        try:
            return pa.table({name: _typed(table[path], self._cells[path]) for name, path in self._paths.items()})
        except pa.ArrowException:
            return None

    def _plain(self, kind: Any, path: str | None) -> Any:
        """Return a type in the terms that Polars knows, and note what its fields are. In a list, the path is None."""
        self._types += 1
        if self._types > _MOST_TYPES:
            raise _Unsupported
        if isinstance(kind, list):
            if len(kind) != 2 or "null" not in kind:
                raise _Unsupported
            return [option if option == "null" else self._plain(option, path) for option in kind]
        kind = self._named.get(kind.rpartition(".")[2], {"type": kind}) if isinstance(kind, str) else kind
        name = f"T{self._types}"
        if "name" in kind:
            self._note_name(kind)
        match kind["type"]:
            case "record" if kind["fields"]:
                within = {
                    each["name"]: None if path is None else f"{path}.{each['name']}".lstrip(".")
                    for each in kind["fields"]
                }
                fields = [
                    {"name": each["name"], "type": self._plain(each["type"], within[each["name"]])}
                    for each in kind["fields"]
                ]
                return {"type": "record", "name": name, "fields": fields}
            case "array":
                return {"type": "array", "items": self._plain(kind["items"], None)}
            case "map":
                pair = [{"name": "key", "type": "bytes"}, {"name": "value", "type": self._plain(kind["values"], None)}]
                return {"type": "array", "items": {"type": "record", "name": name, "fields": pair}}
            case "fixed" if kind["size"] > 0:
                return {"type": "fixed", "name": name, "size": kind["size"]}
            case "enum":
                self._cells |= {path: pa.array(kind["symbols"], pa.string())} if path else {}
                return {"type": "long", "symbols": kind["symbols"]}
            case "bytes":
                return "bytes"
            case str(primitive) if primitive in _CELL_TYPES:
                logical = kind.get("logicalType")
                if path and (logical is None or (primitive == "long" and logical in _TIMES_THAT_FASTAVRO_KNOWS)):
                    self._cells[path] = TIME_TYPES.get(logical, _CELL_TYPES[primitive])
                return "long" if primitive == "int" else primitive
        raise _Unsupported

    def _note_name(self, kind: Mapping[str, Any]) -> None:
        """A type may be referred to with its namespace or without. Two that differ only in that are not told apart."""
        known = self._named.setdefault(kind["name"].rpartition(".")[2], kind)
        if any(known.get(key) != kind.get(key) for key in ("type", "fields", "symbols", "size")):
            raise _Unsupported


def _typed(column: pa.ChunkedArray, kind: pa.DataType | pa.Array) -> pa.ChunkedArray:
    return column.cast(kind) if isinstance(kind, pa.DataType) else kind.take(column)


def _as_python_has_it(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return times in microseconds, as fastavro gives them, and raise as it does for any beyond the year 9999."""
    if not pa.types.is_timestamp(column.type):
        return column
    pc.min_max(column).as_py()
    return column.cast(pa.timestamp("us", column.type.tz))


def _read(fields: list[Any], blocks: Sequence[tuple[int, bytes]], wanted: list[str]) -> pa.Table | None:
    """Return some top-level fields of the records in some blocks."""
    import polars as pl  # it is slow to import

    container = container_of({"type": "record", "name": "Row", "fields": fields}, blocks)
    try:
        table = pl.read_avro(container, columns=wanted).to_arrow()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return None
    return table if len(table) == sum(records for records, _ in blocks) else None


def container_of(schema: Any, blocks: Sequence[tuple[int, bytes]]) -> io.BytesIO:
    """Return an uncompressed Avro file of some blocks, which is the form in which libraries read many records fast."""
    file, meta = io.BytesIO(), {"avro.schema": json.dumps(schema).encode()}
    fastavro.schemaless_writer(file, HEADER_SCHEMA, {"magic": AVRO_MAGIC, "meta": meta, "sync": _SYNC})
    for records, block in blocks:
        if records:
            fastavro.schemaless_writer(file, "long", records)
            fastavro.schemaless_writer(file, "long", len(block))
            file.writelines([block, _SYNC])
    return io.BytesIO(file.getvalue())
