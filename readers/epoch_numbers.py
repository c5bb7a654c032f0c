"""Numbers the epochs that some rows are in. A study with no end has too many to keep a place for each."""

import numpy as np

from ldpstream.protocol.arrays import Ints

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
