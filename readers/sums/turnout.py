"""Counts each epoch's distinct users, however their rows are cut into chunks, files and batches.

The count decides which epochs close, which is public, so it may depend only on who was there. A sum over the pieces
would not do: where the cuts fall depends on the size of values. Instead an epoch keeps the k least 32-bit hashes of
its users' ids (a k-minimum-values sketch). If the greatest of them is h, there are about (k − 1) × 2³² / h users.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, in_blocks, run_starts
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.readers.sums.by_epoch import EpochSketches, counted_epochs, rows_with_least_hashes

_KEPT = 512
"""The sketch's k. Counts below this are exact, and larger ones have a standard error of 4.4%."""
_HASHES = 2**32


@dataclass(frozen=True)
class Turnout(EpochSketches):
    """The users who have rows in each epoch, whether or not their values are usable.

    A sketch is an epoch's least hashes, as rising little-endian 32-bit integers.
    """

    @classmethod
    def of(cls, epochs: Ints, id_hashes: Ints) -> "Turnout":
        """Return the turnout of some rows, given the 64-bit hash of each one's user."""
        hashes = in_blocks(lambda own: own >> 32 & _HASHES - 1, id_hashes)
        rows = rows_with_least_hashes(epochs, hashes, 32, _KEPT)
        epochs = epochs[rows].astype(np.int64)
        pairs = epochs << 32 | hashes[rows]
        pairs.sort()
        pairs = pairs[run_starts(pairs)]
        present = counted_epochs(epochs)[0]
        starts, ends = pairs.searchsorted([present << 32, present + 1 << 32])
        return cls({int(e): _packed(pairs[start:end]) for e, start, end in zip(present, starts, ends, strict=True)})

    @classmethod
    def of_counts(cls, counts: Mapping[int, int], origin: str) -> "Turnout":
        """Return a turnout of made-up users, for old state that has only counts. Each origin's users are different."""
        hashes = mix(np.arange(max(counts.values(), default=0)) + (zlib.crc32(origin.encode()) << 31))
        return cls.union(cls.of(np.full(count, epoch), hashes[:count]) for epoch, count in counts.items())

    @staticmethod
    def _merged(sketches: list[str]) -> str:
        hashes = np.sort(np.concatenate(list(map(_unpacked, sketches))))
        return _packed(hashes[run_starts(hashes)])

    @property
    def counts(self) -> dict[int, int]:
        """About how many users each epoch has."""
        return {epoch: _count(_unpacked(sketch)) for epoch, sketch in self.sketches.items()}

    @property
    def users(self) -> int:
        """About how many users the epochs have among them."""
        return _count(_unpacked(self._merged(list(self.sketches.values())))) if self.sketches else 0

    def returning(self, epoch: int, earlier: Sequence[int]) -> tuple[int, int]:
        """Return how many of a sample of an epoch's users are in any of some other epochs, and the sample's size.

        The sample is of the hashes that are low enough for every one of those sketches to have kept them.
        """
        own, *others = (_unpacked(self.sketches[each]) for each in (epoch, *earlier))
        limit = min((int(hashes[-1]) for hashes in others if len(hashes) == _KEPT), default=_HASHES - 1)
        sample, seen = own[own <= limit], np.sort(np.concatenate(others))
        return int((seen.searchsorted(sample, "right") > seen.searchsorted(sample)).sum()), len(sample)


def _count(hashes: NDArray[Any]) -> int:
    return len(hashes) if len(hashes) < _KEPT else max(_KEPT, (_KEPT - 1) * _HASHES // int(hashes[-1]))


def _packed(rising: NDArray[Any]) -> str:
    return base64.b64encode(rising[:_KEPT].astype("<u4").tobytes()).decode()


def _unpacked(sketch: str) -> NDArray[Any]:
    return np.frombuffer(base64.b64decode(sketch), "<u4")
