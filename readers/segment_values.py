"""A user's segment in an epoch is that of its latest row. Of rows at one time, the value that sorts last counts."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.parts.metrics import SegmentColumn
from ldpstream.protocol.segments import OTHER_SEGMENT
from ldpstream.readers.cells.types import as_text, distinct

LATEST = "latest"
SEGMENT = "segment "
"""In a table of summaries, this comes before the name of a segment column."""


def latest_rows(moments: Ints, starts: Ints) -> tuple[Ints, Flags]:
    """Return each group's last moment, and which rows have it. Rows are in the order of their groups."""
    latest = np.maximum.reduceat(moments, starts) if len(starts) else moments
    return latest, moments == np.repeat(latest, np.diff(starts, append=len(moments)))


def segment_values(cells: pa.Array, listed: tuple[str, ...] | None) -> tuple[pa.Array, Ints]:
    """Return some values, and each cell's index into them. What is empty, or is not listed, is "other"."""
    texts, places = distinct(cells)
    column = SegmentColumn("", listed)
    known = [column.value_of(text or "") for text in as_text(texts).to_pylist()]
    return pa.array([*known, OTHER_SEGMENT], pa.string()), np.where(places < 0, len(known), places)


def last_sorted(values: pa.Array, places: Ints, is_latest: Flags, starts: Ints) -> Ints:
    """Return each group's index into `values`, given those of its latest rows."""
    if len(places) == len(starts):
        return places
    order = pc.sort_indices(values).to_numpy().astype(np.int64)
    firsts: Ints = (np.cumsum(is_latest) - is_latest)[starts]
    return np.asarray(order[np.maximum.reduceat(np.argsort(order)[places], firsts)])
