"""Tables of summaries: fixed-point sums for each user and epoch, and for each item."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Flags, Floats, Ints, in_blocks
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import ONE, to_fixed
from ldpstream.protocol.user.grouping import SortedGroups, groups_of
from ldpstream.readers.buckets import in_bucket_order
from ldpstream.readers.event_ids import EVENT, are_counted, to_event_hashes
from ldpstream.readers.metric_values import RowValues
from ldpstream.readers.segment_values import LATEST, SEGMENT, last_sorted, latest_rows, segment_values
from ldpstream.schemas.study import Study

METRIC = "metric"
_KEYS = [("user", pa.dictionary(pa.int32(), pa.string())), ("epoch", pa.int32()), ("weight", pa.int64())]


@dataclass(frozen=True)
class Rows:
    """A table of events, read. The first three have an entry for each user, and the others for each row."""

    ids: pa.Array
    hashes: Ints
    metrics: Ints
    users: Ints
    epochs: Ints
    moments: Ints
    weights: Floats
    values: RowValues
    cells: dict[str, pa.Array]


def kept(keep: Flags, *columns: Any) -> list[Any]:
    """Return some rows of several columns, with no copy if that is all of them."""
    return list(columns) if keep.all() else [column[keep] for column in columns]


def summed_rows(study: Study, rows: Rows, keep: Flags) -> tuple[pa.Table, Ints]:
    """Return the summaries of some rows, in the order of their buckets, and each one's index into the ids."""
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
        "weight": groups.sums(to_fixed(weights)) if study.input.weight else groups.sizes() * ONE,
    }
    if values.shares is not None:
        totals = in_blocks(lambda weight, share: to_fixed(weight * share), weights, *kept(keep, values.shares))
        columns["total"] = groups.sums(totals)
    users = by_rank[groups.keys[0]]
    if items:
        chosen = groups.keys[2]
        columns |= {"item": values.keys[chosen], "spelling": pa.array(values.spellings, pa.binary()).take(chosen)}
    if study.metrics:
        columns[METRIC] = rows.metrics[users].astype(np.int8)
    if study.segments and isinstance(groups, SortedGroups):
        order = groups.order if keep.all() else np.flatnonzero(keep)[groups.order]
        columns |= _segments(study, rows, order, groups.starts)
    if study.input.event_id:
        columns[EVENT] = to_event_hashes(rows.cells[study.input.event_id], study.input.missing)[keep][groups.keys[-1]]
    return pa.table(columns), users


def _segments(study: Study, rows: Rows, order: Ints, starts: Ints) -> dict[str, Any]:
    latest, is_latest = latest_rows(rows.moments[order], starts)
    columns: dict[str, Any] = {LATEST: latest}
    for name, listed in sorted(study.segments.items()):
        texts, places = segment_values(rows.cells[name].take(order[is_latest]), None if listed == "any" else listed)
        columns[SEGMENT + name] = texts.take(last_sorted(texts, places, is_latest, starts))
    return columns


def summary_schema(plan: Plan) -> pa.Schema:
    """Return the columns that a metric's summaries have at least."""
    values = [("item", pa.int64()), ("spelling", pa.binary())] if plan.listing else [("total", pa.int64())]
    segments = [(SEGMENT + column.name, pa.string()) for column in plan.segments]
    return pa.schema([*_KEYS, *values, *[(LATEST, pa.int64())] * bool(segments), *segments])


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
