"""Finds the rows with the least hashes in each epoch, which are all that a sample or a sketch needs to sort."""

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.user.grouping import SortedGroups
from ldpstream.readers.epoch_numbers import counted_epochs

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
