"""Names for the NumPy columns that the protocol passes around, and ways to work through them."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Flags: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
NarrowInts: TypeAlias = NDArray[Any]
"""Integers of as few bytes as will do, for what every user has and a closing copies often."""
Memory: TypeAlias = NDArray[Any]
"""A row for each voter: numbers, or one object that holds as many as the voter needs."""

_BLOCK = 1 << 15


def no_ints() -> Ints:
    """Return an empty column."""
    return np.zeros(0, np.int64)


def in_blocks(work: Callable[..., Ints], *columns: NDArray[Any]) -> Ints:
    """Return `work(*columns)`, done a block of rows at a time, so that its steps stay in the processor's cache."""
    result = np.empty(len(columns[0]), np.int64)
    for block in blocks(len(result)):
        result[block] = work(*(column[block] for column in columns))
    return result


def blocks(rows: int) -> Iterator[slice]:
    """Yield slices that cut some rows into blocks that are small enough for the processor's cache."""
    return (slice(start, min(rows, start + _BLOCK)) for start in range(0, rows, _BLOCK))


def run_starts(first: NDArray[Any], *others: NDArray[Any]) -> Ints:
    """Return where each run of equal rows begins, given the columns of the rows."""
    is_start = np.ones(len(first), bool)
    np.not_equal(first[1:], first[:-1], out=is_start[1:])
    for column in others:
        is_start[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(is_start)
