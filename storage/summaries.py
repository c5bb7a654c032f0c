"""Turns rows of events into summaries: fixed-point sums for each user and epoch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.activity import MOST_WEIGHT, ONE, to_fixed
from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.grouping import grouped, sums
from ldpstream.protocol.items import Lexicon
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.study import Study
from ldpstream.storage.buckets import in_bucket_order
from ldpstream.storage.cells import Ambiguous, Habits, as_text
from ldpstream.storage.columns import Chunk
from ldpstream.storage.names import USUAL_MISSING, to_items, to_users
from ldpstream.storage.numbers import to_numbers
from ldpstream.storage.times import NO_TIME, TimeReader

MALFORMED = "malformed line"

_KEYS = [("user", pa.dictionary(pa.int32(), pa.string())), ("epoch", pa.int32()), ("weight", pa.int64())]
_MEANS = pa.schema([*_KEYS, ("total", pa.int64())])
_ITEMS = pa.schema([*_KEYS, ("item", pa.int64()), ("spelling", pa.binary())])


def summary_schema(plan: Plan) -> pa.Schema:
    """Return the columns of a study's summaries."""
    return _ITEMS if plan.listing else _MEANS


def through(summaries: pa.Table, until: int) -> pa.Table:
    """Return the summaries of epochs up to `until`."""
    is_due = summaries["epoch"].to_numpy() <= until
    return summaries if is_due.all() else summaries.filter(is_due)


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
    lookalikes: int
    """Rows whose item is a usual spelling of missing."""


class Summarizer:
    """Interprets tables of events as a study says. A stream gives its allowed lateness, and keeps late rows."""

    def __init__(self, study: Study, lateness: timedelta | None = None) -> None:
        self._lateness = lateness
        self.study = study
        self._lexicon = Lexicon(study.statistic.dictionary)
        self._edges = np.array(study.epochs.edges)
        self._times = TimeReader(study.input.timezone or study.epochs.timezone, self._edges[0], self._edges[-1])

    def summarize(self, table: pa.Table, habits: Habits | None = None, closed: int = 0) -> Summary:
        """Sum up a table that has the study's columns. With no habits, it is taken to be of messages."""
        study, habits = self.study, habits or Habits(self.study.input, learns=False)
        column = {key: table[name].combine_chunks() for key, name in study.columns.items()}
        ids, users = to_users(column["user"], habits)
        is_items = study.statistic.kind == "frequency"
        texts, items = to_items(column["value"], study.input.missing) if is_items else ([], users)
        moments, weights, values = _all_or_ambiguous(
            lambda: self._moments(column, habits),
            lambda: to_numbers(column["weight"], habits) if "weight" in column else np.broadcast_to(1.0, len(table)),
            lambda: items if is_items else self._values(column["value"], habits),
        )
        usable, rejected = _triage(
            {
                "zero weight": weights == 0,
                "no usable user": users < 0,
                f"no usable {'round' if study.epochs.rounds else 'time'}": moments == NO_TIME,
                "no usable value": values < 0 if is_items else np.isnan(values),
                "no usable weight": ~((weights >= 1 / ONE) & (weights <= MOST_WEIGHT)),
            }
        )
        inside = usable & (moments >= self._edges[0]) & (moments < self._edges[-1])
        passed = np.zeros(0, np.int64)
        if self._lateness is not None:
            passed = self._passed(moments[usable] - self._lateness // timedelta(microseconds=1), users[usable], closed)
            if len(late := np.flatnonzero(inside & (moments < self._edges[closed]))):
                rejected["late"] = late
        keep = slice(None) if inside.all() else inside
        users, moments, values, weights = users[keep], moments[keep], values[keep], weights[keep]
        epochs = self._epochs_of(moments)
        clamped = 0 if is_items else study.statistic.clamped(values)
        lookalikes = self._lookalikes(texts, values) if is_items else 0
        kept = np.flatnonzero(epochs > closed) if closed else slice(None)
        summed, active = self._sum(ids, users[kept], epochs[kept], weights[kept], values[kept], texts)
        # A row that stands for several rounds reaches the last of them.
        ends = moments + np.ceil(weights) - 1 if study.epochs.rounds else moments
        span = (int(moments.min()), int(ends.max())) if len(moments) else None
        outside = int(np.count_nonzero(usable)) - len(moments)
        return Summary(summed, epochs, active, passed, span, rejected, outside, clamped, lookalikes)

    def _moments(self, column: dict[str, pa.Array], habits: Habits) -> Ints:
        if "time" in column:
            return self._times.read(column["time"], habits)
        rounds = to_numbers(column["round"], habits)
        return np.where((np.abs(rounds) < 2**53) & (rounds == np.floor(rounds)), rounds, NO_TIME).astype(np.int64)

    def _values(self, column: pa.Array, habits: Habits) -> Floats:
        values, given = to_numbers(column, habits), self.study.input
        if not given.missing:
            return values
        sentinels = to_numbers(pa.array(given.missing), Habits(given, learns=False))
        return np.where(np.isin(values, sentinels), np.nan, values)

    def _epochs_of(self, moments: Ints) -> Ints:
        if self.study.epochs.is_calendar:
            return self._edges.searchsorted(moments, side="right")
        return np.asarray((moments - self._edges[0]) // (self._edges[1] - self._edges[0]) + 1)

    def _passed(self, moments: Ints, users: Ints, closed: int) -> Ints:
        """Rows just past the study's end vouch for its last epoch. Those far past it are misdated."""
        near = (moments >= self._edges[closed]) & (moments < 2 * self._edges[-1] - self._edges[-2])
        return np.asarray(np.unique(self._epochs_of(moments[near]) << 32 | users[near]) >> 32)

    def _lookalikes(self, texts: list[str], items: Ints) -> int:
        if self.study.input.missing is not None:
            return 0
        suspects = [place for place, text in enumerate(texts) if text.lower() in USUAL_MISSING]
        listed = self.study.statistic.dictionary or ()
        return int(np.isin(items, [place for place in suspects if texts[place] not in listed]).sum()) if suspects else 0

    def _sum(
        self, ids: pa.Array, users: Ints, epochs: Ints, weights: Floats, values: Any, texts: list[str]
    ) -> tuple[pa.Table, Ints]:
        """Return the summaries, in the order of their buckets, and an epoch for each user active in it."""
        statistic, is_items = self.study.statistic, self.study.statistic.kind == "frequency"
        ids, ranks = in_bucket_order(ids)
        users = ranks[users]
        order, is_first = grouped(users, epochs, *[values] * is_items)
        starts = np.flatnonzero(is_first)
        firsts = order[starts]
        users, epochs = users[firsts], epochs[firsts]
        weight = (
            sums(to_fixed(weights), order, starts)
            if self.study.input.weight
            else np.diff(starts, append=len(order)) * ONE
        )
        columns = [pa.DictionaryArray.from_arrays(users, ids, safe=False), epochs.astype(np.int32), weight]
        if not is_items:
            totals = sums(to_fixed(weights * statistic.shares(values)), order, starts)
            return pa.table([*columns, totals], schema=_MEANS), epochs
        words, items = self._lexicon.words(texts), values[firsts]
        spellings = [
            words.spellings[key][: statistic.longest] if words.spellings else None for key in words.keys.tolist()
        ]
        columns += [words.keys[items], pa.array(spellings, pa.binary()).take(items)]
        return pa.table(columns, schema=_ITEMS), epochs[
            np.flatnonzero(np.diff(users, prepend=-1) | np.diff(epochs, prepend=-1))
        ]


def rejected_rows(chunk: Chunk, summary: Summary) -> Iterator[dict[str, Any]]:
    """Yield the reason and the cells (as text) of each rejected row."""
    for reason, rows in summary.rejected.items():
        chosen = chunk.table.take(rows)
        texts = pa.table({name: as_text(chosen[name].combine_chunks()) for name in chosen.column_names})
        yield from ({"reason": reason, "row": record} for record in texts.to_pylist())
    yield from ({"reason": MALFORMED, "row": text} for text in chunk.malformed)


def _all_or_ambiguous(*readings: Callable[[], Any]) -> list[Any]:
    """Read every column even if one is ambiguous, since another may show the habit that settles it."""
    columns, doubts = [], []
    for read in readings:
        try:
            columns.append(read())
        except Ambiguous as doubt:
            doubts.append(doubt)
    if doubts:
        raise doubts[0]
    return columns


def _triage(faults: dict[str, Flags]) -> tuple[Flags, dict[str, Ints]]:
    """Return which rows have no fault, and the others by their first."""
    usable, rejected = np.ones(len(faults["no usable user"]), bool), {}
    for reason, faulty in faults.items():
        if len(rows := np.flatnonzero(faulty & usable)):
            rejected[reason] = rows
            usable[rows] = False
    return usable, rejected
