"""What the readers of cells share: columns of any type as text, and the `Conventions` of a file.

A cell is read the same whatever else its column holds, so no result depends on formats, batches or other users.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Input

USUAL_MISSING = ("na", "n/a", "#n/a", "nan", "<na>", "null", "none", "\\n")
MOST_REPEATED_TEXT = 512 << 20
"""A file may store a long cell once, and refer to it from many rows. It may unpack to this many bytes that way."""
MIXED = pa.struct([("text", pa.string()), ("number", pa.float64()), ("bytes", pa.binary())])
"""Cells of several types. Each has its text, and stays a number or bytes if it was one."""
_SIMPLE_TYPES = {
    frozenset([str]): pa.string(),
    frozenset([bool]): pa.bool_(),
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),  # Arrow refuses an integer that would lose digits
}


class Ambiguous(InputError):
    """A cell can be read in two ways, and nothing so far decides between them."""


@dataclass
class Conventions:
    """How a file spells what one cell cannot always show: its decimal mark, its order of day and month, its time unit.

    Each is named by its key under [input]. What the study gives holds; otherwise it is learnt from cells that can be
    read in one way only, such as 31/01/2026.
    """

    given: Input
    learns: bool = True
    """False for messages. Which of them share a batch is chance, so a cell that needs a convention is rejected."""
    is_semicolons: bool = False
    """Whether semicolons separate the cells, as they do where the decimal mark is a comma."""
    shown: dict[str, str] = field(default_factory=dict)
    """What has been learnt, by key."""
    date_order_users: set[str | None] = field(default_factory=set)
    """Up to two users whose dates have shown their order. One alone may not decide for the others."""

    def known(self, key: str) -> str | None:
        """Return a convention, named by its key under [input]."""
        return getattr(self.given, key) or self.shown.get(key)

    def learn(self, key: str, examples: dict[str, str]) -> str | None:
        """Learn a convention and return it, or None if it is still unknown. A file that shows two is refused.

        `examples` has, for each reading that the file shows, a cell that can be read in no other way.
        """
        if self.learns and not getattr(self.given, key):
            for reading, cell in examples.items():
                if self.shown.setdefault(key, reading) != reading:
                    raise InputError(f"{cell!r} is spelled unlike other cells of the same file. Set input.{key}.")
        return self.known(key)

    def refuse_ambiguous(self, cell: str, advice: str) -> None:
        """Raise `Ambiguous` for a cell of a file. For a message do nothing, and the caller rejects just its row."""
        if self.learns:
            raise Ambiguous(f"{cell!r} can be read in two ways. Set {advice}.")


def column_of(cells: Sequence[object]) -> pa.Array:
    """Return Python values as a column: of their own type if they share a simple one, or else MIXED."""
    kinds = set(map(type, cells)) - {type(None)}
    texts: Iterable[Any] = filter(None, cells) if kinds == {str} else (cell for cell in cells if type(cell) is str)
    if str in kinds and sum(map(len, texts)) > MOST_REPEATED_TEXT:
        raise ValueError(f"one column repeats long cells, which unpack to more than {MOST_REPEATED_TEXT >> 20} MiB")
    with suppress(OverflowError, UnicodeError, pa.ArrowInvalid):
        if simple := _SIMPLE_TYPES.get(frozenset(kinds)):
            return pa.array(cells, simple)
        if kinds == {datetime} and len(zoned := {bool(c.tzinfo) for c in cells if isinstance(c, datetime)}) == 1:
            return pa.array(cells, pa.timestamp("us", "UTC" if zoned.pop() else None))
    parts = [
        pa.array(map(_text_of, cells), pa.string()),
        pa.array(map(_number_of, cells), pa.float64()),
        pa.array((cell if isinstance(cell, bytes) else None for cell in cells), pa.binary()),
    ]
    return pa.StructArray.from_arrays(parts, fields=list(MIXED))


def as_mixed(column: pa.Array) -> pa.Array:
    """Return a column of text, numbers, booleans or times as a MIXED one that reads the same."""
    if column.type == MIXED:
        return column
    is_number = not (is_text(column.type) or pa.types.is_temporal(column.type))
    numbers = column.cast(pa.float64(), safe=False) if is_number else pa.nulls(len(column), pa.float64())
    return pa.StructArray.from_arrays(
        [as_text(column), numbers, pa.nulls(len(column), pa.binary())], fields=list(MIXED)
    )


def _text_of(cell: object) -> str | None:
    """Return the text of a Python value, spelled as `as_text` spells a typed column; None for a null or a container."""
    if cell is None or isinstance(cell, dict | list | tuple):
        return None
    if isinstance(cell, date):
        return _moment_text(cell) if type(cell) is datetime else cell.isoformat()
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, int):
        return str(Decimal(cell))  # str() refuses thousands of digits
    if isinstance(cell, float) and (math.isnan(cell) or (cell.is_integer() and abs(cell) < 2**53)):
        return None if math.isnan(cell) else str(int(cell))
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.16e}"
    return str(cell).encode(errors="backslashreplace").decode()


def _moment_text(moment: datetime) -> str:
    """Spell a time as Arrow does for a whole column of them."""
    try:
        text = (moment.astimezone(UTC) if moment.tzinfo else moment).isoformat(" ", "microseconds")
    except OverflowError:
        return str(pa.array([moment], pa.timestamp("us", "UTC")).cast(pa.string())[0])
    return text.replace("+00:00", "Z")


def _number_of(cell: object) -> float | None:
    """Return a Python value as a float if it is a number, else None. One that is too large is infinite."""
    if not isinstance(cell, float | int | Real | Decimal):
        return None
    try:
        return float(cell)
    except OverflowError:
        return -math.inf if cell < 0 else math.inf
    except ValueError:  # a signalling NaN
        return math.nan


def whole(column: pa.ChunkedArray) -> pa.Array:
    """Return a table's column in one piece. Arrow's own way copies it even if it is in one."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def decoded(column: pa.Array) -> pa.Array:
    """Return a column without its dictionary encoding."""
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def filled(column: pa.Array, default: float | str) -> pa.Array:
    """Return a column with a default for its nulls, copying it only if it has any."""
    return column.fill_null(default) if column.null_count else column


def replaced(column: pa.Array, places: Ints, cells: pa.Array) -> pa.Array:
    """Return a column with other cells at some places, given in rising order. With none, return the column itself."""
    if not len(places):
        return column
    mask = np.zeros(len(column), bool)
    mask[places] = True
    return pc.replace_with_mask(column, mask, cells)


def is_text(kind: pa.DataType) -> bool:
    """Return whether a type is one of Arrow's strings."""
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def as_text(column: pa.Array) -> pa.Array:
    """Return a column as text, in which 17 and 17.0 are both "17"."""
    column = decoded(column)
    if column.type == MIXED:
        return column.field("text")
    if pa.types.is_integer(column.type) or is_text(column.type) or pa.types.is_temporal(column.type):
        return column.cast(pa.string())
    return pa.array([_text_of(cell) for cell in column.to_pylist()], pa.string())


def has_fractions(column: pa.Array) -> bool:
    """Return whether any cell is stored as a float that is not whole."""
    cells = column.dictionary if pa.types.is_dictionary(column.type) else column
    numbers = cells.field("number") if cells.type == MIXED else cells
    return pa.types.is_floating(numbers.type) and bool(pc.any(pc.greater(numbers, pc.floor(numbers))).as_py())


def as_bytes(column: pa.Array) -> pa.Array | None:
    """Return the cells that are bytes, with null for the others, or None if the column's type can hold none."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if kind == MIXED:
        return column.field("bytes")
    is_binary = kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)
    return decoded(column).cast(pa.binary()) if is_binary else None


def present(column: pa.Array) -> pa.Array:
    """Return the text of the cells that are neither blank nor a usual spelling of missing."""
    text = as_text(column).drop_null()
    return text.filter(~matches(text, rf"^\s*({'|'.join(map(re.escape, USUAL_MISSING))})?\s*$"))


def distinct(column: pa.Array) -> tuple[pa.Array, Ints]:
    """Return a column's distinct cells, and each row's index into them, or −1 for a null."""
    if not pa.types.is_dictionary(column.type):
        is_simple = pa.types.is_primitive(column.type) and not pa.types.is_null(column.type)
        column = (column if is_simple else as_text(column)).dictionary_encode()
    return column.dictionary, np.asarray(filled(column.indices.cast(pa.int64()), -1))


def matches(text: pa.Array, pattern: str) -> Flags:
    """Return which cells match a regular expression, in any case."""
    return np.asarray(pc.match_substring_regex(text, pattern, ignore_case=True).fill_null(False))
