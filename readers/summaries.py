"""Turns rows of events into summaries: fixed-point sums for each user and epoch."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.items import OTHER, ItemEncoder
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import MOST_WEIGHT, ONE, to_fixed
from ldpstream.protocol.user.grouping import grouped, sums
from ldpstream.readers import remarks
from ldpstream.readers.buckets import hashes_of, in_bucket_order
from ldpstream.readers.cells.items import to_items
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.times import NO_TIME, TimeReader
from ldpstream.readers.cells.types import USUAL_MISSING, Ambiguous, Conventions, as_text
from ldpstream.readers.cells.user_ids import PLACEHOLDER, UserColumn, to_users
from ldpstream.readers.columns import Chunk
from ldpstream.readers.event_ids import EVENT, are_counted, to_event_hashes
from ldpstream.readers.event_sample import EventSample
from ldpstream.readers.turnout import Turnout
from ldpstream.schemas.study import Study

MALFORMED, NO_VALUE, PLACEHOLDER_USER = "malformed line", "no usable value", "no usable user (a placeholder)"
LATE = "late"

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


def combined(tables: Iterable[pa.Table]) -> pa.Table:
    """Return summaries with one row for each user and epoch (and item, and event id)."""
    plain = (table.set_column(0, "user", table["user"].cast(pa.string())) for table in tables)
    whole = pa.concat_tables(plain, promote_options="default")
    if EVENT in whole.column_names:
        whole = whole.filter(are_counted(whole, whole["user"].combine_chunks().dictionary_encode().indices.to_numpy()))
    added = [name for name in ("weight", "total") if name in whole.column_names]
    keys = [name for name in whole.column_names if name not in added]
    summed = whole.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in added])
    summed = summed.rename_columns({f"{name}_sum": name for name in added}).select(whole.column_names).combine_chunks()
    return summed.set_column(0, "user", summed["user"].combine_chunks().dictionary_encode())


@dataclass(frozen=True)
class Summary:
    """What a table of events came to."""

    table: pa.Table
    """Fixed-point sums by user and epoch (and item), for the epochs that are open."""
    epochs: Ints
    """The epoch of each usable row within the study."""
    dated: Ints
    """The epoch of each row within the study that has a user and a time, whatever its value and its weight.

    This and the next three decide which epochs close, so they depend on nothing else.
    """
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
    """For each reason, the rows that it applies to."""
    outside: int
    clamped: int
    lookalikes: int
    """Rows whose item is a usual spelling of missing."""
    remarks: Counter[str]


class Summarizer:
    """Interprets tables of events as a study says. A stream gives its allowed lateness, and keeps late rows."""

    def __init__(self, study: Study, lateness: timedelta | None = None) -> None:
        self._lateness = lateness
        self.study = study
        self._encoder = ItemEncoder(study.statistic.dictionary)
        self._edges = study.epochs.edges
        self._calendar = np.array(self._edges) if study.epochs.is_calendar else None
        self._times = TimeReader(study.input.timezone or study.epochs.timezone, self._edges[0], self._edges[-1])

    def summarize(self, table: pa.Table, conventions: Conventions | None = None, closed: int = 0) -> Summary:
        """Sum up a table that has the study's columns. With no conventions, it is taken to be of messages."""
        study, conventions = self.study, conventions or Conventions(self.study.input, learns=False)
        column = {key: table[name].combine_chunks() for key, name in study.columns.items()}
        who = to_users(column["user"], conventions)
        is_items = study.statistic.kind == "frequency"
        texts, items = to_items(column["value"], study.input.missing) if is_items else ([], who.places)
        moments, weights, values = _all_or_ambiguous(
            lambda: self._moments(column, conventions, who),
            lambda: (
                to_numbers(column["weight"], conventions) if "weight" in column else np.broadcast_to(1.0, len(table))
            ),
            lambda: items if is_items else self._values(column["value"], conventions),
        )
        users, is_absent, fill = who.places, values < 0 if is_items else np.isnan(values), study.input.fill
        if fill is not None:
            values = np.where(is_absent, len(texts) if is_items else float(fill), values)
            texts = [*texts, str(fill)]
        usable, rejected = _triage(
            {
                "zero weight": weights == 0,
                PLACEHOLDER_USER: users == PLACEHOLDER,
                "no usable user": users < 0,
                f"no usable {'round' if study.epochs.rounds else 'time'}": moments == NO_TIME,
                NO_VALUE: is_absent & (fill is None),
                "no usable weight": ~((weights >= 1 / ONE) & (weights <= MOST_WEIGHT)),
            }
        )
        hashes, outside = hashes_of(who.ids), int(np.count_nonzero(usable))
        is_dated = (users >= 0) & (moments >= self._edges[0]) & (moments < self._edges[-1])
        passed = self._passed(moments, users, hashes, closed)
        if self._lateness is not None and len(
            late := np.flatnonzero(usable & is_dated & (moments < self._edges[closed]))
        ):
            rejected[LATE] = late

        users, moments, values, weights, usable, is_absent = _rows(
            is_dated, users, moments, values, weights, usable, is_absent
        )
        dated = self._epochs_of(moments)
        unused = np.flatnonzero(~usable & (dated > closed))
        valueless = unused[is_absent[unused]] if fill is None else unused[:0]
        event_ids = [to_event_hashes(column["event_id"], study.input.missing)[is_dated]] if study.input.event_id else []
        epochs, *counted = _rows(usable, dated, users, weights, values, *event_ids)
        summed, firsts = self._sum(who.ids, hashes, texts, *_rows(epochs > closed, epochs, *counted))
        values = counted[2]
        noted = {remarks.FILLED: int(np.count_nonzero(is_absent & usable))}
        if study.statistic.dictionary:
            noted[remarks.UNLISTED] = int(np.count_nonzero((self._encoder.encode(texts).keys == OTHER)[values]))
        return Summary(
            table=summed,
            epochs=epochs,
            dated=dated,
            turnout=Turnout.of(np.append(summed["epoch"], dated[unused]), hashes[np.append(firsts, users[unused])]),
            passed=passed,
            span=(int(moments.min()), int(moments.max())) if len(moments) else None,
            events=EventSample.of(dated, hashes[users], moments, closed),
            valueless=pa.table({"user": who.ids.take(users[valueless]), "epoch": dated[valueless].astype(np.int32)}),
            rejected=rejected,
            outside=outside - len(epochs),
            clamped=0 if is_items else study.statistic.clamped(values),
            lookalikes=self._lookalikes(texts, values) if is_items else 0,
            remarks=who.remarks + Counter(noted),
        )

    def _moments(self, column: dict[str, pa.Array], conventions: Conventions, who: UserColumn) -> Ints:
        if "time" in column:
            return self._times.read(column["time"], conventions, who)
        rounds = to_numbers(column["round"], conventions)
        return np.where((np.abs(rounds) < 2**53) & (rounds == np.floor(rounds)), rounds, NO_TIME).astype(np.int64)

    def _values(self, column: pa.Array, conventions: Conventions) -> Floats:
        values, given = to_numbers(column, conventions), self.study.input
        if not given.missing:
            return values
        sentinels = to_numbers(pa.array(given.missing), Conventions(given, learns=False))
        return np.where(np.isin(values, sentinels), np.nan, values)

    def _epochs_of(self, moments: Ints) -> Ints:
        if self._calendar is not None:
            return self._calendar.searchsorted(moments, side="right")
        return np.asarray((moments - self._edges[0]) // (self._edges[1] - self._edges[0]) + 1)

    def _passed(self, moments: Ints, users: Ints, hashes: Ints, closed: int) -> Turnout:
        """Rows just past the study's end vouch for its last epoch. Those far past it are misdated."""
        if self._lateness is None:
            return Turnout()
        lateness, end = self._lateness // timedelta(microseconds=1), 2 * self._edges[-1] - self._edges[-2]
        near = (users >= 0) & (moments >= self._edges[closed] + lateness) & (moments < end + lateness)
        return Turnout.of(self._epochs_of(moments[near] - lateness), hashes[users[near]])

    def _lookalikes(self, texts: list[str], items: Ints) -> int:
        if self.study.input.missing is not None:
            return 0
        suspects = [place for place, text in enumerate(texts) if text.lower() in USUAL_MISSING]
        listed = {self.study.input.fill, *(self.study.statistic.dictionary or ())} if suspects else ()
        return int(np.isin(items, [place for place in suspects if texts[place] not in listed]).sum()) if suspects else 0

    def _sum(
        self,
        ids: pa.Array,
        hashes: Ints,
        texts: list[str],
        epochs: Ints,
        users: Ints,
        weights: Floats,
        values: Any,
        events: Ints | None = None,
    ) -> tuple[pa.Table, Ints]:
        """Return the summaries, in the order of their buckets, and each one's index into `ids`."""
        statistic, is_items = self.study.statistic, self.study.statistic.kind == "frequency"
        ids, ranks = in_bucket_order(ids, hashes)
        order, is_first = grouped(ranks[users], epochs, *[values] * is_items)
        starts = np.flatnonzero(is_first)
        if events is not None:
            order, starts = np.argsort(ranks[users], kind="stable"), np.arange(len(users))
        firsts = order[starts]
        users, epochs = users[firsts], epochs[firsts]
        weight = (
            sums(to_fixed(weights), order, starts)
            if self.study.input.weight
            else np.diff(starts, append=len(order)) * ONE
        )
        columns = [pa.DictionaryArray.from_arrays(ranks[users], ids, safe=False), epochs.astype(np.int32), weight]
        if not is_items:
            columns.append(sums(to_fixed(weights * statistic.shares(values)), order, starts))
        else:
            columns += self._item_columns(texts, values[firsts])
        table = pa.table(columns, schema=_ITEMS if is_items else _MEANS)
        return table if events is None else table.append_column(EVENT, pa.array(events[firsts])), users

    def _item_columns(self, texts: list[str], items: Ints) -> list[Any]:
        encoded, longest = self._encoder.encode(texts), self.study.statistic.longest
        spellings = [None] * len(texts) if encoded.spellings is None else [s[:longest] for s in encoded.spellings]
        return [encoded.keys[items], pa.array(spellings, pa.binary()).take(items)]


def rejected_rows(chunk: Chunk, summary: Summary) -> Iterator[dict[str, Any]]:
    """Yield the reason and the cells (as text) of each rejected row."""
    for reason, rows in summary.rejected.items():
        chosen = chunk.table.take(rows)
        texts = pa.table({name: as_text(chosen[name].combine_chunks()) for name in chosen.column_names})
        yield from ({"reason": reason, "row": record} for record in texts.to_pylist())
    yield from ({"reason": MALFORMED, "row": each.text} for each in chunk.malformed)


def _rows(keep: Flags, *columns: Any) -> list[Any]:
    """Return some rows of several columns, with no copy if that is all of them."""
    return list(columns) if keep.all() else [column[keep] for column in columns]


def _all_or_ambiguous(*readings: Callable[[], Any]) -> list[Any]:
    """Read every column even if one is ambiguous, since another may show the convention that settles it."""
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
