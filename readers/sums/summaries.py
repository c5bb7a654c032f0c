"""Turns a table of events into summaries, and counts what became of each row.

A row is *dated* if it has a user and a time within the study. It is *usable* if it has a user, a time, a value and a
weight, and it *counts* if it is both and meets `where`. Rows that count are added up. But which epochs close is public,
so all that decides it is made from the dated rows, whatever their values and weights.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Ints, in_blocks
from ldpstream.protocol.parts.metrics import metrics_of
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE
from ldpstream.readers import counters
from ldpstream.readers.cells.id_hashes import hashes_of
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.times import NO_TIME, TimeReader
from ldpstream.readers.cells.types import Ambiguous, Conventions, as_text, whole
from ldpstream.readers.cells.user_ids import PLACEHOLDER, UserColumn, to_users
from ldpstream.readers.columns import Chunk
from ldpstream.readers.counters import (
    LATE,
    MALFORMED,
    NO_MOMENT,
    NO_ROUND,
    NO_USER,
    NO_VALUE,
    NO_WEIGHT,
    PLACEHOLDER_USER,
)
from ldpstream.readers.sums.by_epoch import rows_by_epoch
from ldpstream.readers.sums.event_sample import EventSample
from ldpstream.readers.sums.metric_values import MetricReader, RowValues, gathered
from ldpstream.readers.sums.tables import Rows, kept, summed_rows
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.study import Study


@dataclass(frozen=True)
class Summary:
    """The summaries of one table of events, with the counts and the sketches of its rows."""

    table: pa.Table
    """Fixed-point sums by user and epoch (and item), for the epochs that are open."""
    usable_rows: dict[int, int]
    """The rows that count, in each epoch."""
    dated_rows: dict[int, int]
    """The dated rows, in each epoch."""
    turnout: Turnout
    """The users of those rows, in the epochs that are open."""
    passed: Turnout
    """In a stream, the same with the allowed lateness taken off each row's time."""
    span: tuple[int, int] | None
    """The first and last moment of those rows, in Unix microseconds or in rounds."""
    events: EventSample
    """A sample of their users and times, in the epochs that are open."""
    valueless: pa.Table
    """The `user` and `epoch` of those that were rejected for their value."""
    rejected: dict[str, Ints]
    """For each reason, the numbers of the rows that were rejected for it."""
    outside: int
    """How many usable rows are outside the study."""
    first_outside: int | None
    """The moment of the first row that is outside the study."""
    counters: Counter[str]
    """What else the operator is told of, under the names in `counters.py`."""


class Summarizer:
    """Summarizes tables of events as a study says. A stream gives its allowed `lateness`, and rejects late rows."""

    def __init__(self, study: Study, lateness: timedelta | None = None) -> None:
        self._lateness = lateness
        self.study = study
        self._readers, self._fingerprint = (
            [MetricReader(each, study.input) for each in study.all_metrics],
            study.fingerprint,
        )
        self._has_fill = np.array([metric.fill is not None for metric in study.all_metrics])
        self._edges = study.epochs.edges
        self._calendar = np.array(self._edges) if study.epochs.is_calendar else None
        self._times = TimeReader(study.input.timezone or study.epochs.timezone, self._edges[0], self._edges[-1])

    def summarize(self, table: pa.Table, conventions: Conventions | None = None, closed: int = 0) -> Summary:
        """Summarize a table that has the study's columns, in the epochs after `closed`.

        `conventions` are those of its file. With none, the table is taken to be of messages.
        """
        study, conventions = self.study, conventions or Conventions(self.study.input, learns=False)
        cells = {name: whole(table[name]) for name in study.columns.values()}
        column = {key: cells[name] for key, name in study.columns.items()}
        who = to_users(column["user"], conventions)
        users, hashes = who.places, hashes_of(who.ids)
        metrics = metrics_of(hashes, study.shares, self._fingerprint) if study.metrics else np.zeros(len(hashes), int)
        row_metrics = np.append(metrics, [-1, -1]).astype(np.int8)[users] if study.metrics else None
        moments, weights, values = _all_or_ambiguous(
            lambda: self._moments(column, conventions, who),
            lambda: (
                to_numbers(column["weight"], conventions) if "weight" in column else np.broadcast_to(1.0, len(table))
            ),
            lambda: self._values(cells, row_metrics, conventions),
        )
        is_valueless = values.is_absent & ~self._has_fill[0 if row_metrics is None else row_metrics]
        usable, rejected = _by_first_fault(
            {
                counters.ZERO_WEIGHT: weights == 0,
                PLACEHOLDER_USER: users == PLACEHOLDER,
                NO_USER: users < 0,
                NO_ROUND if study.epochs.rounds else NO_MOMENT: moments == NO_TIME,
                NO_VALUE: is_valueless,
                NO_WEIGHT: ~((weights >= 1 / ONE) & (weights <= MOST_WEIGHT)),
            }
        )
        is_dated = (users >= 0) & (moments >= self._edges[0]) & (moments < self._edges[-1])
        is_open, outside = is_dated & (moments >= self._edges[closed]), np.flatnonzero(usable & ~is_dated)
        if self._lateness is not None and len(late := np.flatnonzero(usable & is_dated & ~is_open)):
            rejected[LATE] = late
        counts = usable & is_dated
        noted = Counter({counters.NOT_WANTED: 0 if values.is_wanted is None else _count(counts & ~values.is_wanted)})
        counts = counts if values.is_wanted is None else counts & values.is_wanted
        noted[counters.FILLED] = _count(values.is_absent & counts)
        noted.update({name: _count(flags & counts) for name, flags in values.noted.items()})
        if row_metrics is not None:
            noted.update(self._by_metric(row_metrics, counts, is_valueless & is_dated, values))

        epochs = self._epochs_of(moments if is_dated.all() else np.where(is_dated, moments, self._edges[0]))
        rows = Rows(who.ids, hashes, metrics, users, epochs, moments, weights, values, cells)
        summed, firsts = summed_rows(study, rows, counts & is_open)
        unused = np.flatnonzero(is_open & ~counts)
        valueless = unused[is_valueless[unused]]
        dated, dated_users, dated_moments = kept(is_dated, epochs, users, moments)
        dated_rows = rows_by_epoch(dated)
        return Summary(
            table=summed,
            usable_rows=dated_rows if np.array_equal(counts, is_dated) else rows_by_epoch(epochs[counts]),
            dated_rows=dated_rows,
            turnout=Turnout.of(
                _appended(summed["epoch"].to_numpy(), epochs[unused]), hashes[_appended(firsts, users[unused])]
            ),
            passed=self._passed(moments, users, hashes, closed),
            span=(int(dated_moments.min()), int(dated_moments.max())) if len(dated) else None,
            events=EventSample.of(dated, hashes[dated_users], dated_moments, closed),
            valueless=pa.table({"user": who.ids.take(users[valueless]), "epoch": epochs[valueless].astype(np.int32)}),
            rejected=rejected,
            outside=len(outside),
            first_outside=int(moments[outside[0]]) if len(outside) else None,
            counters=who.counters + noted,
        )

    def _values(self, cells: dict[str, pa.Array], row_metrics: Any, conventions: Conventions) -> RowValues:
        if row_metrics is None:
            return self._readers[0].read(cells, conventions)

        def read(number: int) -> tuple[Ints, RowValues]:
            rows, reader = np.flatnonzero(row_metrics == number), self._readers[number]
            return rows, reader.read({name: cells[name].take(rows) for name in reader.columns}, conventions)

        return gathered(_all_or_ambiguous(*(partial(read, n) for n in range(len(self._readers)))), len(row_metrics))

    def _by_metric(self, row_metrics: Any, counts: Flags, is_valueless: Flags, values: RowValues) -> dict[str, int]:
        """Count for each metric what would show that it is misread. Among all rows, its own could be too few."""
        names, doubts = self.study.metric_names, {counters.FILLED: values.is_absent} | values.noted
        kinds = {counters.ROWS: counts, NO_VALUE: is_valueless} | {name: each & counts for name, each in doubts.items()}
        return {
            counters.of_metric(kind, name): int(rows)
            for kind, flags in kinds.items()
            for name, rows in zip(names, np.bincount(row_metrics[flags], minlength=len(names)), strict=True)
        }

    def _moments(self, column: dict[str, pa.Array], conventions: Conventions, who: UserColumn) -> Ints:
        """Return each row's time in Unix microseconds, or its round; or NO_TIME."""
        if "time" in column:
            return self._times.read(column["time"], conventions, who)
        rounds = to_numbers(column["round"], conventions)
        return np.where((np.abs(rounds) < 2**53) & (rounds == np.floor(rounds)), rounds, NO_TIME).astype(np.int64)

    def _epochs_of(self, moments: Ints) -> Ints:
        """Return the epoch of each moment, from 1."""
        if self._calendar is not None:
            return self._calendar.searchsorted(moments, side="right")
        first, length = self._edges[0], self._edges[1] - self._edges[0]
        return in_blocks(lambda own: (own - first) // length + 1, moments)

    def _passed(self, moments: Ints, users: Ints, hashes: Ints, closed: int) -> Turnout:
        """Return the users who show that a stream has passed each open epoch, by a row at least `lateness` into it.

        Rows up to one epoch past the study's end still show it for the last epoch. Those further out are misdated.
        """
        if self._lateness is None:
            return Turnout()
        lateness, end = self._lateness // timedelta(microseconds=1), 2 * self._edges[-1] - self._edges[-2]
        near = (users >= 0) & (moments >= self._edges[closed] + lateness) & (moments < end + lateness)
        return Turnout.of(self._epochs_of(moments[near] - lateness), hashes[users[near]])


def _appended(first: Ints, more: Ints) -> Ints:
    """Return two arrays as one, with no copy if the second is empty."""
    return np.append(first, more) if len(more) else first


def _count(flags: Flags) -> int:
    return int(np.count_nonzero(flags))


def rejected_rows(chunk: Chunk, summary: Summary) -> Iterator[dict[str, Any]]:
    """Yield the reason and the cells (as text) of each rejected row."""
    for reason, rows in summary.rejected.items():
        chosen = chunk.table.take(rows)
        texts = pa.table({name: as_text(chosen[name].combine_chunks()) for name in chosen.column_names})
        yield from ({"reason": reason, "row": record} for record in texts.to_pylist())
    yield from ({"reason": MALFORMED, "row": each.text} for each in chunk.malformed)


def _all_or_ambiguous(*readings: Callable[[], Any]) -> list[Any]:
    """Return what each function reads. On `Ambiguous`, run the rest first: they may learn what settles it."""
    columns, errors = [], []
    for read in readings:
        try:
            columns.append(read())
        except Ambiguous as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return columns


def _by_first_fault(faults: dict[str, Flags]) -> tuple[Flags, dict[str, Ints]]:
    """Return which rows have no fault, and the numbers of the others under the first fault that each has."""
    usable, rejected = np.ones(len(faults[NO_USER]), bool), {}
    for reason, faulty in faults.items():
        if len(rows := np.flatnonzero(faulty & usable)):
            rejected[reason] = rows
            usable[rows] = False
    return usable, rejected
