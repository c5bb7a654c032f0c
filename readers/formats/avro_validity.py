"""Tells whether messages are each exactly one valid Avro record, without decoding them.

Polars is given many messages as one block, where a record that is too short would run into the next. It also accepts
some invalid bytes that fastavro refuses, such as a union's third option of two. Either would let one user's message
change how another's is read. So only valid records go to Polars, and on those the two libraries agree.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from ldpstream.protocol.arrays import Ints

_LONGEST = 1 << 14
"""Bytes in a message. It bounds the entries of a list, each of which takes a step of its own."""
_WIDTHS = {"float": 4, "double": 8}


class _Invalid(Exception):
    """Some message is not a record of the schema."""


def are_valid(record: Mapping[str, Any], text: bytes, starts: Ints, ends: Ints) -> bool:
    """Return whether each `text[start:end]` is one record, of a schema in the terms that `ColumnDecoder` gives Polars.

    It also says no to what is valid but rare: a long message, and a list that gives its size in bytes.
    """
    try:
        is_short = (ends - starts).max() <= _LONGEST
        return bool(is_short and (_after(record, np.frombuffer(text, np.uint8), starts, ends) == ends).all())
    except (_Invalid, IndexError):  # the second, for a place past the last message
        return False


def _after(kind: Any, text: npt.NDArray[np.uint8], places: Ints, ends: Ints) -> Ints:
    """Return where a value of a type ends in each message, given where it starts, and where the message ends."""
    if isinstance(kind, list):
        options, places = _counts(text, places, 1)
        rows = np.flatnonzero(options != kind.index("null"))
        places[rows] = _after(kind[1 - kind.index("null")], text, places[rows], ends[rows])
        return places
    match kind if isinstance(kind, str) else kind["type"]:
        case "record":
            for field in kind["fields"]:
                places = _after(field["type"], text, places, ends)
            return places
        case "array":
            return _after_list(kind["items"], text, places, ends)
        case "string" | "bytes":
            lengths, places = _counts(text, places, _LONGEST)
            return places + lengths
        case "long" if isinstance(kind, dict):
            return _counts(text, places, len(kind["symbols"]) - 1)[1]
        case "long":
            return _after_long(text, places)
        case "boolean":
            _require(text[places] <= 1)
            return places + 1
        case "fixed":
            return places + int(kind["size"])
    return places + _WIDTHS[kind]


def _after_list(item: Any, text: npt.NDArray[np.uint8], places: Ints, ends: Ints) -> Ints:
    """A list is written in blocks, each a count and as many items. A count of 0 ends it."""
    places, rows = places.copy(), np.arange(len(places))
    while len(rows):
        counts, places[rows] = _counts(text, places[rows], _LONGEST)
        _require(places[rows] + counts <= ends[rows])  # an item takes a byte or more
        for number in range(counts.max()):
            own = rows[counts > number]
            places[own] = _after(item, text, places[own], ends[own])
        rows = rows[counts > 0]
    return places


def _counts(text: npt.NDArray[np.uint8], places: Ints, most: int) -> tuple[Ints, Ints]:
    """Read integers that must be from 0 to `most`, and return them with where they end.

    Avro writes twice the number, seven bits to a byte. The eighth bit says that another byte follows.
    """
    doubled, places = text[places].astype(np.int64), places + 1
    for shift in (7, 14):
        rows = np.flatnonzero(doubled >> shift)
        doubled[rows] += (text[places[rows]].astype(np.int64) - 1) << shift
        places[rows] += 1
    _require((doubled & 1 == 0) & (doubled <= min(2 * most, (1 << 21) - 1)))
    return doubled >> 1, places


def _after_long(text: npt.NDArray[np.uint8], places: Ints) -> Ints:
    """A long has up to ten bytes, of which the tenth holds one bit."""
    places = places.copy()
    for _ in range(9):
        places += (goes_on := text[places] >= 128)
        if not goes_on.any():
            return places + 1
    _require(text[places[goes_on]] <= 1)
    return places + 1


def _require(holds: npt.NDArray[np.bool_]) -> None:
    if not holds.all():
        raise _Invalid
