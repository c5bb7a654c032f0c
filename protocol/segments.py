"""Segments: public facts about users, such as a version, by which an epoch's messages are also counted."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ldpstream.protocol.arrays import Ints, run_starts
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
    def of(cls, keys: Ints, values: Ints) -> "SegmentCounts":
        """Count pairs. Each is packed into one integer, which sorts several times faster than two columns."""
        segments, size = np.sort(keys), values.max(initial=0) + 1
        segments = segments[run_starts(segments)]
        pairs, times = np.unique(segments.searchsorted(keys) * size + values, return_counts=True)
        return cls(segments[pairs // size], pairs % size, times)

    @classmethod
    def sum(cls, parts: Sequence["SegmentCounts"]) -> "SegmentCounts":
        """Add counts together."""
        if len(parts) == 1:
            return parts[0]
        return _added(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "values", "times"))
        )

    def totals(self) -> tuple[Ints, Ints]:
        """Return the segments, and how many numbers came from each."""
        starts = run_starts(self.keys)
        return self.keys[starts], np.add.reduceat(self.times, starts)

    def of_segment(self, key: int) -> tuple[Ints, Ints]:
        """Return the numbers that came from one segment, and how often each came."""
        own = slice(self.keys.searchsorted(key), self.keys.searchsorted(key, "right"))
        return self.values[own], self.times[own]

    def of_others(self, keys: Sequence[int]) -> tuple[Ints, Ints]:
        """Return the same for all but some segments, taken together."""
        chosen = np.isin(self.keys, keys, invert=True)
        pooled = _added(np.zeros_like(self.keys[chosen]), self.values[chosen], self.times[chosen])
        return pooled.values, pooled.times


def _added(keys: Ints, values: Ints, times: Ints) -> SegmentCounts:
    order = np.lexsort((values, keys))
    keys, values = keys[order], values[order]
    starts = run_starts(keys, values)
    return SegmentCounts(keys[starts], values[starts], np.add.reduceat(times[order], starts))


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
