"""Decodes JSON objects straight into columns, with Arrow, which is faster than making a dict of each.

Arrow must be told each field's type, knows only exact names, and reads all lines as one text. So it is given the types
that earlier rows had, and its result is used only where it is sure to be what `json_records.py` would make of each line
by itself. Otherwise, as for a bad line or a cell of another type, nothing is returned, and the caller goes that way.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from ldpstream.protocol.arrays import Ints
from ldpstream.readers.cells.types import MIXED
from ldpstream.readers.columns import flattened, joined_messages
from ldpstream.readers.formats.json_records import parse_each
from ldpstream.readers.nesting import pluck_all

_ONLY_ARROW_READS = r"[:,\[]\s*(-?Inf\b|-NaN)"


def columns_of_lines(text: bytes, like: pa.Schema) -> pa.Table | None:
    """Return the fields of JSON Lines that end with a line break, as a table `like` that of some earlier rows."""
    if b"\r" in text and b"\r" in (text := text.replace(b"\r\n", b"\n")):
        return None
    return _columns(text, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")), like)


def columns_of_messages(messages: pa.LargeBinaryArray, like: pa.Schema) -> pa.Table | None:
    """Do the same for messages, which may have line breaks of their own."""
    texts = pc.ascii_trim_whitespace(messages.view(pa.large_string())).view(messages.type)
    ends = np.cumsum(pc.binary_length(texts).to_numpy() + 1) - 1
    return _columns(joined_messages(texts, b"\n") + b"\n", ends, like)


def _columns(text: bytes, ends: Ints, like: pa.Schema) -> pa.Table | None:
    """Return the columns of some pieces of a text, given the place of the line break after each."""
    starts, characters = np.append(0, ends[:-1] + 1), np.frombuffer(text, np.uint8)
    # In valid JSON, only a whole object can end with } before a line that begins with {. So none runs into the next.
    if not (len(ends) and (characters[starts] == ord("{")).all() and (characters[ends - 1] == ord("}")).all()):
        return None
    if not (_suits_arrow(like, text) and (table := _read(text, like)) and len(table) == len(ends)):
        return None
    for column in table.columns:
        if column.type == pa.float64() and (pc.max(pc.abs(column)).as_py() or 0) >= 2**53:
            return None  # it may have been an integer, and have lost digits
        if column.null_count == len(column):
            return None  # the caller says what the rows have instead
    # Where Arrow finds nothing, a field may be spelled in another case.
    nulls = {name: np.asarray(table[name].is_null()) for name in table.column_names if table[name].null_count}
    rows = np.flatnonzero(np.any([*nulls.values()], axis=0)) if nulls else np.zeros(0, np.int64)
    pieces = map(text.__getitem__, map(slice, starts[rows].tolist(), ends[rows].tolist()))
    records, _ = parse_each(pieces, otherwise=lambda _: ())
    if len(records) < len(rows) or table[0].null_count:
        return None
    for name, is_null in nulls.items():
        if any(cell is not None for cell in pluck_all([records[n] for n in np.flatnonzero(is_null[rows])], name)):
            return None
    return table


def _suits_arrow(like: pa.Schema, text: bytes) -> bool:
    """Return whether each column has one type, no key is a dotted path, and no word is one that only Arrow reads."""
    if MIXED in like.types or any(map(pa.types.is_temporal, like.types)):
        return False
    if any(other.startswith(f"{name}.") for name in like.names for other in like.names):
        return False
    tails = {name.split(".", depth)[-1] for name in like.names for depth in range(name.count("."))}
    if any(tail.encode() in text for tail in tails):
        return False
    is_suspect = (b"I" in text and b"Inf" in text) or (b"N" in text and b"-NaN" in text)  # one byte is found far sooner
    return not (is_suspect and pc.match_substring_regex(pa.scalar(text, pa.large_binary()), _ONLY_ARROW_READS).as_py())


def _read(text: bytes, like: pa.Schema) -> pa.Table | None:
    schema = pa.schema(_nested(dict(zip(like.names, like.types, strict=True))))
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=not text.isascii() or b"\\" in text)
    except (pa.ArrowException, OverflowError):
        return None
    return flattened(table).select(like.names)


def _nested(types: Mapping[str, pa.DataType]) -> dict[str, Any]:
    """Return the types of an object's own fields, given those at some dotted paths."""
    inner: dict[str, dict[str, pa.DataType]] = {}
    for path, kind in types.items():
        first, _, rest = path.partition(".")
        inner.setdefault(first, {})[rest] = kind
    return {first: own[""] if "" in own else pa.struct(_nested(own)) for first, own in inner.items()}
