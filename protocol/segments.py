"""Segments: public facts about users, such as a version, by which an epoch's messages are also counted."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.items import normalized

OTHER_SEGMENT = "other"
LONGEST_SEGMENT = 64
"""In characters. A longer value is cut."""
FEWEST_USERS = 50
"""A value that the study does not list is published only in an epoch in which this many of a metric's users have it."""
MOST_VALUES = 24
"""Of one column, in one epoch. The rest are counted as "other"."""


def segment_text(cell: str) -> str:
    """Return a cell as a segment's value: normalized, short, and on one line."""
    if len(cell) <= LONGEST_SEGMENT and cell.isascii() and cell.isprintable():
        return cell.strip()
    return "".join(each if each.isprintable() else " " for each in normalized(cell)[:LONGEST_SEGMENT]).strip()


def segment_key(value: str) -> int:
    """Return 62 bits of the SHA-256 of a value's UTF-8."""
    return int.from_bytes(hashlib.sha256(value.encode()).digest()[:8], "little") >> 2


@dataclass(frozen=True)
class SegmentCounts:
    """How often each number came from each segment, in the order of the segments' keys and then of the numbers."""

    keys: Ints
    values: Ints
    times: Ints

    @classmethod
    def of(cls, keys: Ints, values: Ints, times: Ints | None = None) -> "SegmentCounts":
        """Count pairs, each of which came once or so many times."""
        order = np.lexsort((values, keys))
        keys, values = keys[order], values[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1) | np.diff(values, prepend=-1))
        each = np.ones(len(keys), np.int64) if times is None else times[order]
        return cls(keys[starts], values[starts], np.add.reduceat(each, starts) if len(starts) else each)

    @classmethod
    def sum(cls, parts: Sequence["SegmentCounts"]) -> "SegmentCounts":
        """Add counts together."""
        return cls.of(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "values", "times"))
        )

    def totals(self) -> tuple[Ints, Ints]:
        """Return the segments, and how many numbers came from each."""
        starts = np.flatnonzero(np.diff(self.keys, prepend=-1))
        return self.keys[starts], np.add.reduceat(self.times, starts) if len(starts) else self.times

    def pooled(self, chosen: Flags) -> tuple[Ints, Ints]:
        """Return the numbers in some entries, and how often each came."""
        added = SegmentCounts.of(np.zeros(np.count_nonzero(chosen), np.int64), self.values[chosen], self.times[chosen])
        return added.values, added.times


@dataclass(frozen=True)
class Breakdown:
    """One epoch's tally, by the values of one column."""

    strata: SegmentCounts
    """Of all the active users."""
    votes: SegmentCounts
    estimates: SegmentCounts
    names: dict[int, str] = field(default_factory=dict)
    """The values that may have enough users to be published, by key."""

    @classmethod
    def sum(cls, parts: Sequence["Breakdown"]) -> "Breakdown":
        """Add the breakdowns of disjoint users."""
        return cls(
            SegmentCounts.sum([part.strata for part in parts]),
            SegmentCounts.sum([part.votes for part in parts]),
            SegmentCounts.sum([part.estimates for part in parts]),
            {key: name for part in parts for key, name in part.names.items()},
        )

    def named(self, names: Mapping[int, str], shards: int) -> "Breakdown":
        """Return one shard's breakdown with its names. If a value has enough users, some shard has its share."""
        keys, users = self.strata.totals()
        return replace(self, names={key: names[key] for key in keys[users * shards >= FEWEST_USERS].tolist()})
