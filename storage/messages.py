"""Decodes stream messages: JSON, or Avro that is bare, in a container, or in Confluent's framing."""

import io
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import fastavro

from ldpstream.schemas.study import Study
from ldpstream.schemas.text import decoded
from ldpstream.storage.columns import LONGEST_RECORD, Chunk, field_names, table_of
from ldpstream.storage.read_avro import AvroReader
from ldpstream.storage.readers import DAMAGE

_FRAME = 5
"""Confluent's framing is a zero byte, and then a schema's id in four."""


@dataclass(frozen=True)
class Decoder:
    """Turns messages into rows."""

    schema: Any
    """The Avro schema of bare messages, and of framed ones if there is no registry."""
    registry: Callable[[int], Any] | None = None
    """Gives the Avro schema with an id, or None. If it cannot be reached it raises, and nothing is skipped."""

    def chunk(self, messages: Iterable[bytes], study: Study) -> Chunk:
        """Return the rows that messages hold, and the messages that hold none."""
        records, malformed = [], []
        for message in messages:
            found = self._records(message, study.input.encoding) if len(message) <= LONGEST_RECORD else []
            records += found
            if not found:
                malformed.append(message[:LONGEST_RECORD].decode(errors="backslashreplace"))
        return Chunk(table_of(records, study.columns.values()), malformed, field_names(records[:1000]))

    def _records(self, message: bytes, encoding: str | None) -> list[dict[str, Any]]:
        for attempt in self._attempts(message, encoding):
            with suppress(*DAMAGE, MemoryError):
                value = attempt()
                records = value if isinstance(value, list) else [value]
                if all(isinstance(record, dict) for record in records):
                    return records
        return []

    def _attempts(self, message: bytes, encoding: str | None) -> Iterator[Callable[[], Any]]:
        if message.startswith(b"Obj\x01"):
            yield lambda: [r for batch in AvroReader(io.BytesIO(message), converts_times=True).batches() for r in batch]
        elif message.startswith(b"\0") and len(message) > _FRAME:
            body = message[_FRAME:]
            yield lambda: json.loads(body)
            schema = self.registry(int.from_bytes(message[1:_FRAME])) if self.registry else self.schema
            if schema is not None:
                yield lambda: _whole_avro(body, schema)
        yield lambda: json.loads(decoded(message, encoding))
        yield lambda: _whole_avro(message, self.schema)


def _whole_avro(message: bytes, schema: Any) -> Any:
    """Bare Avro names no schema, so bytes left over are the only sign of a wrong one."""
    buffer = io.BytesIO(message)
    record = fastavro.schemaless_reader(buffer, schema)
    return None if buffer.read(1) else record
