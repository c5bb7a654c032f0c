"""Drafts a study file from an event file's columns.

A study file is public, so nothing in it is taken from the values: only their type, who was active when, and which
columns are steady enough to be segments.
"""

import json
import re
from datetime import UTC, datetime
from pathlib import PurePath

import numpy as np
import pyarrow as pa

from ldpstream.analysis.planning.segment_columns import is_named_like_a_segment, is_own_version, is_steady
from ldpstream.analysis.planning.time_column import MOST_MISFITS, TIME_NAME, spaced_cells, time_columns
from ldpstream.protocol.segments import FEWEST_USERS, segment_text
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import Conventions, present
from ldpstream.readers.user_column import guess_user
from ldpstream.schemas.column_names import overlap
from ldpstream.schemas.study import Input

_ID = r"(?i:(^|[\W_])(uu)?id)$|[a-z]I[dD]$"
_EVENT_NAME = r"(?i)(event|action)([\W_]?(name|type))?"
"""Patterns for the names of columns."""
_WIDE = 12
"""An export with more columns than this is a vendor's, whose flags mostly describe the browser and not the event."""
_MOSTLY = 0.5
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
_MOST_DRAFTED = 6
_NO_SEGMENT = '# a_public_column = ["a", "b"]'
_NO_USER = "No column is clearly a person's id, so input.user is left empty. Fill it in."
_NO_TIME = (
    "No column was read as times, so input.time is a poor guess. Correct it, and say how times are written with "
    'input.time_format or input.time_unit, which is "spreadsheet" for serial dates such as 46023.5. If events are only '
    "numbered, use input.round and epochs.rounds."
)
_FOCUS = """\
# [[focus]]              # with its segment below, this asks more users of each new version, to show soon if it is worse
# metric = {metric}
# segment = {segment}
# answers = 1000
# over = "3d"
"""
_DRAFT = """\
# A study file is public. Check each line marked EDIT: once the study has started, only [input] can be edited.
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
# fill = false           # what a missing value stands for; without it, such rows do not count

[statistic]
{statistic}
# where = {{ build = {{ not = ["debug"] }} }}  # only rows that meet this count
private_filter = true    # protects who has a row that counts, whether by `where` or by having a value

# To ask several questions under the same budget, put these in the place of [statistic] and input.value.
# Each metric gets its own users, so four of them have twice the error of one.
{metrics}

# Each metric can also be broken down. Segments are public, and NOT protected.
{focus}# [segments]
# # A segment that follows from a value, such as a plan that was bought, gives that value away.
# # With "any", a value is published once {fewest} users have it. That threshold is the server's, so on devices a stray
# # string reaches the collector. To prevent that, list the values.
{segments}
"""


def draft_study(path: str, sample: pa.Table, given: Input) -> tuple[str, list[str]]:
    """Return a commented study file, given some rows of all the file's columns, and what to warn of."""
    columns = {name: sample[name].combine_chunks() for name in sample.column_names if name}
    times = time_columns(columns)
    of_times = {name for each in times for name in each.names}
    types = {name: "times" if name in of_times else _type_of(column) for name, column in columns.items()}
    time = times[0].names if times else (min(columns, key=lambda name: _unfitness_as_time(name, types[name])),)
    user, worth_a_look = guess_user({name: column for name, column in columns.items() if name not in time})
    others = [name for name in columns if name not in (user, *time)] or [time[0]]
    varying = [name for name in others if len(present(columns[name]).unique()) > 1] or others
    value = min(varying, key=lambda name: _unfitness_as_value(name, types[name], columns))
    start = datetime.fromtimestamp(times[0].early / 10**6, UTC) if times else datetime.now(UTC)
    if alternatives := ", ".join(_quoted(name) for name in worth_a_look if name not in (user, value)):
        alternatives = f"# Columns whose cells repeat, or whose names suggest it: {alternatives}.\n"
    named = (name for name in others if is_named_like_a_segment(name) and not overlap(name, value))
    users = columns[user] if user else None
    segments = [name for name in named if types[name] != "bits" and is_steady(columns[name], users)]
    usable = (name for name in varying if types[name] in _METRICS and not re.search(_ID, name))
    apart = (name for name in usable if not any(overlap(name, segment) for segment in segments))
    measured = list(dict.fromkeys([value, *apart]))
    version = next(filter(is_own_version, segments[:_MOST_DRAFTED]), None)
    draft = _DRAFT.format(
        name=_quoted(re.split(r"[.*?\[{]", PurePath(path).name)[0] or "study"),
        start=f"{start:%Y-%m-%d}T00:00:00Z",
        columns="\n".join(f"#   {_quoted(name)}: {held}" for name, held in types.items()),
        statistic=_STATISTICS.get(types[value], _STATISTICS["text"]),
        user=_quoted(user or ""),
        alternatives=alternatives,
        time=_toml(time if time[1:] else time[0]),
        value=_quoted(value),
        spelling="".join(f"{key} = {_toml(each)}\n" for key, each in given.model_dump(exclude_defaults=True).items()),
        metrics="\n".join(_metric(name, types[name]) for name in measured[:_MOST_DRAFTED]),
        segments="\n".join(f'# {_quoted(name)} = "any"' for name in segments[:_MOST_DRAFTED]) or _NO_SEGMENT,
        focus=_FOCUS.format(metric=_quoted(segment_text(value)), segment=_quoted(f"{version}=new")) if version else "",
        fewest=FEWEST_USERS,
    )
    return draft, [warning for warning, applies in ((_NO_USER, user is None), (_NO_TIME, not times)) if applies]


def _unfitness_as_time(name: str, held: str) -> tuple[bool, ...]:
    """Return what sorts columns, if none can be read as times."""
    return held == "empty", not re.search(TIME_NAME, name, re.IGNORECASE)


def _unfitness_as_value(name: str, held: str, columns: dict[str, pa.Array]) -> tuple[bool, ...]:
    """Return what sorts columns: first one called "value", and then those that most rows have.

    Of those, a wide export's event name is the best, and then a true-or-false one. Segments and ids come last.
    """
    return (
        held in ("empty", "times"),
        name.strip().lower() != "value",
        len(present(columns[name])) < _MOSTLY * len(columns[name]),
        not (len(columns) > _WIDE and re.fullmatch(_EVENT_NAME, name)),
        "value" not in name.lower(),
        held != "bits",
        bool(re.search(_ID, name)),
        is_named_like_a_segment(name),
    )


def _metric(column: str, held: str) -> str:
    """Return one of [[metrics]] for a column that holds this type, as a comment."""
    lines = ["[[metrics]]", f"name = {_quoted(segment_text(column))}", f"value = {_quoted(column)}"]
    return "\n".join(f"# {line}" for line in [*lines, *_METRICS.get(held, _METRICS["text"]), "private_filter = true"])


def _toml(value: str | tuple[str, ...]) -> str:
    return _quoted(value) if isinstance(value, str) else f"[{', '.join(map(_quoted, value))}]"


def _type_of(column: pa.Array) -> str:
    """Return what a column holds: "bits", "numbers", "text" or "empty"."""
    numbers = to_numbers(spaced_cells(column), Conventions(Input(), learns=False))
    if not len(numbers):
        return "empty"
    if np.isnan(numbers).mean() > MOST_MISFITS:
        return "text"
    return "bits" if set(numbers[~np.isnan(numbers)].tolist()) <= {0, 1} else "numbers"


def _quoted(text: str) -> str:
    """Return text as a TOML string, whatever is in it."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
