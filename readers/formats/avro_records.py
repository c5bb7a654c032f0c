"""Decodes Avro records one by one, so that a cell which Python cannot hold costs no other record anything."""

import io
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import fastavro

_CELL_FAULTS = (ValueError, ArithmeticError, OSError)
"""What fastavro raises for a time beyond the year 9999, a UUID that is none, and the like."""


def records_apart(buffer: io.BytesIO, schema: Any, count: int) -> Iterator[Any]:
    """Yield the next `count` records of a buffer.

    A record that fails is read again without logical types, and then once for each field with that field's alone. So
    only a field that does not fit its logical type comes without it.
    """
    for _ in range(count):
        start = buffer.tell()
        try:
            yield _record_at(buffer, start, schema)
        except _CELL_FAULTS:
            physical = _physical(schema)
            record, end = _record_at(buffer, start, physical), buffer.tell()
            for place, field in enumerate(schema.get("fields", ()) if isinstance(schema, dict) else ()):
                fields = [*physical["fields"][:place], field, *physical["fields"][place + 1 :]]
                with suppress(*_CELL_FAULTS):
                    record[field["name"]] = _record_at(buffer, start, physical | {"fields": fields})[field["name"]]
            buffer.seek(end)
            yield record


def _record_at(buffer: io.BytesIO, start: int, schema: Any) -> Any:
    buffer.seek(start)
    return fastavro.schemaless_reader(buffer, schema, handle_unicode_errors="surrogateescape")


def bare_records(message: bytes, schema: Any) -> list[Any]:
    """Return a record, or an array's. Bare Avro names no schema, so bytes left over are the sign of a wrong one."""
    buffer, records = io.BytesIO(message), list[Any]()
    if isinstance(schema, dict) and schema["type"] == "array":
        while count := _long(buffer):
            if abs(count) > len(message) or (count < 0 and _long(buffer) < 0):  # a negative count is followed by a size
                return []
            records += records_apart(buffer, schema["items"], abs(count))
    else:
        (value,) = records_apart(buffer, schema, 1)
        records = value if isinstance(value, list) else [value]
    return [] if buffer.read(1) else records


def _long(buffer: io.BytesIO) -> int:
    return cast(int, fastavro.schemaless_reader(buffer, "long"))


def _physical(schema: Any) -> Any:
    """Return a schema without its logical types, and without the marks that fastavro leaves on one it has parsed."""
    if isinstance(schema, dict):
        return {key: _physical(part) for key, part in schema.items() if key != "logicalType" and key[:2] != "__"}
    return list(map(_physical, schema)) if isinstance(schema, list) else schema
