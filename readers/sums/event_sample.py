"""A sample of who had an event when, by which `checks/overlap.py` finds inputs that hold the same events.

Each (user, time) pair has a key of 46 bits, and an epoch keeps its 256 least keys with the number of rows of each. So
two inputs sample the same pairs, whatever their format and order, and however they were cut into chunks. The high 38
bits of a key are a hash of the pair. The low 8 depend on the time of day alone, which shows whether times are mere
dates. No value enters the sample.
"""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, in_blocks, run_starts
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.readers.sums.by_epoch import EpochSketches, counted_epochs, rows_with_least_hashes

_KEPT = 256
_KEY_BITS = 46
_EPOCHS_AT_ONCE = 1 << 62 - _KEY_BITS
"""So many epochs' numbers fit above a key in one integer, which lets one sort order them all."""
_DAY = 86_400 * 10**6
_TIMES_OF_DAY = 251
"""The greatest prime that fits in those 8 bits: modulo it, whole hours and minutes stay apart."""
_ENTRY = np.dtype([("key", "<i8"), ("rows", "<u4")])
TIME_OF_DAY = 0xFF
"""The bits of a key that depend on the time of day alone."""
_HASH_BITS = (1 << _KEY_BITS) - 1 - TIME_OF_DAY

Entries = NDArray[Any]
"""Rising keys, each with its number of rows."""


@dataclass(frozen=True)
class EventSample(EpochSketches):
    """Some of the rows that have a user and a time, in each open epoch. A sketch is an epoch's `Entries`."""

    @classmethod
    def of(cls, epochs: Ints, id_hashes: Ints, moments: Ints, closed: int) -> "EventSample":
        """Return the sample of some rows in the epochs after `closed`, given the 64-bit hash of each one's user."""
        hashes = in_blocks(lambda user, moment: mix(user + moment) & _HASH_BITS, id_hashes, moments)
        rows = rows_with_least_hashes(epochs, hashes, _KEY_BITS, _KEPT)
        return cls._of_keys(epochs[rows], hashes[rows] | moments[rows] % _DAY % _TIMES_OF_DAY, closed)

    @classmethod
    def _of_keys(cls, epochs: Ints, keys: Ints, closed: int) -> "EventSample":
        """Count the rows of each key in each epoch, and keep the least keys. `keys` is overwritten."""
        present = counted_epochs(epochs)[0]
        if len(present) and present[-1] - present[0] >= _EPOCHS_AT_ONCE:
            blocks = (epochs - present[0]) // _EPOCHS_AT_ONCE
            parts = (blocks == block for block in np.unique(blocks))
            return cls.union(cls._of_keys(epochs[part], keys[part], closed) for part in parts)
        first = int(present[0]) if len(present) else 0
        keys |= epochs.astype(np.int64) - first << _KEY_BITS
        keys.sort()
        firsts = run_starts(keys)
        keys, rows = keys[firsts], np.diff(firsts, append=len(keys))
        starts, ends = keys.searchsorted([present - first << _KEY_BITS, present - first + 1 << _KEY_BITS])
        spans = zip(present.tolist(), map(slice, starts, ends), strict=True)
        return cls({epoch: _packed(keys[span], rows[span]) for epoch, span in spans if epoch > closed})

    @staticmethod
    def _merged(sketches: list[str]) -> str:
        return _packed(*summed(list(map(_unpacked, sketches))))

    def entries(self, epoch: int) -> Entries:
        """Return an epoch's entries."""
        return _unpacked(self.sketches.get(epoch, ""))

    def covers(self, other: "EventSample") -> bool:
        """Return whether this may hold every user and time of the other."""
        pairs = (comparable([self.entries(epoch), other.entries(epoch)]) for epoch in other.sketches)
        return all(np.isin(theirs["key"], ours["key"]).all() for ours, theirs in pairs)


def comparable(samples: list[Entries]) -> list[Entries]:
    """Cut several samples of one epoch at the least key where any is full. Below it, each has all keys of its input."""
    limit = min((entries["key"][-1] for entries in samples if len(entries) == _KEPT), default=np.inf)
    return [entries[entries["key"] <= limit] for entries in samples]


def summed(samples: list[Entries]) -> tuple[Ints, Ints]:
    """Return the keys of some samples, and each one's rows in all of them."""
    entries = np.concatenate(samples)
    keys, places = np.unique(entries["key"], return_inverse=True)
    return keys, np.bincount(places, entries["rows"]).astype(np.int64)


def _unpacked(sketch: str) -> Entries:
    return np.frombuffer(base64.b64decode(sketch), _ENTRY)


def _packed(keys: Ints, rows: Ints) -> str:
    entries = np.empty(min(len(keys), _KEPT), _ENTRY)
    entries["key"], entries["rows"] = keys[:_KEPT] & (1 << _KEY_BITS) - 1, rows[:_KEPT]
    return base64.b64encode(entries.tobytes()).decode()
