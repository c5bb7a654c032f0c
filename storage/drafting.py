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

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Input
from ldpstream.storage.cells import Habits, as_text, matches
from ldpstream.storage.names import USUAL_MISSING
from ldpstream.storage.numbers import to_numbers
from ldpstream.storage.times import TimeReader

_USER = r"user|device|client|account|visitor|customer|install|uuid|uid|(^|[\W_])id$"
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
# dictionary = "items.txt"  # one on each line; with it, far fewer users are needed""",
}
_DRAFT = """\
# A study file is public. Check each line marked EDIT: only [input] can change once the study has started.
# Then try: ldpstream check, ldpstream plan, ldpstream run.
name = {name}
epsilon = 1.0            # EDIT: each user's total, over all epochs
users = {users}  # EDIT: about how many the study will ever see

[epochs]
start = {start}  # EDIT
length = "1d"            # EDIT: s, m, h, d, w or mo
count = 30               # EDIT

# The columns, and what they hold:
{columns}
[input]                  # EDIT: these are guesses
user = {user}
time = {time}
value = {value}

[statistic]
{statistic}

[expect]                 # optional guesses; they affect accuracy, never privacy
# events_per_epoch = 20  # for an active user
# active = 0.5           # the share of users active in an epoch
# changes = 4
# smallest_change = 0.1  # as a share of the range
# drift = true           # it also moves gradually
"""


def draft_study(path: str, sample: pa.Table) -> str:
    """Return a commented study file, given some rows of all the file's columns."""
    columns = {name: sample[name].combine_chunks() for name in sample.column_names}
    if len(columns) < 3:
        raise InputError(
            f"{path} has the columns {list(columns)}, and a study needs three: a user, a time and a value."
        )
    times = {name: found for name, column in columns.items() if (found := _times(column)) is not None}
    kinds = {name: "times" if name in times else _kind(column) for name, column in columns.items()}
    time = _pick(list(times) or list(columns), _TIME)
    others = [name for name in columns if name != time]
    user = _pick(sorted(others, key=lambda name: (kinds[name] != "text", -len(as_text(columns[name]).unique()))), _USER)
    value = _pick(sorted((name for name in others if name != user), key=lambda name: kinds[name] != "bits"), _VALUE)
    start = datetime.fromtimestamp(times[time] / 10**6, UTC) if time in times else datetime.now(UTC)
    return _DRAFT.format(
        name=_quoted(PurePath(path).name.partition(".")[0] or "study"),
        users=max(1, int(float(f"{len(as_text(columns[user]).unique()):.1g}"))),
        start=f"{start:%Y-%m-%d}T00:00:00Z",
        columns="\n".join(f"#   {_quoted(name)}: {kind}" for name, kind in kinds.items()),
        statistic=_STATISTICS.get(kinds[value], _STATISTICS["text"]),
        user=_quoted(user),
        time=_quoted(time),
        value=_quoted(value),
    )


def _pick(names: list[str], pattern: str) -> str:
    return next((name for name in names if re.search(pattern, name, re.IGNORECASE)), names[0])


def _present(column: pa.Array) -> pa.Array:
    text = as_text(column.take(np.arange(0, len(column), 1 + len(column) // 1000))).drop_null()
    return text.filter(~matches(text, rf"^\s*({'|'.join(map(re.escape, USUAL_MISSING))})?\s*$"))


def _times(column: pa.Array) -> int | None:
    """Return an early time of the column, if it holds times."""
    reader = TimeReader(None, *_PLAUSIBLE)
    for order in (None, "day-first"):
        with suppress(InputError):
            habits = Habits(Input(date_order=order))
            first = reader.read(_present(column), habits)
            if len(first) and np.mean((_PLAUSIBLE[0] < first) & (first < _PLAUSIBLE[1])) > 0.9:
                every = reader.read(column, habits)
                return int(np.quantile(every[every > _PLAUSIBLE[0]], 0.001, method="lower"))
            break
    return None


def _kind(column: pa.Array) -> str:
    numbers = to_numbers(_present(column), Habits(Input(), learns=False))
    if not len(numbers) or np.isnan(numbers).mean() > 0.1:
        return "text"
    return "bits" if set(numbers[~np.isnan(numbers)].tolist()) <= {0, 1} else "numbers"


def _quoted(text: str) -> str:
    """A name stays a TOML string, whatever is in it."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
