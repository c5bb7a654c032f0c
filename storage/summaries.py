"""Turns rows of events into summaries: fixed-point sums for each user and epoch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.activity import ONE, to_fixed
from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage import cells

SUMMARY = pa.schema([("user", pa.string()), ("epoch", pa.int32()), ("weight", pa.int64()), ("total", pa.int64())])
MOST_WEIGHT = 1e9


@dataclass(frozen=True)
class Events:
    """The usable rows of a table that fall within the study, and what became of the others."""

    ids: pa.Array
    users: Ints
    """Indices into `ids`."""
    moments: Ints
    """Unix microseconds, or rounds."""
    epochs: Ints
    weights: Floats
    values: Floats
    """Scaled and clamped to [0, 1]."""
    rejected: dict[str, Ints]
    """For each reason, the rows that it applies to."""
    outside: int
    clamped: int

    def summarize(self, after: int = 0) -> pa.Table:
        """Return the sums for each user and each epoch after the given one."""
        weights = to_fixed(self.weights)
        rows = pa.table(
            {
                "key": self.epochs << 32 | self.users,
                "weight": weights,
                "total": to_fixed(self.weights * self.values),
            }
        )
        if after:
            rows = rows.filter(self.epochs > after)
        sums = rows.group_by("key", use_threads=False).aggregate([("weight", "sum"), ("total", "sum")])
        keys = sums["key"].to_numpy()
        columns = [self.ids.take(keys & 0xFFFFFFFF), keys >> 32, sums["weight_sum"], sums["total_sum"]]
        return pa.table(columns, schema=SUMMARY)


def require_columns(study: Study, present: Iterable[str], where: str) -> None:
    """Refuse input that lacks a column of the study's, and list the columns that it has."""
    names = list(present)
    for key, name in study.columns.items():
        if name not in names:
            raise InputError(
                f"{where} has no column {name!r} (input.{key} in the study).{did_you_mean(name, names)} "
                f"Its columns are: {', '.join(map(repr, names))}."
            )
        if names.count(name) > 1:
            raise InputError(f"{where} has more than one column {name!r}. Rename the ones not meant.")


def read_events(study: Study, table: pa.Table) -> Events:
    """Interpret a table that has the study's columns."""
    column = {key: table[name].combine_chunks() for key, name in study.columns.items()}
    ids, users = cells.to_users(column["user"])
    moments, origin, length = _clock(study, column)
    values = cells.to_numbers(column["value"])
    weights = cells.to_numbers(column["weight"]) if "weight" in column else np.ones(len(table))
    faults: dict[str, Flags] = {
        "no usable user": users < 0,
        f"no usable {'round' if study.epochs.rounds else 'time'}": moments == cells.NO_TIME,
        "no usable value": np.isnan(values),
        "no usable weight": ~((weights >= 1 / ONE) & (weights <= MOST_WEIGHT)),
    }
    usable = np.ones(len(table), bool)
    rejected = {}
    for reason, faulty in faults.items():
        if len(rows := np.flatnonzero(faulty & usable)):
            rejected[reason] = rows
            usable[rows] = False
    inside = usable & (moments >= origin) & (moments < origin + length * study.epochs.count)
    keep = slice(None) if inside.all() else inside
    shares, clamped = _shares(study, values[keep])
    epochs = (moments[keep] - origin) // length + 1
    outside = int(usable.sum() - inside.sum())
    return Events(ids, users[keep], moments[keep], epochs, weights[keep], shares, rejected, outside, clamped)


def rejected_rows(table: pa.Table, events: Events) -> Iterator[dict[str, Any]]:
    """Yield the reason and the cells (as text) of each rejected row."""
    for reason, rows in events.rejected.items():
        chosen = table.take(rows)
        texts = pa.table({name: cells.as_text(chosen[name].combine_chunks()) for name in chosen.column_names})
        for record in texts.to_pylist():
            yield {"reason": reason, "row": record}


def _clock(study: Study, column: dict[str, pa.Array]) -> tuple[Ints, int, int]:
    """Return each row's moment, the study's first moment and an epoch's length, in one unit."""
    epochs = study.epochs
    if epochs.length is not None:
        origin = int(cells.to_times(cells.column_of([epochs.start]))[0])
        return cells.to_times(column["time"]), origin, epochs.length // timedelta(microseconds=1)
    rounds = cells.to_numbers(column["round"])
    whole = (np.abs(rounds) < 2**53) & (rounds == np.floor(rounds))
    return np.where(whole, rounds, cells.NO_TIME).astype(np.int64), 1, epochs.rounds or 1


def _shares(study: Study, values: Floats) -> tuple[Floats, int]:
    """Return values scaled to [0, 1], and how many lay outside the range."""
    if study.statistic.above is not None:
        return (values > study.statistic.above).astype(np.float64), 0
    lowest, highest = study.statistic.bounds
    within = np.clip(values, lowest, highest)
    return (within - lowest) / (highest - lowest), int((within != values).sum())
