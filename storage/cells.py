"""Turns a column of any type into user ids, numbers or times.

A cell is read the same whatever else its column holds, so results do not depend on how rows were
batched. An unusable cell becomes null (ids), NaN (numbers) or NO_TIME.
"""

import math
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Floats, Ints

NO_TIME = -(2**63)

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "\\n"])
_BITS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_WHOLE_WITH_POINT = r"^(-?(?:0|[1-9]\d*))\.0+$"
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1}
_LAST_SECOND = 10**12


def column_of(cells: Sequence[object]) -> pa.Array:
    """Return Python values as a column: of their own type if they share a simple one, or else of text."""
    kinds = set(map(type, cells)) - {type(None)}
    if len(kinds) == 1 and kinds <= {str, int, float, bool, datetime}:
        try:
            return pa.array(cells, pa.timestamp("us", "UTC") if kinds == {datetime} else None)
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
    if isinstance(cell, float) and (math.isnan(cell) or cell.is_integer()):
        return None if math.isnan(cell) else str(int(cell))
    return str(cell).encode(errors="backslashreplace").decode()


def as_text(column: pa.Array) -> pa.Array:
    """Return a column as text, in which 17 and 17.0 are both "17"."""
    column = _plain(column)
    kind = column.type
    if pa.types.is_integer(kind) or _is_text(kind):
        return column.cast(pa.string())
    return pa.array([_text_of(cell) for cell in column.to_pylist()], pa.string())


def to_users(column: pa.Array) -> tuple[pa.Array, Ints]:
    """Return the distinct ids, and each row's index into them, or −1."""
    encoded = _encoded(column)
    ids = pc.utf8_trim_whitespace(as_text(encoded.dictionary))
    if pc.any(pc.ends_with(ids, "0")).as_py() and pc.any(pc.match_substring(ids, ".")).as_py():
        ids = pc.replace_substring_regex(ids, _WHOLE_WITH_POINT, r"\1")
    distinct = pc.if_else(pc.is_in(pc.ascii_lower(ids), _MISSING), None, ids).dictionary_encode()
    return distinct.dictionary, np.append(_indices(distinct), -1)[_indices(encoded)]


def to_items(column: pa.Array) -> tuple[list[str], Ints]:
    """Return some texts, and each row's index into them, or −1. Only an empty cell is missing: NA is an item."""
    encoded = _encoded(column)
    texts = [text or "" for text in as_text(encoded.dictionary).to_pylist()]
    places = np.array([place if text.strip() else -1 for place, text in enumerate([*texts, ""])])
    return texts, places[_indices(encoded)]


def _encoded(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return column
    return (as_text(column) if pa.types.is_nested(column.type) else column).dictionary_encode()


def to_numbers(column: pa.Array) -> Floats:
    """Return numbers; true and yes are 1, false and no are 0."""
    column = _plain(column)
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return _floats(column)
    text = as_text(column)
    try:
        return _floats(text)
    except pa.ArrowInvalid:
        text = pc.ascii_lower(pc.utf8_trim_whitespace(text))
    numbers = _floats(pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None))
    bits = _floats(pa.array(_BITS.values()).take(pc.index_in(text, pa.array(_BITS.keys()))))
    return np.where(np.isnan(numbers), bits, numbers)


def to_times(column: pa.Array) -> Ints:
    """Return Unix microseconds. Times with no offset are in UTC."""
    column = _plain(column)
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return _from_unix(column)
    text = as_text(column)
    for zone in ("UTC", None):
        try:
            return _from_timestamps(text.cast(pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            pass
    encoded = pc.utf8_trim_whitespace(text).dictionary_encode()
    times = _from_unix(encoded.dictionary)
    others = np.flatnonzero(times == NO_TIME)
    times[others] = [_from_iso(cell) for cell in encoded.dictionary.take(others).to_pylist()]
    return np.append(times, NO_TIME)[_indices(encoded)]


def _from_iso(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    except ValueError:
        return NO_TIME
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _UNIX_EPOCH) // timedelta(microseconds=1)


def _from_timestamps(column: pa.Array) -> Ints:
    ticks: Ints = column.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if column.type.unit == "ns":
        return np.where(ticks == NO_TIME, NO_TIME, ticks // 1000)
    scale = _MICROSECONDS[column.type.unit]
    limit = _LAST_SECOND * 10**6 // scale
    return np.where(ticks == NO_TIME, NO_TIME, np.clip(ticks, -limit, limit) * scale)


def _from_unix(column: pa.Array) -> Ints:
    """Read seconds, milliseconds, microseconds or nanoseconds, told apart by size (from 1973 on)."""
    numbers = to_numbers(column)
    if _is_text(column.type):
        numbers = np.where(np.isin(numbers, (0, 1)) & ~_matches(column, _NUMBER), np.nan, numbers)
    size = np.abs(numbers)
    usable = size < 9e18
    scale = np.select([size < 1e11, size < 1e14, size < 1e17], [1e6, 1e3, 1.0], 1e-3)
    times = np.floor(np.where(usable, numbers, 0) * scale).astype(np.int64)
    # A float cannot hold nanoseconds, and rounding could move a row into the next epoch.
    fine = np.flatnonzero(usable & (size >= 1e17))
    if len(fine) and not pa.types.is_floating(column.type):
        if _is_text(column.type):
            fine = fine[_matches(column.take(fine), r"^-?\d+$")]
        times[fine] = column.take(fine).cast(pa.int64()).to_numpy() // 1000
    return np.where(usable, times, NO_TIME)


def _matches(text: pa.Array, pattern: str) -> np.typing.NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(text, pattern, ignore_case=True).fill_null(False))


def _plain(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _floats(column: pa.Array) -> Floats:
    return np.asarray(column.cast(pa.float64(), safe=False).fill_null(math.nan))


def _indices(encoded: pa.Array) -> Ints:
    return np.asarray(encoded.indices.cast(pa.int64()).fill_null(-1))
