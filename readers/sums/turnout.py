"""Counts each epoch's users, however their rows are cut into chunks, files and batches.

Where those cuts fall depends on the size of values, so a sum over the pieces would too. Instead an epoch keeps the
least hashes of its users' ids (a k-minimum-values sketch), which depend only on who was there.
"""

import base64
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, in_blocks, run_starts
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.readers.sums.by_epoch import counted_epochs, least_rows

_KEPT = 512
"""Counts below this are exact, and larger ones have a standard error of 4.4%."""
_HASHES = 2**32


@dataclass(frozen=True)
class Turnout:
    """The users who have rows in each epoch, whether or not their values are usable."""

    sketches: dict[int, str] = field(default_factory=dict)
    """The base64 of an epoch's least hashes, as rising little-endian 32-bit integers."""

    @classmethod
    def of(cls, epochs: Ints, id_hashes: Ints) -> "Turnout":
        """Return the turnout of some rows, given the 64-bit hash of each one's user."""
        hashes = in_blocks(lambda own: own >> 32 & _HASHES - 1, id_hashes)
        rows = least_rows(epochs, hashes, 32, _KEPT)
        epochs = epochs[rows].astype(np.int64)
        pairs = epochs << 32 | hashes[rows]
        pairs.sort()
        pairs = pairs[run_starts(pairs)]
        present = counted_epochs(epochs)[0]
        starts, ends = pairs.searchsorted([present << 32, present + 1 << 32])
        return cls({int(e): _packed(pairs[start:end]) for e, start, end in zip(present, starts, ends, strict=True)})

    @classmethod
    def of_counts(cls, counts: Mapping[int, int], origin: str) -> "Turnout":
        """Return a turnout of made-up users, who differ from those of any other origin."""
        hashes = mix(np.arange(max(counts.values(), default=0)) + (zlib.crc32(origin.encode()) << 31))
        return cls.union(cls.of(np.full(count, epoch), hashes[:count]) for epoch, count in counts.items())

    @classmethod
    def union(cls, parts: Iterable["Turnout"]) -> "Turnout":
        """Return the users who are in any of several turnouts."""
        by_epoch: dict[int, list[str]] = {}
        for part in parts:
            for epoch, sketch in part.sketches.items():
                by_epoch.setdefault(epoch, []).append(sketch)
        return cls({epoch: _joined(sketches) for epoch, sketches in sorted(by_epoch.items())})

    def after(self, epoch: int) -> "Turnout":
        """Return the turnout of the epochs after one."""
        return Turnout({later: sketch for later, sketch in self.sketches.items() if later > epoch})

    @property
    def counts(self) -> dict[int, int]:
        """About how many users each epoch has."""
        return {epoch: _count(_unpacked(sketch)) for epoch, sketch in self.sketches.items()}

    @property
    def users(self) -> int:
        """About how many users the epochs have among them."""
        return _count(_unpacked(_joined(list(self.sketches.values())))) if self.sketches else 0


def _joined(sketches: list[str]) -> str:
    return sketches[0] if len(sketches) == 1 else _packed(np.unique(np.concatenate(list(map(_unpacked, sketches)))))


def _count(hashes: NDArray[Any]) -> int:
    return len(hashes) if len(hashes) < _KEPT else max(_KEPT, (_KEPT - 1) * _HASHES // int(hashes[-1]))


def _packed(rising: NDArray[Any]) -> str:
    return base64.b64encode(rising[:_KEPT].astype("<u4").tobytes()).decode()


def _unpacked(sketch: str) -> NDArray[Any]:
    return np.frombuffer(base64.b64decode(sketch), "<u4")
