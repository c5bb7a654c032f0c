"""What users and the center say to each other. All of it may be published."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.segments import Breakdown

STRATA = 256
"""From a reserve, an estimate message is its value times this, plus the stratum of its chance of being called."""
TURN_CLASSES = 32
"""A user's k-th active epoch is in class ⌊log2 k⌋."""
RESERVE_UNITS = 2**24


@dataclass(frozen=True)
class Schedule:
    """The chances with which users are called from the reserve. Each is that of a user who has not been called."""

    next_review: int
    """The epoch in which it is revised, unless an update comes first."""
    usual_gap: float = 1.0
    """Epochs from one of a user's turns to the next."""
    pace: float = 1.0
    """At 1, a user's chance is spread evenly over the turns that it has left."""
    burst: float = 0.0
    """Added to the pace, before the epoch `burst_end`."""
    burst_end: int = 0
    attrition: tuple[float, ...] = ()
    """A chance that is added in each turn class, because its users may not come back."""
    voters_since: int = 0
    """The epoch in which the present voters were recruited, or 0 if there are none."""
    voter_hazard: float = 0.0
    voter_turns: int = 1
    """Only users who have had this many turns are recruited."""


@dataclass(frozen=True)
class Bulletin:
    """The center's announcement. An epoch has one before its vote and one after."""

    epoch: int
    updates: int = 0
    """How many updates there have been."""
    last_update: int = 0
    """The epoch of the latest (the paper's f(t)), or 0."""
    schedule: Schedule | None = None
    """Where there is a reserve, from the first update on."""

    @property
    def anchored_at(self) -> int:
        """The epoch that the present voters compare their values with, or 0."""
        return self.schedule.voters_since if self.schedule else self.last_update

    @property
    def is_update(self) -> bool:
        """Whether this very epoch is an update."""
        return self.last_update == self.epoch

    def with_update(self) -> "Bulletin":
        """Return the bulletin that declares this epoch an update."""
        return replace(self, updates=self.updates + 1, last_update=self.epoch)


@dataclass(frozen=True)
class Call:
    """What devices are told of one metric in an epoch that has ended. It is settled before they have voted."""

    decision: Bulletin
    voters_since: int
    """The voters who were recruited in this epoch vote."""
    changed: bool = False
    """Whether it lies from the epoch whose votes showed a change up to the update that followed."""

    @property
    def before_vote(self) -> Bulletin:
        """The bulletin that voters go by."""
        return Bulletin(self.decision.epoch, schedule=Schedule(next_review=0, voters_since=self.voters_since))


def as_decisions(updates: Sequence[int]) -> tuple[Bulletin, ...]:
    """Return the decisions of a study with no schedule, given the epochs that were updates."""
    return tuple(Bulletin(epoch, number, epoch) for number, epoch in enumerate(updates, start=1))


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


def _by_class() -> Ints:
    return np.zeros(TURN_CLASSES, np.int64)


@dataclass(frozen=True)
class Turns:
    """Sums over an epoch's active users, where there is a reserve. They follow from taking part alone."""

    users: Ints = field(default_factory=_by_class)
    """In each turn class, as are the next four."""
    entering: Ints = field(default_factory=_by_class)
    """Those for whom it is the first turn of the class."""
    earlier_turns: Ints = field(default_factory=_by_class)
    ages: Ints = field(default_factory=_by_class)
    """Epochs since their first turns."""
    reserve: Ints = field(default_factory=_by_class)
    """Their chances of not having been called, in RESERVE_UNITS."""
    strata: Ints = field(default_factory=lambda: np.zeros(STRATA, np.int64))
    """How many had each chance of being called."""

    @classmethod
    def of(cls, turns: Ints, ages: Ints, reserve: Ints, strata: Ints, users: Ints) -> "Turns":
        """Return the sums over groups of users who are at the same turn and age.

        `users` has each group's size, and `reserve` its sum. Only `strata` has a row for each user.
        """
        mantissas, exponents = np.frexp(turns)
        classes = exponents.astype(np.int64) - 1
        parts = [users, users * (mantissas == 0.5), users * (turns - 1), users * ages, reserve]
        sums = [np.bincount(classes, part, TURN_CLASSES).astype(np.int64) for part in parts]
        sums.append(np.bincount(strata, minlength=STRATA))
        return cls(*sums)

    @property
    def packed(self) -> Ints:
        """All the sums, in one array."""
        return np.concatenate([getattr(self, part.name) for part in fields(self)])

    @classmethod
    def unpacked(cls, packed: Ints) -> "Turns":
        """Return the sums that were packed."""
        return cls(*np.split(packed, np.arange(TURN_CLASSES, len(packed) - STRATA + 1, TURN_CLASSES)))


@dataclass(frozen=True)
class Tally:
    """All that the center learns in an epoch. Tallies of disjoint users add, in any order."""

    epoch: int = 0
    active: int = 0
    """How many users took part, which the guarantee does not hide."""
    votes: Counts = field(default_factory=Counts)
    estimates: Counts = field(default_factory=Counts)
    turns: Turns | None = None
    metric: int = 0
    breakdowns: tuple[Breakdown, ...] = ()
    """One for each of the study's segment columns."""
    absent: int = 0
    """How many more devices are known to have been active, and have not been heard from."""

    def named(self, names: Mapping[int, str], shards: int) -> "Tally":
        """Return one shard's tally with the names of the segments that may be published."""
        return replace(self, breakdowns=tuple(breakdown.named(names, shards) for breakdown in self.breakdowns))

    @classmethod
    def sum(cls, parts: Sequence["Tally"]) -> "Tally":
        """Add the tallies of one epoch and metric."""
        turns = [part.turns.packed for part in parts if part.turns]
        return cls(
            max((part.epoch for part in parts), default=0),
            sum(part.active for part in parts),
            Counts.sum([part.votes for part in parts]),
            Counts.sum([part.estimates for part in parts]),
            Turns.unpacked(np.sum(turns, axis=0)) if turns else None,
            max((part.metric for part in parts), default=0),
            tuple(map(Breakdown.sum, zip(*(part.breakdowns for part in parts if part.breakdowns), strict=True))),
            sum(part.absent for part in parts),
        )
