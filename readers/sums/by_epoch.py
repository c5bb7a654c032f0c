"""Counts rows by epoch, and keeps for each epoch a sketch of its least hashes.

The k least hashes of a set are a random sample of it that depends on the set alone, and the sample of a union follows
from the samples of its parts. `Turnout` and `EventSample` are both sketches of this kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.user.grouping import SortedGroups

_MOST_PLACES = 1 << 17
"""Epochs below this are counted in an array with a place for each. A study with no end may have far higher ones."""
_SPARE = 4
"""How many times more rows are kept than a sketch needs, since some have the same hash."""


@dataclass(frozen=True)
class EpochSketches(ABC):
    """A sketch for each epoch, in base64, as state.json holds it."""

    sketches: dict[int, str] = field(default_factory=dict)

    @classmethod
    def union(cls, parts: Iterable[Self]) -> Self:
        """Return the sketches of all the rows that several were made from."""
        by_epoch: dict[int, list[str]] = {}
        for part in parts:
            for epoch, sketch in part.sketches.items():
                by_epoch.setdefault(epoch, []).append(sketch)
        return cls({epoch: own[0] if len(own) == 1 else cls._merged(own) for epoch, own in sorted(by_epoch.items())})

    @staticmethod
    @abstractmethod
    def _merged(sketches: list[str]) -> str:
        """Return one sketch in the place of several."""

    def after(self, epoch: int) -> Self:
        """Return the sketches of the epochs after one."""
        return type(self)({later: sketch for later, sketch in self.sketches.items() if later > epoch})


def counted_epochs(epochs: Ints) -> tuple[Ints, Ints]:
    """Return the epochs that occur, in order, and how often each does."""
    if epochs.max(initial=0) >= _MOST_PLACES:
        present, counts = np.unique(epochs, return_counts=True)
        return present.astype(np.int64), counts
    counts = np.bincount(epochs)
    present = np.flatnonzero(counts)
    return present, counts[present]


def rows_by_epoch(epochs: Ints) -> dict[int, int]:
    """Return the number of rows in each epoch that has any, given each row's epoch."""
    present, counts = counted_epochs(epochs)
    return dict(zip(present.tolist(), counts.tolist(), strict=True))


def rows_with_least_hashes(epochs: Ints, hashes: Ints, bits: int, wanted: int) -> Ints:
    """Return some rows, among them all that have one of their epoch's `wanted` least distinct hashes of `bits` bits.

    This spares a sketch from sorting every row. Rows are kept below a limit that leaves a typical epoch a few times
    `wanted`. An epoch that turns out to have too few distinct hashes below it keeps all its rows.
    """
    present, counts = counted_epochs(epochs)
    share = _SPARE * wanted / np.median(counts) if len(counts) else 1
    if share > 1 / _SPARE:
        return np.arange(len(epochs))
    is_low = hashes < int(share * 2**bits)
    low = np.flatnonzero(is_low)
    found, distinct = counted_epochs(SortedGroups.of(epochs[low], hashes[low]).keys[0])
    short = np.setdiff1d(present, found[distinct >= wanted])
    return np.flatnonzero(is_low | np.isin(epochs, short)) if len(short) else low
