"""What users and the center say to each other. All of it may be published."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ldpstream.protocol.arrays import Ints


@dataclass(frozen=True)
class Bulletin:
    """The center's announcement. An epoch has one before its vote and one after."""

    epoch: int
    updates: int = 0
    """How many updates there have been."""
    last_update: int = 0
    """The epoch of the latest (the paper's f(t)), or 0."""

    @property
    def is_update(self) -> bool:
        """Whether this very epoch is an update."""
        return self.last_update == self.epoch

    def with_update(self) -> "Bulletin":
        """Return the bulletin that declares this epoch an update."""
        return Bulletin(self.epoch, self.updates + 1, self.epoch)


@dataclass(frozen=True)
class Reports:
    """Randomized messages of one epoch and kind, with the row number of each sender."""

    epoch: int
    kind: Literal["vote", "estimate"]
    users: Ints
    values: Ints


def _none() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Counts:
    """How often each randomized value was sent, for the values that were, in rising order."""

    values: Ints = field(default_factory=_none)
    times: Ints = field(default_factory=_none)

    @classmethod
    def of(cls, reports: Reports) -> "Counts":
        """Count reports."""
        if reports.values.max(initial=0) > 8 * len(reports.values):
            return cls(*np.unique(reports.values, return_counts=True))
        times = np.bincount(reports.values)
        values = np.flatnonzero(times > 0)
        return cls(values, times[values])

    @classmethod
    def of_dense(cls, times: Sequence[int]) -> "Counts":
        """Return the counts of the values 0, 1 and so on."""
        return cls(np.arange(len(times)), np.array(times, np.int64))

    @classmethod
    def sum(cls, parts: Sequence["Counts"]) -> "Counts":
        """Add counts together."""
        parts = [part for part in parts if len(part.values)]
        if len(parts) < 2:
            return parts[0] if parts else cls()
        values, places = np.unique(np.concatenate([part.values for part in parts]), return_inverse=True)
        times = np.bincount(places, np.concatenate([part.times for part in parts]))
        return cls(values, times.astype(np.int64))

    @property
    def total(self) -> int:
        """The number of reports."""
        return int(self.times.sum())

    @property
    def ones(self) -> int:
        """Of votes, how many were 1. A poll's answer rides in the next bit."""
        return int(self.times @ (self.values & 1))

    def dense(self, size: int) -> Ints:
        """Return the counts of the values 0 to size − 1."""
        times = np.zeros(size, np.int64)
        times[self.values] = self.times
        return times

    def __getitem__(self, value: int) -> int:
        return int(self.times[self.values == value].sum())


@dataclass(frozen=True)
class Tally:
    """All that the center learns in an epoch. Tallies of disjoint users add, in any order."""

    epoch: int = 0
    active: int = 0
    """How many users took part, which the guarantee does not hide."""
    votes: Counts = field(default_factory=Counts)
    estimates: Counts = field(default_factory=Counts)

    @classmethod
    def sum(cls, parts: Sequence["Tally"]) -> "Tally":
        """Add the tallies of one epoch."""
        return cls(
            max((part.epoch for part in parts), default=0),
            sum(part.active for part in parts),
            Counts.sum([part.votes for part in parts]),
            Counts.sum([part.estimates for part in parts]),
        )
