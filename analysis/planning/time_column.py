"""Guesses which column of an event file, or which two, hold the time of each event, for `ldpstream init`.

An export often has many times: of the upload, of the user's first visit, of the day alone. The one that is wanted is in
nearly every row, differs from row to row, and is not named as one of those others.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.times import TimeReader, joined
from ldpstream.readers.cells.types import Conventions, matches, present
from ldpstream.readers.user_column import words_of
from ldpstream.schemas.input import Input

TIME_NAME = r"time|date|stamp|day|when|^ts$|_at$"
MOST_MISFITS = 0.1
"""A column's type is judged by some of its cells, of which this share may be of another type."""
_CELLS_TRIED = 1000
_PLAUSIBLE = (631_152_000 * 10**6, 4_102_444_800 * 10**6)
"""The times that an event may have, 1990 to 2100, in Unix microseconds."""
_STRAY_TIMES = 0.001
"""The study starts after this share of times, so that a few wrong clocks do not set its start."""
_NOT_OF_THE_EVENT = re.compile(r"\b(user|first|previous|last|session|install|signup|birth|start|end|expir\w*|id)\b")
_OF_ITS_DELIVERY = re.compile(
    r"\b(upload\w*|received|observed|etl|processed|load\w*|sent|ingest\w*|insert\w*|updated)\b"
)
_OF_THE_EVENT = re.compile(r"^(event |derived )?(time|timestamp|tstamp|ts)$")
_SECOND_PART = r"^(\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|[+-]\d\d:?\d\d\]?)$"
"""A time of day, or an offset from UTC."""
_MICROSECONDS_IN_A_DAY = 86_400 * 10**6


@dataclass(frozen=True)
class TimeColumn:
    """Some columns that can be read as times."""

    names: tuple[str, ...]
    early: int
    """One of its first times, in Unix microseconds."""
    unfitness: tuple[bool, ...]
    """Lower for one that is more likely the time of the event."""


def spaced_cells(column: pa.Array) -> pa.Array:
    """Return about a thousand cells from all over a column, without the missing ones."""
    return present(column.take(np.arange(0, len(column), 1 + len(column) // _CELLS_TRIED)))


def time_columns(columns: Mapping[str, pa.Array]) -> list[TimeColumn]:
    """Return the columns that hold times, alone or together with the next, and the likeliest first."""
    pairs = [pair for pair in pairwise(columns) if _is_second_part(columns[pair[1]])]
    choices = [*pairs, *((name,) for name in columns)]
    found = (each for names in choices for each in _as_times(names, joined([columns[name] for name in names])))
    return sorted(found, key=lambda each: each.unfitness)


def _is_second_part(column: pa.Array) -> bool:
    cells = spaced_cells(column)
    return bool(len(cells) and matches(cells, _SECOND_PART).mean() > 1 - MOST_MISFITS)


def _as_times(names: tuple[str, ...], column: pa.Array) -> Iterator[TimeColumn]:
    """Yield a column as a `TimeColumn`, if it is one."""
    reader = TimeReader(None, *_PLAUSIBLE)
    for order in (None, "day-first"):
        with suppress(InputError):
            conventions = Conventions(Input(date_order=order))
            tried = reader.read(spaced_cells(column), conventions, None)
            if len(tried) and np.mean((_PLAUSIBLE[0] < tried) & (tried < _PLAUSIBLE[1])) > 1 - MOST_MISFITS:
                every = reader.read(column, conventions, None)
                usable, words = every[every > _PLAUSIBLE[0]], " ".join(words_of(names[0]))
                unfitness = (
                    len(names) == 1 and not re.search(TIME_NAME, names[0], re.IGNORECASE),
                    len(usable) < (1 - MOST_MISFITS) * len(column),
                    bool(_NOT_OF_THE_EVENT.search(words)),
                    bool(np.ptp(usable) == 0),
                    len(np.unique(usable % _MICROSECONDS_IN_A_DAY)) == 1,
                    bool(_OF_ITS_DELIVERY.search(words)),
                    len(names) == 1 and not _OF_THE_EVENT.search(words),
                )
                yield TimeColumn(names, int(np.quantile(usable, _STRAY_TIMES, method="lower")), unfitness)
            return
