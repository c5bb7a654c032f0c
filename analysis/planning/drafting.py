"""Drafts a study file from an event file's columns.

A study file is public, so nothing in it is taken from the values: only their type, and who was active when.
"""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePath

import numpy as np
import pyarrow as pa

from ldpstream.analysis.planning.user_column import guess_user
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.segments import segment_text
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.times import TimeReader
from ldpstream.readers.cells.types import Conventions, present
from ldpstream.schemas.study import Input

_ID = r"(?i:(^|[\W_])(uu)?id)$|[a-z]I[dD]$"
_TIME = r"time|date|stamp|day|when|^ts$|_at$"
_VALUE = r"value"
_PLAUSIBLE = (631_152_000 * 10**6, 4_102_444_800 * 10**6)
"""1990 to 2100."""
_STATISTICS = {
    "bits": 'kind = "rate"            # the share of events that are true',
    "numbers": """kind = "mean"
range = [0, 100]         # EDIT: from what you know, not from the data; values are clamped
# For the share of values over a limit, use kind = "rate" and above = 15 instead.""",
    "text": """kind = "frequency"       # the most frequent items
# dictionary = "items.txt"  # one on each line; with it, far fewer users are needed
# For the share of events with certain values, use kind = "rate" and one_of = ["crash"] instead.""",
}
_METRICS = {
    "bits": ['kind = "rate"'],
    "numbers": ['kind = "distribution"', "edges = [10, 30, 100, 300, 1000]", "quantiles = [0.5, 0.95]"],
    "text": ['kind = "frequency"     # or kind = "rate" with one_of = [...]'],
}
_SEGMENT = r"version|platform|(^|[\W_])os($|[\W_])|country|region|locale|language|browser|channel|release|model|tier"
_MOST_DRAFTED = 6
_NO_USER = "No column is clearly a person's id, so input.user is left empty. Fill it in."
_NO_TIME = (
    "No column was read as times, so input.time is a poor guess. Correct it, and say how times are written with "
    "input.time_format or input.time_unit. If events are only numbered, use input.round and epochs.rounds."
)
_DRAFT = """\
# A study file is public. Check each line marked EDIT: only [input] can change once the study has started.
# Then try: ldpstream check, ldpstream plan, ldpstream run.
name = {name}
epsilon = 1.0            # EDIT: each user's privacy budget for the whole study; less is more private
calibration = "adaptive"

[epochs]                 # an epoch is the period that gets one estimate
start = {start}  # EDIT
length = "1d"            # EDIT: s, m, h, d, w or mo
horizon = 365            # EDIT: how many epochs the budget should last; for a study that ends, give count instead

# The columns, and what they hold:
{columns}
[input]                  # EDIT: these are guesses
# Each id gets a budget of its own, so user must be the same in all of one person's events.
{alternatives}user = {user}
time = {time}
value = {value}
{spelling}canonical_ids = true     # one user for all spellings of a UUID
hold_gaps = "3d"         # how long an epoch with few or no users waits for more rows
# event_id = "id"        # a column that is the same in repeats of one event, which are then dropped
# fill = false           # what a missing value stands for; without it, who has none is exposed

[statistic]
{statistic}

# To ask several questions under the same budget, put these in the place of [statistic] and input.value.
# Each metric gets its own users, so four of them have twice the error of one.
{metrics}

# Each metric can also be broken down. Segments, and the columns in a `where`, are NOT protected.
# [segments]
{segments}
"""


def draft_study(path: str, sample: pa.Table, given: Input) -> tuple[str, list[str]]:
    """Return a commented study file, given some rows of all the file's columns, and what to warn of."""
    columns = {name: sample[name].combine_chunks() for name in sample.column_names if name}
    times = {name: found for name, column in columns.items() if (found := _times(column)) is not None}
    kinds = {name: "times" if name in times else _kind(column) for name, column in columns.items()}
    time = _pick(list(times) or list(columns), _TIME)
    user, worth_a_look = guess_user({name: column for name, column in columns.items() if name != time})
    others = [name for name in columns if name not in (user, time)] or [time]
    value = _pick(
        sorted(
            others,
            key=lambda name: (
                kinds[name] != "bits",
                kinds[name] in ("empty", "times"),
                bool(re.search(_ID, name)),
                _is_segment(name),
            ),
        ),
        _VALUE,
    )
    start = datetime.fromtimestamp(times[time] / 10**6, UTC) if time in times else datetime.now(UTC)
    alternatives = ", ".join(_quoted(name) for name in worth_a_look if name not in (user, value))
    segments = [name for name in others if _is_segment(name) and name != value]
    usable = (name for name in others if kinds[name] in _METRICS and not re.search(_ID, name))
    measured = list(dict.fromkeys([value, *(name for name in usable if name not in segments)]))
    draft = _DRAFT.format(
        name=_quoted(re.split(r"[.*?\[{]", PurePath(path).name)[0] or "study"),
        start=f"{start:%Y-%m-%d}T00:00:00Z",
        columns="\n".join(f"#   {_quoted(name)}: {kind}" for name, kind in kinds.items()),
        statistic=_STATISTICS.get(kinds[value], _STATISTICS["text"]),
        user=_quoted(user or ""),
        alternatives=f"# Columns whose cells repeat, or whose names suggest it: {alternatives}.\n" * bool(alternatives),
        time=_quoted(time),
        value=_quoted(value),
        spelling="".join(f"{key} = {_toml(each)}\n" for key, each in given.model_dump(exclude_defaults=True).items()),
        metrics="\n".join(_metric(name, kinds[name]) for name in measured[:_MOST_DRAFTED]),
        segments="\n".join(f'# {_quoted(name)} = "any"' for name in segments[:_MOST_DRAFTED]) or '# version = "any"',
    )
    return draft, [_NO_USER] * (user is None) + [_NO_TIME] * (not times)


def _is_segment(name: str) -> bool:
    return bool(re.search(_SEGMENT, name, re.IGNORECASE))


def _metric(column: str, kind: str) -> str:
    lines = ["[[metrics]]", f"name = {_quoted(segment_text(column))}", f"value = {_quoted(column)}"]
    return "\n".join(f"# {line}" for line in [*lines, *_METRICS.get(kind, _METRICS["text"])])


def _toml(value: str | tuple[str, ...]) -> str:
    return _quoted(value) if isinstance(value, str) else f"[{', '.join(map(_quoted, value))}]"


def _pick(names: list[str], pattern: str) -> str:
    return next((name for name in names if re.search(pattern, name, re.IGNORECASE)), names[0])


def _some(column: pa.Array) -> pa.Array:
    return present(column.take(np.arange(0, len(column), 1 + len(column) // 1000)))


def _times(column: pa.Array) -> int | None:
    """Return an early time of the column, if it holds times."""
    reader = TimeReader(None, *_PLAUSIBLE)
    for order in (None, "day-first"):
        with suppress(InputError):
            conventions = Conventions(Input(date_order=order))
            first = reader.read(_some(column), conventions, None)
            if len(first) and np.mean((_PLAUSIBLE[0] < first) & (first < _PLAUSIBLE[1])) > 0.9:
                every = reader.read(column, conventions, None)
                return int(np.quantile(every[every > _PLAUSIBLE[0]], 0.001, method="lower"))
            break
    return None


def _kind(column: pa.Array) -> str:
    numbers = to_numbers(_some(column), Conventions(Input(), learns=False))
    if not len(numbers):
        return "empty"
    if np.isnan(numbers).mean() > 0.1:
        return "text"
    return "bits" if set(numbers[~np.isnan(numbers)].tolist()) <= {0, 1} else "numbers"


def _quoted(text: str) -> str:
    """A name stays a TOML string, whatever is in it."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
