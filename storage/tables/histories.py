"""From a shard's summaries to its users' activity."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.items import Items
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import History
from ldpstream.protocol.user.grouping import SortedGroups
from ldpstream.readers.cells.types import distinct
from ldpstream.readers.sums.tables import LATEST, SEGMENT, last_sorted, latest_rows


def history_of(summaries: pa.Table, users: Ints, plan: Plan) -> tuple[History, dict[int, str]]:
    """Return the history, given each summary's user, and the name of each of its segments' keys."""
    epochs = summaries["epoch"].to_numpy()
    values = _items(summaries) if plan.listing else summaries["total"].to_numpy()
    history = History.of(epochs, users, summaries["weight"].to_numpy(), values)
    if not plan.segments:
        return history, {}
    groups = SortedGroups.of(epochs, users)
    order, starts, columns, names = groups.order, groups.starts, [], dict[int, str]()
    is_latest = latest_rows(summaries[LATEST].to_numpy()[order], starts)[1]
    for column in plan.segments:
        texts, places = distinct(summaries[SEGMENT + column.name].combine_chunks().take(order[is_latest]))
        keys = [segment_key(text) for text in texts.to_pylist()]
        columns.append(np.array(keys, np.int64)[last_sorted(texts, places, is_latest, starts)])
        names |= dict(zip(keys, texts.to_pylist(), strict=True))
    return replace(history, activity=replace(history.activity, segments=np.column_stack(columns))), names


def _items(summaries: pa.Table) -> Items:
    spellings = None
    if summaries["spelling"].null_count < len(summaries):
        encoded = summaries["spelling"].combine_chunks().dictionary_encode()
        spellings = np.array(encoded.dictionary.to_pylist(), object)[encoded.indices.to_numpy()]
    return Items(summaries["item"].to_numpy(), spellings)
