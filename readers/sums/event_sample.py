"""A sample of who had an event when, by which two inputs that hold the same events are told. It has no values.

An epoch keeps the least hashes of its (user, time) pairs, and how many rows each has. So the sample does not depend on
a file's format or order, nor on how it is cut into chunks.
"""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints, in_blocks, run_starts
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.readers.sums.by_epoch import counted_epochs, least_rows

_KEPT = 256
_KEY_BITS = 46
_EPOCHS_AT_ONCE = 1 << 62 - _KEY_BITS
_DAY = 86_400 * 10**6
_ENTRY = np.dtype([("key", "<i8"), ("rows", "<u4")])
TIME_OF_DAY = 0xFF
"""The bits of a key that depend on the time of day alone."""
_HASH_BITS = (1 << _KEY_BITS) - 1 - TIME_OF_DAY

Entries = NDArray[Any]
"""Rising keys, each with its number of rows."""


@dataclass(frozen=True)
class EventSample:
    """Some of the rows that have a user and a time, in each open epoch."""

    sketches: dict[int, str] = field(default_factory=dict)
    """The base64 of an epoch's entries."""

    @classmethod
    def of(cls, epochs: Ints, id_hashes: Ints, moments: Ints, closed: int) -> "EventSample":
        """Return the sample of some rows, given the 64-bit hash of each one's user."""
        hashes = in_blocks(lambda user, moment: mix(user + moment) & _HASH_BITS, id_hashes, moments)
        rows = least_rows(epochs, hashes, _KEY_BITS, _KEPT)
        return cls._of_keys(epochs[rows], hashes[rows] | moments[rows] % _DAY % 251, closed)

    @classmethod
    def _of_keys(cls, epochs: Ints, keys: Ints, closed: int) -> "EventSample":
        present = counted_epochs(epochs)[0]
        if len(present) and present[-1] - present[0] >= _EPOCHS_AT_ONCE:
            blocks = (epochs - present[0]) // _EPOCHS_AT_ONCE
            parts = (blocks == block for block in np.unique(blocks))
            return cls.total(cls._of_keys(epochs[part], keys[part], closed) for part in parts)
        first = int(present[0]) if len(present) else 0
        keys |= epochs.astype(np.int64) - first << _KEY_BITS
        keys.sort()
        firsts = run_starts(keys)
        keys, rows = keys[firsts], np.diff(firsts, append=len(keys))
        starts, ends = keys.searchsorted([present - first << _KEY_BITS, present - first + 1 << _KEY_BITS])
        spans = zip(present.tolist(), map(slice, starts, ends), strict=True)
        return cls({epoch: _packed(keys[span], rows[span]) for epoch, span in spans if epoch > closed})

    @classmethod
    def total(cls, parts: Iterable["EventSample"]) -> "EventSample":
        """Return the sample of all the rows of several."""
        sketches: dict[int, str] = {}
        for part in parts:
            for epoch, sketch in part.sketches.items():
                known = sketches.get(epoch)
                sketches[epoch] = _packed(*summed([_unpacked(known), _unpacked(sketch)])) if known else sketch
        return cls(dict(sorted(sketches.items())))

    def after(self, epoch: int) -> "EventSample":
        """Return the sample of the epochs after one."""
        return EventSample({later: sketch for later, sketch in self.sketches.items() if later > epoch})

    def entries(self, epoch: int) -> Entries:
        """Return an epoch's entries."""
        return _unpacked(self.sketches.get(epoch, ""))

    def covers(self, other: "EventSample") -> bool:
        """Return whether this may hold every user and time of the other."""
        pairs = (comparable([self.entries(epoch), other.entries(epoch)]) for epoch in other.sketches)
        return all(np.isin(theirs["key"], ours["key"]).all() for ours, theirs in pairs)


def comparable(samples: list[Entries]) -> list[Entries]:
    """Cut one epoch's samples to the keys that each would have kept."""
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
