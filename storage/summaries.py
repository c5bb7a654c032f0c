"""Turns rows of events into summaries: fixed-point sums for each user and epoch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.activity import MOST_WEIGHT, ONE, History, to_fixed
from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import Lexicon, Words
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage import cells

_KEYS = [("user", pa.string()), ("epoch", pa.int32()), ("weight", pa.int64())]
_MEANS = pa.schema([*_KEYS, ("total", pa.int64())])
_ITEMS = pa.schema([*_KEYS, ("item", pa.int64()), ("spelling", pa.binary())])


def summary_schema(plan: Plan) -> pa.Schema:
    """Return the columns of a study's summaries."""
    return _ITEMS if plan.listing else _MEANS


def through(summaries: pa.Table, until: int) -> pa.Table:
    """Return the summaries of epochs up to `until`."""
    return summaries.filter(summaries["epoch"].to_numpy() <= until)


def history_of(summaries: pa.Table, users: Ints) -> History:
    """Return what summaries add up to, given the row number of each one's user."""
    values: Ints | Words
    if "item" in summaries.column_names:
        keys = summaries["item"].to_numpy()
        spellings = {}
        if summaries["spelling"].null_count < len(summaries):
            distinct, first = np.unique(keys, return_index=True)
            spellings = dict(zip(distinct.tolist(), summaries["spelling"].take(first).to_pylist(), strict=True))
        values = Words(keys, spellings)
    else:
        values = summaries["total"].to_numpy()
    return History.of(summaries["epoch"].to_numpy(), users, summaries["weight"].to_numpy(), values)


@dataclass(frozen=True)
class Summary:
    """What a table of events came to."""

    table: pa.Table
    """Fixed-point sums by user and epoch (and item), for the epochs that are open."""
    epochs: Ints
    """The epoch of each usable row within the study."""
    active: Ints
    """An epoch for each user who is active in it, for the epochs that are open."""
    passed: Ints
    """In a stream, the same with the allowed lateness taken off each row's time."""
    span: tuple[int, int] | None
    """The first and last moment that those rows cover, in Unix microseconds or in rounds."""
    rejected: dict[str, Ints]
    """For each reason, the rows that it applies to."""
    outside: int
    clamped: int


class Summarizer:
    """Interprets tables of events as a study says. A stream gives its allowed lateness, and keeps late rows."""

    def __init__(self, study: Study, lateness: timedelta | None = None) -> None:
        self._lateness = lateness
        self._study = study
        self._lexicon = Lexicon(study.statistic.dictionary)
        self.columns = list(dict.fromkeys(study.columns.values()))

    def require_columns(self, present: Iterable[str], where: str) -> None:
        """Refuse input that lacks a column of the study's, and list the columns that it has."""
        names = list(present)
        for key, name in self._study.columns.items():
            if name not in names:
                raise InputError(
                    f"{where} has no column {name!r} (input.{key} in the study).{did_you_mean(name, names)} "
                    f"Its columns are: {', '.join(map(repr, names))}."
                )
            if names.count(name) > 1:
                raise InputError(f"{where} has more than one column {name!r}. Rename the ones not meant.")

    def summarize(self, table: pa.Table, closed: int = 0) -> Summary:
        """Sum up a table that has the study's columns."""
        study = self._study
        column = {key: table[name].combine_chunks() for key, name in study.columns.items()}
        ids, users = cells.to_users(column["user"])
        moments, origin, length = _clock(study, column)
        is_items = study.statistic.kind == "frequency"
        texts, values = cells.to_items(column["value"]) if is_items else ([], cells.to_numbers(column["value"]))
        weights = cells.to_numbers(column["weight"]) if "weight" in column else np.ones(len(table))
        usable, rejected = _triage(
            {
                "user": users < 0,
                "round" if study.epochs.rounds else "time": moments == cells.NO_TIME,
                "value": values < 0 if is_items else np.isnan(values),
                "weight": ~((weights >= 1 / ONE) & (weights <= MOST_WEIGHT)),
            }
        )
        inside = usable & (moments >= origin) & (moments < origin + length * study.epochs.count)
        passed = np.zeros(0, np.int64)
        if self._lateness is not None:
            shifted = (moments[usable] - origin - self._lateness // timedelta(microseconds=1)) // length + 1
            pairs = (shifted << 32 | users[usable])[(shifted > closed) & (shifted <= study.epochs.count + 1)]
            passed = np.unique(pairs) >> 32
            if len(late := np.flatnonzero(inside & (moments < origin + length * closed))):
                rejected["late"] = late
        keep = slice(None) if inside.all() else inside
        users, moments, values, weights = users[keep], moments[keep], values[keep], weights[keep]
        epochs = (moments - origin) // length + 1
        rows = {"pair": epochs << 32 | users, "weight": to_fixed(weights)}
        clamped = 0
        if is_items:
            rows["item"] = np.asarray(values, np.int64)
        else:
            numbers = np.asarray(values, np.float64)
            rows["total"], clamped = (
                to_fixed(weights * study.statistic.shares(numbers)),
                study.statistic.clamped(numbers),
            )
        sums, pairs = self._sum(pa.table(rows).filter(epochs > closed) if closed else pa.table(rows), ids, texts)
        # A row that stands for several rounds reaches the last of them.
        ends = moments + np.ceil(weights) - 1 if study.epochs.rounds else moments
        span = (int(moments.min()), int(ends.max())) if len(moments) else None
        return Summary(sums, epochs, pairs >> 32, passed, span, rejected, int(usable.sum() - inside.sum()), clamped)

    def _sum(self, rows: pa.Table, ids: pa.Array, texts: list[str]) -> tuple[pa.Table, Ints]:
        """Return the summaries, and the distinct pairs of an epoch and a user."""
        is_items = "item" in rows.column_names
        groups = rows.group_by(["pair", "item"] if is_items else ["pair"], use_threads=False)
        sums = groups.aggregate([("weight", "sum")] + [("total", "sum")] * (not is_items))
        pairs = sums["pair"].to_numpy()
        columns = [ids.take(pairs & 0xFFFFFFFF), pairs >> 32, sums["weight_sum"]]
        if not is_items:
            return pa.table([*columns, sums["total_sum"]], schema=_MEANS), pairs
        words, longest = self._lexicon.words(texts), self._study.statistic.longest
        spellings = [words.spellings[key][:longest] if words.spellings else None for key in words.keys.tolist()]
        columns += [pa.array(column).take(sums["item"]) for column in (words.keys, pa.array(spellings, pa.binary()))]
        return pa.table(columns, schema=_ITEMS), sums["pair"].unique().to_numpy()


def rejected_rows(table: pa.Table, summary: Summary) -> Iterator[dict[str, Any]]:
    """Yield the reason and the cells (as text) of each rejected row."""
    for reason, rows in summary.rejected.items():
        chosen = table.take(rows)
        texts = pa.table({name: cells.as_text(chosen[name].combine_chunks()) for name in chosen.column_names})
        for record in texts.to_pylist():
            yield {"reason": reason, "row": record}


def _triage(faults: dict[str, Flags]) -> tuple[Flags, dict[str, Ints]]:
    """Return which rows have no fault, and the others by their first."""
    usable, rejected = np.ones(len(faults["user"]), bool), {}
    for part, faulty in faults.items():
        if len(rows := np.flatnonzero(faulty & usable)):
            rejected[f"no usable {part}"] = rows
            usable[rows] = False
    return usable, rejected


def _clock(study: Study, column: dict[str, pa.Array]) -> tuple[Ints, int, int]:
    """Return each row's moment, the study's first moment and an epoch's length, in one unit."""
    epochs = study.epochs
    if epochs.length is not None:
        origin = int(cells.to_times(cells.column_of([epochs.start]))[0])
        return cells.to_times(column["time"]), origin, epochs.length // timedelta(microseconds=1)
    rounds = cells.to_numbers(column["round"])
    whole = (np.abs(rounds) < 2**53) & (rounds == np.floor(rounds))
    return np.where(whole, rounds, cells.NO_TIME).astype(np.int64), 1, epochs.rounds or 1
