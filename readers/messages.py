"""Decodes stream messages: JSON, or Avro that is bare, in a container, or in Confluent's framing.

A message may hold the events of several users, and no file can be refused here. So whatever one record's cells
hold, the others are read.
"""

import io
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.readers.columns import LONGEST_RECORD, Chunk, Malformed, concatenated, joined_messages
from ldpstream.readers.files.damage import DAMAGE
from ldpstream.readers.files.encodings import Encoding, cells_as_utf8
from ldpstream.readers.formats.avro import AvroReader
from ldpstream.readers.formats.avro_columns import AVRO_MAGIC, ColumnDecoder
from ldpstream.readers.formats.avro_records import bare_records
from ldpstream.readers.formats.json_columns import columns_of_messages
from ldpstream.readers.formats.json_records import parse_each, parse_records
from ldpstream.readers.nesting import events_of, field_names
from ldpstream.schemas.study import Input, Study

_FRAME = 5
"""Confluent's framing is a zero byte, and then a schema's id in four."""
_FIRST, _AT_ONCE, _THREADS = 1000, 1 << 14, min(4, os.cpu_count() or 1)
"""The first messages show the types of the fields. The others are decoded in parts of this size, side by side."""
_NOT_ONE_AVRO_RECORD = r"(?s)^((\x00.{4})?[\s\x00\xef\xbb\xbf\xfe\xff]*[\[{]|Obj\x01|\x00?.{0,4}$)"
"""Messages that may be JSON in any encoding, framed or not; containers; and those that are too short to be framed."""
_NOT_TEXT = re.compile("[\udc80-\udcff]")
"""What Python's surrogateescape makes of bytes that are not text."""


@dataclass(frozen=True)
class Decoder:
    """Turns messages into rows."""

    schema: Any
    """The Avro schema of bare messages, and of framed ones if there is no registry."""
    registry: Callable[[int], Any] | None = None
    """Gives the Avro schema with an id, or None. If it cannot be reached it raises, and nothing is skipped."""

    def chunk(self, messages: Sequence[bytes], study: Study) -> Chunk:
        """Return the rows that messages hold, in their order, and what holds none."""
        return self.chunk_of_batches([pa.array(messages, pa.large_binary())], study)

    def chunk_of_batches(self, batches: Iterable[pa.LargeBinaryArray], study: Study) -> Chunk:
        """Return the rows of all the batches' messages, in their order. Each is decoded while the next is fetched.

        A part with any unusual message is decoded one by one. That gives the same rows, and only takes longer.
        """
        names, given = list(dict.fromkeys(study.columns.values())), study.input
        parts = _parts(batches)
        first = self._one_by_one(next(parts, pa.array([], pa.large_binary())), given, names)

        def later(own: pa.LargeBinaryArray) -> Chunk:
            table = None
            if not given.events and not own[0].as_py().startswith(b"{"):
                table = self._avro_columns(own, names)
            if not given.events and not table and _are_utf8(own, given):
                table = columns_of_messages(own, first.table.schema)
            return Chunk(table, fields=names) if table else self._one_by_one(own, given, names)

        with ThreadPoolExecutor(_THREADS) as threads:
            chunks = [first, *threads.map(later, parts)]
        fields = dict.fromkeys(name for chunk in chunks for name in chunk.fields or ())
        malformed = [each for chunk in chunks for each in chunk.malformed]
        return Chunk(concatenated([chunk.table for chunk in chunks]), malformed, list(fields))

    def _avro_columns(self, messages: pa.LargeBinaryArray, names: list[str]) -> pa.Table | None:
        """Return the rows of messages, in their order, or None unless each is one Avro record of a known schema."""
        if pc.any(pc.match_substring_regex(messages, _NOT_ONE_AVRO_RECORD)).as_py():
            return None
        is_framed = pc.starts_with(messages, "\0")
        frames = pc.if_else(is_framed, pc.binary_slice(messages, 0, _FRAME), b"").dictionary_encode()
        places, tables = np.asarray(frames.indices), []
        for place, frame in enumerate(frames.dictionary.to_pylist()):
            schema = self.registry(int.from_bytes(frame[1:])) if self.registry and frame else self.schema
            decoder, own = ColumnDecoder.of(schema, names), messages.filter(places == place)
            if decoder is None or (table := decoder.of_messages(own, len(frame))) is None:
                return None
            tables.append(table)
        return tables[0] if len(tables) == 1 else concatenated(tables).take(places.argsort(kind="stable").argsort())

    def _one_by_one(self, messages: pa.LargeBinaryArray, given: Input, names: list[str]) -> Chunk:
        """Return the rows of any messages, by way of a dict for each."""
        slowly = partial(self._records, given=given)
        records, malformed = parse_each(messages.to_pylist(), slowly, is_utf8=_are_utf8(messages, given))
        chunk = Chunk.of_records(records := events_of(records, given.events), names, malformed, _text_or_nothing)
        return Chunk(chunk.table, chunk.malformed, field_names(records[:_FIRST]))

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


def _parts(batches: Iterable[pa.LargeBinaryArray]) -> Iterator[pa.LargeBinaryArray]:
    """Yield the first `_FIRST` messages, and then `_AT_ONCE` at a time, however they were batched."""
    held, size = pa.array([], pa.large_binary()), _FIRST
    for batch in batches:
        held = pa.concat_arrays([held, batch])
        while len(held) >= size:
            yield held[:size]
            held, size = held[size:], _AT_ONCE
    if len(held):
        yield held


def _are_utf8(messages: pa.LargeBinaryArray, given: Input) -> bool:
    """Return whether any of these messages that is valid UTF-8 is to be read as that."""
    return given.encoding is None or joined_messages(messages).isascii()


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
