"""Decodes stream messages: JSON, or Avro that is bare, in a container, or in Confluent's framing.

A message may hold the events of several users, and no file can be refused here. So whatever one record's cells
hold, the others are read.
"""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ldpstream.readers.columns import LONGEST_RECORD, Chunk, Malformed
from ldpstream.readers.files.damage import DAMAGE
from ldpstream.readers.files.encodings import Encoding, cells_as_utf8
from ldpstream.readers.formats.avro import AVRO_MAGIC, AvroReader
from ldpstream.readers.formats.avro_records import bare_records
from ldpstream.readers.formats.json_records import parse_records
from ldpstream.readers.nesting import events_of, field_names
from ldpstream.schemas.study import Input, Study

_FRAME = 5
"""Confluent's framing is a zero byte, and then a schema's id in four."""
_RECORDS_WITH_FIELDS_LISTED = 1000
_NOT_TEXT = re.compile("[\udc80-\udcff]")
"""What Python's surrogateescape makes of bytes that are not text."""


@dataclass(frozen=True)
class Decoder:
    """Turns messages into rows."""

    schema: Any
    """The Avro schema of bare messages, and of framed ones if there is no registry."""
    registry: Callable[[int], Any] | None = None
    """Gives the Avro schema with an id, or None. If it cannot be reached it raises, and nothing is skipped."""

    def chunk(self, messages: Iterable[bytes], study: Study) -> Chunk:
        """Return the rows that messages hold, and what holds none."""
        found = [each for message in messages for each in self._records(message, study.input)]
        records = events_of((each for each in found if isinstance(each, dict)), study.input.events)
        malformed = [each for each in found if isinstance(each, Malformed)]
        chunk = Chunk.of_records(records, list(study.columns.values()), malformed, _text_or_nothing)
        return Chunk(chunk.table, chunk.malformed, field_names(records[:_RECORDS_WITH_FIELDS_LISTED]))

    def _records(self, message: bytes, given: Input) -> list[Any]:
        """Return a message's records, by the first decoding that gives only records.

        Failing that, take the first that gives several things, of which those that are no records are `Malformed`.
        """
        best: list[Any] = []
        for attempt in self._attempts(message, given):
            with suppress(*DAMAGE, MemoryError):
                found = attempt()
                if found and all(isinstance(each, dict) for each in found):
                    return found
                if not best and len(found) > 1:
                    best = [each if isinstance(each, dict | Malformed) else Malformed(str(each)) for each in found]
        return best or [Malformed(message[:LONGEST_RECORD].decode(errors="backslashreplace"))]

    def _attempts(self, message: bytes, given: Input) -> Iterator[Callable[[], list[Any]]]:
        """Yield the ways to decode a message, the likeliest first. The registry is asked only once JSON has failed."""
        if message.startswith(AVRO_MAGIC):
            yield lambda: list(AvroReader(io.BytesIO(message), converts_times=True).records_apart())
        elif message.startswith(b"\0") and len(message) > _FRAME:
            body = message[_FRAME:]
            yield lambda: _json(body, given)
            schema = self.registry(int.from_bytes(message[1:_FRAME])) if self.registry else self.schema
            if schema is not None:
                yield lambda: bare_records(body, schema)
        yield lambda: _json(message, given)
        yield lambda: bare_records(message, self.schema)


def _json(message: bytes, given: Input) -> list[Any]:
    """Parse a message as JSON. Bytes that are not text are kept as surrogates, so that they spoil only their cell."""
    if message.isascii() and b"\0" not in message:
        return parse_records(message.decode())
    encoding = Encoding.of(io.BytesIO(message), given)
    if encoding.code_page:
        message = cells_as_utf8(message, encoding.code_page, Counter())
    is_wide = encoding.name.startswith(("utf-16", "utf-32"))
    return parse_records(message.decode(encoding.name, "surrogatepass" if is_wide else "surrogateescape"))


def _text_or_nothing(cell: Any) -> Any:
    """Return None for a cell that had bytes which are not text, and any other cell as it is."""
    return None if isinstance(cell, str) and not cell.isascii() and _NOT_TEXT.search(cell) else cell
