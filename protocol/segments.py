"""Segments: public facts about users, such as a version, by which an epoch's messages are also counted.

A user has one value in each segment column in each epoch. Segments are not protected. Counts go by a key, a hash of the
value, so that shards need not agree on a numbering.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ldpstream.protocol.arrays import Ints, no_ints, run_starts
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
class SegmentColumn:
    """A column by which each metric is broken down."""

    name: str
    values: tuple[str, ...] | None
    """Those that the study lists. None takes values as they come."""

    def value_of(self, cell: str) -> str:
        """Return the segment that a cell stands for. What is empty, or is not listed, is "other"."""
        value = segment_text(cell)
        return value if value and (self.values is None or value in self.values) else OTHER_SEGMENT


@dataclass(frozen=True)
class SegmentCounts:
    """How often each number came from each segment, sorted by the segments' keys and then by the numbers."""

    keys: Ints = field(default_factory=no_ints)
    values: Ints = field(default_factory=no_ints)
    times: Ints = field(default_factory=no_ints)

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
        return _added(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))

    def totals(self) -> tuple[Ints, Ints]:
        """Return the segments' keys, and how many numbers came from each."""
        starts = run_starts(self.keys)
        return self.keys[starts], np.add.reduceat(self.times, starts)

    def of_segment(self, key: int) -> tuple[Ints, Ints]:
        """Return the numbers that came from one segment, and how often each came."""
        own = slice(self.keys.searchsorted(key), self.keys.searchsorted(key, "right"))
        return self.values[own], self.times[own]

    def keeping_apart(self, keys: Sequence[int]) -> "SegmentCounts":
        """Return the counts with all segments but these taken together as "other"."""
        is_kept = np.isin(self.keys, keys)
        if is_kept.all():
            return self
        return _added(np.where(is_kept, self.keys, segment_key(OTHER_SEGMENT)), self.values, self.times)


def reserve_by_segment(keys: Ints, uncalled: Ints) -> SegmentCounts:
    """Return two sums for each segment: under 0 its active users, and under 1 their chances of not having been called.

    `uncalled` has each user's chance before its turn, as an integer.
    """
    return _added(np.tile(keys, 2), np.repeat([0, 1], len(keys)), np.append(np.ones_like(uncalled), uncalled))


def _added(keys: Ints, values: Ints, times: Ints) -> SegmentCounts:
    order = np.lexsort((values, keys))
    keys, values = keys[order], values[order]
    starts = run_starts(keys, values)
    return SegmentCounts(keys[starts], values[starts], np.add.reduceat(times[order], starts))


@dataclass(frozen=True)
class Breakdown:
    """One epoch's tally, by the values of one segment column."""

    strata: SegmentCounts = field(default_factory=SegmentCounts)
    """Of all the active users, so it also says how many each segment has."""
    votes: SegmentCounts = field(default_factory=SegmentCounts)
    answers: SegmentCounts = field(default_factory=SegmentCounts)
    names: dict[int, str] = field(default_factory=dict)
    """The values that may have enough users to be published, by key."""
    reserve: SegmentCounts = field(default_factory=SegmentCounts)
    """Only where there is a focus, which goes by it: see `reserve_by_segment`."""

    @classmethod
    def sum(cls, parts: Sequence["Breakdown"]) -> "Breakdown":
        """Add the breakdowns of disjoint users."""
        return cls(
            SegmentCounts.sum([part.strata for part in parts]),
            SegmentCounts.sum([part.votes for part in parts]),
            SegmentCounts.sum([part.answers for part in parts]),
            {key: name for part in parts for key, name in part.names.items()},
            SegmentCounts.sum([part.reserve for part in parts]),
        )

    def named(self, names: Mapping[int, str], shards: int) -> "Breakdown":
        """Return one shard's breakdown with its names. If a value has enough users, some shard has its share."""
        keys, users = self.strata.totals()
        return replace(self, names={key: names[key] for key in keys[users * shards >= FEWEST_USERS].tolist()})

    def published(self, column: SegmentColumn) -> "Breakdown":
        """Return all users' breakdown by the values that may be published, with the rest as "other", named last.

        Those are the values that the study lists, in its order; or else the largest that have enough users, sorted.
        """
        if column.values is None:
            keys, users = self.strata.totals()
            largest = np.argsort(-users, kind="stable")[: MOST_VALUES + 1]
            names = [self.names[key] for key in keys[largest[users[largest] >= FEWEST_USERS]].tolist()]
            values = sorted([name for name in names if name != OTHER_SEGMENT][:MOST_VALUES])
        else:
            values = [value for value in column.values if value != OTHER_SEGMENT]
        by_key = {segment_key(value): value for value in [*values, OTHER_SEGMENT]}
        strata, votes, answers, reserve = (
            part.keeping_apart(list(by_key)) for part in (self.strata, self.votes, self.answers, self.reserve)
        )
        return Breakdown(strata, votes, answers, by_key, reserve)
