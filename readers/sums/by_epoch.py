"""Numbers the epochs that some rows are in. A study with no end has too many to keep a place for each."""

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.user.grouping import SortedGroups

_MOST_PLACES = 1 << 17


def counted_epochs(epochs: Ints) -> tuple[Ints, Ints]:
    """Return the epochs that occur, in order, and how often each does."""
    if epochs.max(initial=0) >= _MOST_PLACES:
        present, counts = np.unique(epochs, return_counts=True)
        return present.astype(np.int64), counts
    counts = np.bincount(epochs)
    present = np.flatnonzero(counts)
    return present, counts[present]


def rows_by_epoch(epochs: Ints) -> dict[int, int]:
    """Return the same as a dictionary."""
    present, counts = counted_epochs(epochs)
    return dict(zip(present.tolist(), counts.tolist(), strict=True))


_SPARE = 4


def least_rows(epochs: Ints, hashes: Ints, bits: int, wanted: int) -> Ints:
    """Return some rows, among them all that have one of their epoch's `wanted` least distinct hashes of `bits` bits."""
    present, counts = counted_epochs(epochs)
    share = _SPARE * wanted / np.median(counts) if len(counts) else 1
    if share > 1 / _SPARE:
        return np.arange(len(epochs))
    is_low = hashes < int(share * 2**bits)
    low = np.flatnonzero(is_low)
    found, distinct = counted_epochs(SortedGroups.of(epochs[low], hashes[low]).keys[0])
    short = np.setdiff1d(present, found[distinct >= wanted])
    return np.flatnonzero(is_low | np.isin(epochs, short)) if len(short) else low
