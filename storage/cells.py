"""Columns of any type as text, and the habits of a file that its cells cannot show one by one.

A cell is read the same whatever type its column has, so results do not depend on formats or on batches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Input


class Ambiguous(InputError):
    """A cell can be read in two ways, and nothing so far decides between them."""


@dataclass
class Habits:
    """What the study says about a file's spelling, and what the file has shown of it."""

    given: Input
    learns: bool = True
    """Messages do not: their batches are accidents, so a cell that needs a habit is rejected instead."""
    is_semicolons: bool = False
    """Whether semicolons separate the cells, as they do where the decimal mark is a comma."""
    shown: dict[str, str] = field(default_factory=dict)

    def known(self, key: str) -> str | None:
        """Return a habit, named by its key under [input]."""
        return getattr(self.given, key) or self.shown.get(key)

    def learn(self, key: str, examples: dict[str, str]) -> str | None:
        """Return a habit, given a cell for each reading that is the only one possible for that cell."""
        if self.learns and not getattr(self.given, key):
            for reading, cell in examples.items():
                if self.shown.setdefault(key, reading) != reading:
                    raise InputError(f"{cell!r} is spelled unlike other cells of the same file. Set input.{key}.")
        return self.known(key)

    def doubt(self, cell: str, advice: str) -> None:
        """Stop at a cell that can be read in two ways, unless it is to be rejected."""
        if self.learns:
            raise Ambiguous(f"{cell!r} can be read in two ways. Set {advice}.")


def column_of(cells: Sequence[object]) -> pa.Array:
    """Return Python values as a column: of their own type if they share a simple one, or else of text."""
    kinds = set(map(type, cells)) - {type(None)}
    try:
        if len(kinds) == 1 and kinds <= {str, int, float, bool}:
            return pa.array(cells)
        if kinds == {datetime} and len(zoned := {bool(c.tzinfo) for c in cells if isinstance(c, datetime)}) == 1:
            return pa.array(cells, pa.timestamp("us", "UTC" if zoned.pop() else None))
    except (OverflowError, UnicodeError, pa.ArrowInvalid):
        pass
    return pa.array([_text_of(cell) for cell in cells], pa.string())


def _text_of(cell: object) -> str | None:
    if cell is None or isinstance(cell, dict | list | tuple):
        return None
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, float) and (math.isnan(cell) or (cell.is_integer() and abs(cell) < 2**53)):
        return None if math.isnan(cell) else str(int(cell))
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.16e}"
    return str(cell).encode(errors="backslashreplace").decode()


def plain(column: pa.Array) -> pa.Array:
    """Return a column without its dictionary encoding."""
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def filled(column: pa.Array, default: float) -> pa.Array:
    """Return a column with a default for its nulls, copying it only if it has any."""
    return column.fill_null(default) if column.null_count else column


def is_text(kind: pa.DataType) -> bool:
    """Return whether a type is one of Arrow's strings."""
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def as_text(column: pa.Array) -> pa.Array:
    """Return a column as text, in which 17 and 17.0 are both "17"."""
    column = plain(column)
    if pa.types.is_integer(column.type) or is_text(column.type) or pa.types.is_temporal(column.type):
        return column.cast(pa.string())
    return pa.array([_text_of(cell) for cell in column.to_pylist()], pa.string())


def distinct(column: pa.Array) -> tuple[pa.Array, Ints]:
    """Return a column's distinct cells, and each row's index into them, or −1 for a null."""
    if not pa.types.is_dictionary(column.type):
        is_simple = pa.types.is_primitive(column.type) and not pa.types.is_null(column.type)
        column = (column if is_simple else as_text(column)).dictionary_encode()
    return column.dictionary, np.asarray(filled(column.indices.cast(pa.int64()), -1))


def matches(text: pa.Array, pattern: str) -> Flags:
    """Return which cells match a regular expression, in any case."""
    return np.asarray(pc.match_substring_regex(text, pattern, ignore_case=True).fill_null(False))
