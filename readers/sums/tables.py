"""Tables of summaries: how rows are added up into one, and how several are combined.

| column | in a table with | holds |
| --- | --- | --- |
| `user`, `epoch`, `weight` | any study | the user, dictionary-encoded; the epoch; the fixed-point sum of weights |
| `total` | numbers | the fixed-point sum of weight × value, with values scaled to [0, 1] |
| `item`, `spelling` | items or bins | an item's key, and its text if that is to be discovered; a row for each |
| `metric` | users of any metric but the first | the number of the user's metric in the epoch; null stands for 0 |
| `latest`, `segment NAME` | [segments] | the time of the user's latest row, and its segments then |
| `event` | input.event_id | a hash of the event's id |

A weight of 0 is a turn with no value, under a private filter.

A user's segment in an epoch is that of its latest row; of rows at one time, the value that sorts last counts. With
input.event_id each row keeps a summary of its own until its epoch closes, and of those with one id the last counts.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Floats, Ints, in_blocks
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import OTHER_SEGMENT, SegmentColumn
from ldpstream.protocol.user.activity import ONE, to_fixed
from ldpstream.protocol.user.grouping import SortedGroups, groups_of
from ldpstream.readers.cells.id_hashes import hashes_of
from ldpstream.readers.cells.listed import listed_cells
from ldpstream.readers.cells.types import USUAL_MISSING, Conventions, as_text
from ldpstream.readers.sums.buckets import in_bucket_order
from ldpstream.readers.sums.metric_values import RowValues
from ldpstream.schemas.study import Study

METRIC, EVENT, LATEST = "metric", "event", "latest"
SEGMENT = "segment "
"""This comes before the name of a segment column."""
_NO_ID = 0
"""In the column `event`, a row that has no id, and so repeats nothing."""
_KEYS = [("user", pa.dictionary(pa.int32(), pa.string())), ("epoch", pa.int32()), ("weight", pa.int64())]


@dataclass(frozen=True)
class Rows:
    """A table of events with its cells read.

    `ids` and `hashes` have an entry for each distinct user. The others have one for each row, and `users` is its index
    into those two.
    """

    ids: pa.Array
    hashes: Ints
    metrics: Ints
    users: Ints
    epochs: Ints
    moments: Ints
    weights: Floats
    values: RowValues
    cells: dict[str, pa.Array]
    conventions: Conventions


def kept(keep: Flags, *columns: Any) -> list[Any]:
    """Return some rows of several columns, with no copy if that is all of them."""
    return list(columns) if keep.all() else [column[keep] for column in columns]


def summed_rows(study: Study, rows: Rows, keep: Flags) -> tuple[pa.Table, Ints]:
    """Add up the rows that `keep` marks. Return their summaries in bucket order, and each one's index into the ids."""
    values, (users, epochs, weights) = rows.values, kept(keep, rows.users, rows.epochs, rows.weights)
    items = [] if values.items is None else kept(keep, values.items)
    ids, by_rank, ranks = in_bucket_order(rows.ids, rows.hashes)
    keys = [ranks[users], epochs, *items]
    if study.input.event_id:
        keys.append(np.arange(len(users)))
    groups = SortedGroups.of(*keys) if study.segments else groups_of(*keys)
    columns: dict[str, Any] = {
        "user": pa.DictionaryArray.from_arrays(groups.keys[0].astype(np.int32), ids, safe=False),
        "epoch": groups.keys[1].astype(np.int32),
        "weight": groups.sizes() * ONE if (weights == 1).all() else groups.sums(to_fixed(weights)),
    }
    if values.shares is not None:
        totals = in_blocks(_fixed_totals, weights, *kept(keep, values.shares))
        columns["total"] = groups.sums(totals)
    users = by_rank[groups.keys[0]]
    if items:
        chosen = groups.keys[2]
        columns |= {"item": values.keys[chosen], "spelling": pa.array(values.spellings, pa.binary()).take(chosen)}
    if rows.metrics.any():
        columns[METRIC] = (groups.sums(*kept(keep, rows.metrics.astype(np.int64))) // groups.sizes()).astype(np.int8)
    if study.segments and isinstance(groups, SortedGroups):
        order = groups.order if keep.all() else np.flatnonzero(keep)[groups.order]
        columns |= _segments(study, rows, order, groups.starts)
    if study.input.event_id:
        columns[EVENT] = _event_hashes(rows.cells[study.input.event_id], study.input.missing)[keep][groups.keys[-1]]
    return pa.table(columns), users


def _fixed_totals(weights: Floats, shares: Floats) -> Ints:
    """Return weight × value. A row of weight 0 may have no value, which fmax turns from NaN into 0."""
    return to_fixed(np.fmax(weights * shares, 0))


def _segments(study: Study, rows: Rows, order: Ints, starts: Ints) -> dict[str, Any]:
    """Return the columns for segments, given the rows in the order of their groups, and where each group starts."""
    latest, is_latest = latest_rows(rows.moments[order], starts)
    columns: dict[str, Any] = {LATEST: latest}
    for name, listed in sorted(study.segments.items()):
        cells, column = (
            rows.cells[name].take(order[is_latest]),
            SegmentColumn(name, None if listed == "any" else listed),
        )
        texts, places = _segment_values(cells, column, study.by_value.get(name, ()), rows.conventions)
        columns[SEGMENT + name] = texts.take(last_sorted(texts, places, is_latest, starts))
    return columns


def summary_schema(plan: Plan) -> pa.Schema:
    """Return the columns that a metric's summaries have at least."""
    values = [("item", pa.int64()), ("spelling", pa.binary())] if plan.listing else [("total", pa.int64())]
    segments = [(SEGMENT + column.name, pa.string()) for column in plan.segments]
    return pa.schema([*_KEYS, *values, (LATEST, pa.int64()), *segments] if segments else [*_KEYS, *values])


def through(summaries: pa.Table, until: int) -> pa.Table:
    """Return the summaries of epochs up to `until`."""
    is_due = summaries["epoch"].to_numpy() <= until
    return summaries if is_due.all() else summaries.filter(is_due)


def combined(tables: Iterable[pa.Table]) -> pa.Table:
    """Return summaries with one row for each user and epoch (and item, segment and event id)."""
    plain = (table.set_column(0, "user", table["user"].cast(pa.string())) for table in tables)
    whole = pa.concat_tables(plain, promote_options="default")
    if EVENT in whole.column_names:
        whole = whole.filter(are_counted(whole, whole["user"].combine_chunks().dictionary_encode().indices.to_numpy()))
    joined = [pair for pair in (("weight", "sum"), ("total", "sum"), (LATEST, "max")) if pair[0] in whole.column_names]
    keys = [name for name in whole.column_names if name not in dict(joined)]
    summed = whole.group_by(keys, use_threads=False).aggregate(joined)
    summed = summed.rename_columns({f"{name}_{how}": name for name, how in joined})
    summed = summed.select(whole.column_names).combine_chunks()
    return summed.set_column(0, "user", summed["user"].combine_chunks().dictionary_encode())


def latest_rows(moments: Ints, starts: Ints) -> tuple[Ints, Flags]:
    """Return each group's last moment, and which rows have it. Rows are in the order of their groups."""
    latest = np.maximum.reduceat(moments, starts) if len(starts) else moments
    return latest, moments == np.repeat(latest, np.diff(starts, append=len(moments)))


def _segment_values(
    cells: pa.Array, column: SegmentColumn, by_value: tuple[str, ...], conventions: Conventions
) -> tuple[pa.Array, Ints]:
    """Return some values, and each cell's index into them. What is empty, or is not listed, is "other"."""
    texts, matches, places = listed_cells(cells, column.values or (), by_value, conventions)
    known = [column.value_of(match or text) for text, match in zip(texts, matches, strict=True)]
    return pa.array([*known, OTHER_SEGMENT], pa.string()), np.where(places < 0, len(known), places)


def last_sorted(values: pa.Array, places: Ints, is_latest: Flags, starts: Ints) -> Ints:
    """Return for each group the index into `values` of the value that sorts last among its latest rows.

    `places` has the index of each row that `is_latest` marks, and `starts` is where each group begins among all rows.
    """
    if len(places) == len(starts):
        return places
    order = pc.sort_indices(values).to_numpy().astype(np.int64)
    firsts: Ints = (np.cumsum(is_latest) - is_latest)[starts]
    return np.asarray(order[np.maximum.reduceat(np.argsort(order)[places], firsts)])


def _event_hashes(column: pa.Array, missing: Sequence[str] | None) -> Ints:
    """Return a hash of each row's event id, or _NO_ID if it is blank or a spelling of missing."""
    texts = pc.utf8_trim_whitespace(as_text(column).cast(pa.string()).fill_null(""))
    absent = pa.array(["", *USUAL_MISSING, *(text.lower() for text in missing or ())])
    return np.where(pc.is_in(pc.utf8_lower(texts), absent).to_numpy(False), _NO_ID, hashes_of(texts))


def are_counted(summaries: pa.Table, users: Ints) -> Flags:
    """Return which summaries no later one repeats, given a number for each one's user."""
    events, epochs = summaries[EVENT].fill_null(_NO_ID).to_numpy(), summaries["epoch"].to_numpy()
    order = np.lexsort((events, epochs, users))
    is_repeated = (np.diff(users[order]) == 0) & (np.diff(epochs[order]) == 0) & (np.diff(events[order]) == 0)
    counted = np.ones(len(order), bool)
    counted[order[:-1][is_repeated]] = False
    counted[events == _NO_ID] = True
    return counted
