"""Turns a table of events into summaries, and counts what became of each row.

A row is *dated* if it has a user and a time within the study. It is *usable* if it has a user, a time, a value and a
weight, and it *counts* if it is both and meets `where`. Rows that count are added up. But which epochs close is public,
so all that decides it is made from the dated rows, whatever their values and weights.

Under a private filter, who is active must not depend on values either. There a dated row that does not count is kept
with a weight of 0, and a row with no value is left out like one that does not meet `where`, and is not rejected.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Ints, NarrowInts, in_blocks
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.editions import dealt_metrics, edition_number
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE
from ldpstream.readers import counters
from ldpstream.readers.cells.id_hashes import hashes_of
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.times import NO_TIME, TimeReader, joined
from ldpstream.readers.cells.types import Ambiguous, Conventions, as_text, is_text, whole
from ldpstream.readers.cells.user_ids import PLACEHOLDER, UserColumn, to_users
from ldpstream.readers.columns import Chunk, is_lacking
from ldpstream.readers.sums.by_epoch import rows_by_epoch
from ldpstream.readers.sums.cell_counts import CellCounter, CellCounts, key_of
from ldpstream.readers.sums.event_sample import EventSample
from ldpstream.readers.sums.metric_values import MetricReader, RowValues, gathered
from ldpstream.readers.sums.tables import Rows, kept, summed_rows
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.study import Study

_STRAYS = 0.1
"""A table's rows in an epoch are taken for those of wrong clocks if they are under this share of its fullest
epoch's."""


@dataclass(frozen=True)
class Summary:
    """The summaries of one table of events, with the counts and the sketches of its rows."""

    table: pa.Table
    """Fixed-point sums by user and epoch (and item), for the epochs that are open."""
    usable_rows: dict[int, int]
    """The rows that make their users active, in each epoch."""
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
    cells: CellCounts
    """What kinds of cell the dated rows have, in the epochs that are open."""
    counters: Counter[str]
    """What else the operator is told of, under the names in `counters.py`."""


class Summarizer:
    """Summarizes tables of events as a study says. A stream gives its allowed `lateness`, and rejects late rows."""

    def __init__(self, study: Study, lateness: timedelta | None = None) -> None:
        self.study, self._lateness = study, lateness
        self._metrics, self._columns, self._fingerprint = study.all_metrics, study.columns, study.fingerprint
        self._readers = [MetricReader(metric, study) for metric in self._metrics]
        self._has_fill = np.array([metric.fill is not None for metric in self._metrics])
        self._is_private = np.array([metric.private_filter for metric in self._metrics])
        self._listed_columns = study.listed_values.keys() - {study.input.user}
        self._editions = study.editions if study.amendments else ()
        self._first_deal = Deal.first(list(study.questions[0].shares.values()))
        self._edges = study.epochs.edges
        self._calendar = np.array(self._edges) if study.epochs.is_calendar else None
        self._times = TimeReader(study.input.timezone or study.epochs.timezone, self._edges[0], self._edges[-1])

    def summarize(self, table: pa.Table, conventions: Conventions | None = None, closed: int = 0) -> Summary:
        """Summarize a table that has the study's columns, in the epochs after `closed`.

        `conventions` are those of its file. With none, the table is taken to be of messages.
        """
        study, conventions = self.study, conventions or Conventions(self.study.input, learns=False)
        cells = {name: whole(table[name]) for name in self._columns.values()}
        for name in self._listed_columns:  # several steps need their distinct cells, which are thus found once
            cells[name] = cells[name].dictionary_encode() if is_text(cells[name].type) else cells[name]
        who = to_users(cells[study.input.user], conventions)
        users, hashes, weight = who.places, hashes_of(who.ids), study.input.weight
        read_moments = cache(partial(self._moments, cells, conventions, who))
        moments, weights, (row_metrics, is_of_metric, values) = _all_or_ambiguous(
            read_moments,
            lambda: to_numbers(cells[weight], conventions) if weight else np.broadcast_to(1.0, len(table)),
            lambda: self._values(cells, self._row_metrics(hashes, users, read_moments), conventions),
        )

        is_valueless = values.is_absent.copy()
        is_valueless[values.is_absent] = ~self._has_fill[row_metrics[values.is_absent]]
        is_private = self._is_private[row_metrics] if self._is_private.any() else np.zeros(len(table), bool)
        faults = {
            counters.ZERO_WEIGHT: weights == 0,
            counters.PLACEHOLDER_USER: users == PLACEHOLDER,
            counters.NO_USER: users < 0,
            counters.NO_ROUND if study.epochs.rounds else counters.NO_MOMENT: moments == NO_TIME,
            counters.NO_VALUE: is_valueless & ~is_private,
            counters.NO_WEIGHT: ~((weights >= 1 / ONE) & (weights <= MOST_WEIGHT)),
        }
        usable, rejected = _by_first_fault(faults)
        is_dated = (users >= 0) & (moments >= self._edges[0]) & (moments < self._edges[-1])
        is_open, outside = is_dated & (moments >= self._edges[closed]), np.flatnonzero(usable & ~is_dated)
        if self._lateness is not None and len(late := np.flatnonzero(usable & is_dated & ~is_open)):
            rejected[counters.LATE] = late

        is_wanted = ~is_valueless if values.is_wanted is None else ~is_valueless & values.is_wanted
        counts = usable & is_dated & is_wanted
        is_turn = counts | (is_dated & is_private)
        left_out = {counters.NOT_WANTED: usable & is_dated & ~counts, counters.TURN_ONLY: is_turn & ~counts}
        flagged = {name: each & counts for name, each in {counters.FILLED: values.is_absent, **values.flagged}.items()}
        counted = Counter({name: _count(flags) for name, flags in (left_out | flagged).items()})
        flagged |= {counters.ROWS: counts, counters.NO_VALUE: is_valueless & is_dated}
        counted.update(self._by_metric(flagged, is_of_metric))

        epochs = self._epochs_of(moments if is_dated.all() else np.where(is_dated, moments, self._edges[0]))
        cell_counter = CellCounter(study, epochs, is_open)
        cell_counter.add_columns(table, cells, conventions)
        self._count_values(cell_counter, values, is_of_metric)
        if counted[counters.TURN_ONLY]:
            weights = np.where(counts, weights, 0)
        rows = Rows(who.ids, hashes, row_metrics, users, epochs, moments, weights, values, cells, conventions)
        summed, summed_users = summed_rows(study, rows, is_turn & is_open)
        # Turnout is of every dated row. The summaries stand for those that they hold, being far fewer.
        unused = np.flatnonzero(is_open & ~is_turn)
        seen_in, seen = _appended(summed["epoch"].to_numpy(), epochs[unused]), _appended(summed_users, users[unused])
        valueless = unused[is_valueless[unused]]
        dated, dated_users, dated_moments = kept(is_dated, epochs, users, moments)
        dated_rows = rows_by_epoch(dated)
        self._require_columns(table, dated_rows, closed)
        return Summary(
            table=summed,
            usable_rows=dated_rows if np.array_equal(is_turn, is_dated) else rows_by_epoch(epochs[is_turn]),
            dated_rows=dated_rows,
            turnout=Turnout.of(seen_in, hashes[seen]),
            passed=self._passed(moments, users, hashes, closed),
            span=(int(dated_moments.min()), int(dated_moments.max())) if len(dated) else None,
            events=EventSample.of(dated, hashes[dated_users], dated_moments, closed),
            valueless=pa.table({"user": who.ids.take(users[valueless]), "epoch": epochs[valueless].astype(np.int32)}),
            rejected=rejected,
            outside=len(outside),
            first_outside=int(moments[outside[0]]) if len(outside) else None,
            cells=cell_counter.counts,
            counters=who.counters + counted,
        )

    def _row_metrics(self, hashes: Ints, users: Ints, moments: Callable[[], Ints]) -> NarrowInts:
        """Return the metric that each row's user has in that row's epoch. Places −1 and −2 of `users` name nobody."""
        hashes = np.append(hashes, [0, 0])
        if not self._editions:
            return self._first_deal.metrics_of(hashes, self._fingerprint).astype(np.int8)[users]
        epochs = self._epochs_of(np.clip(moments(), self._edges[0], self._edges[-1] - 1))
        return dealt_metrics(self._editions, hashes[users], epochs, self._fingerprint).astype(np.int8)

    def _require_columns(self, table: pa.Table, dated_rows: dict[int, int], closed: int) -> None:
        """Refuse a table that lacks a column which an open epoch reads, unless its rows there are strays."""
        if not (lacking := {each.name for each in table.schema if is_lacking(each)}):
            return
        fewest = max(dated_rows.values(), default=0) * _STRAYS
        epochs = [epoch for epoch, rows in dated_rows.items() if epoch > closed and rows > fewest]
        for epoch in {edition_number(self._editions, each): each for each in reversed(epochs)}.values():
            for key, name in self.study.as_of(epoch).columns.items():
                if name in lacking:
                    raise InputError(
                        f"There is no column {name!r}, which the study reads in epoch {epoch} ({key}). Export it, or "
                        "amend the study so that it is not read then."
                    )

    def _values(
        self, cells: dict[str, pa.Array], row_metrics: NarrowInts, conventions: Conventions
    ) -> tuple[NarrowInts, list[Flags], RowValues]:
        """Read each row's value from the column of its metric. Return the metrics, each one's rows, and the values."""
        is_of_metric = [row_metrics == metric.number for metric in self._metrics]
        pairs = zip(self._readers, is_of_metric, strict=True)
        parts = _all_or_ambiguous(*(partial(reader.read, cells, is_own, conventions) for reader, is_own in pairs))
        return row_metrics, is_of_metric, gathered(list(zip(is_of_metric, parts, strict=True)))

    def _by_metric(self, flagged: dict[str, Flags], is_of_metric: list[Flags]) -> dict[str, int]:
        """Count some kinds of row for each metric. Among all rows, those of one that is misread could be too few."""
        return {
            counters.of_metric(name, metric.name): _count(flags & is_own)
            for name, flags in flagged.items()
            for metric, is_own in zip(self._metrics, is_of_metric, strict=True)
        }

    def _count_values(self, counter: CellCounter, values: RowValues, is_of_metric: list[Flags]) -> None:
        """Count, in each epoch, each metric's rows that meet its `where`, and those of them with each kind of value."""
        flagged = {name: flags & ~values.is_absent for name, flags in values.flagged.items()}
        kinds = {
            name: flags for name, flags in (flagged | {counters.NO_VALUE: values.is_absent}).items() if flags.any()
        }
        for metric, is_own in zip(self._metrics, is_of_metric, strict=True):
            is_read = is_own if values.is_wanted is None else is_own & values.is_wanted
            counter.add(key_of(counters.ROWS, metric.name), is_read)
            for name, flags in kinds.items():
                counter.add(key_of(name, metric.name), flags & is_read)

    def _moments(self, cells: dict[str, pa.Array], conventions: Conventions, who: UserColumn) -> Ints:
        """Return each row's time in Unix microseconds, or its round; or NO_TIME."""
        if "time" in self._columns:
            return self._times.read(joined([cells[name] for name in self.study.input.time_columns]), conventions, who)
        rounds = to_numbers(cells[self._columns["round"]], conventions)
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
    yield from ({"reason": counters.MALFORMED, "row": each.text} for each in chunk.malformed)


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
    usable, rejected = np.ones(len(faults[counters.NO_USER]), bool), {}
    for reason, faulty in faults.items():
        if len(rows := np.flatnonzero(faulty & usable)):
            rejected[reason] = rows
            usable[rows] = False
    return usable, rejected
