"""What users and the center say to each other: bulletins one way, and randomized messages the other.

All of it may be published. Bulletins are stored and sent to devices under their fields' names, which therefore stay.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from ldpstream.protocol.arrays import Ints, no_ints
from ldpstream.protocol.segments import Breakdown

STRATA = 256
"""How many chances of being called there are (`parts/reserve.py`). An answer from a reserve is sent as its randomized
value times this, plus the number of its user's chance, its stratum, from which the center weights it."""
TURN_CLASSES = 32
"""A turn is an epoch in which a user is active. A user's k-th turn is in class ⌊log2 k⌋."""
RESERVE_UNITS = 2**24
"""Chances of not having been called are added up as integers out of this, so that the order of adding is no matter."""
OPTIONAL = {"sent": "unless it is empty"}
"""The metadata of a field that earlier releases did not send."""


@dataclass(frozen=True)
class Boost:
    """What a focus asks of one segment in one epoch: its users' hazard is raised to at least `hazard`."""

    column: str
    key: str
    """The segment's key, in decimal: JSON's numbers cannot hold it."""
    hazard: float
    focus: int
    """The place of the focus in the study."""
    step: int
    steps: int
    """This is the `step`-th of the focus's so many epochs in this segment, from 1."""


@dataclass(frozen=True)
class Schedule:
    """The part of a bulletin from which each user in the reserve works out its chance of being called in a turn.

    `user/turns.py` has the formula. Every chance here is a hazard: that of a user who has not been called before.
    """

    next_review: int
    """The epoch in which the center revises the schedule, unless an update comes first."""
    usual_gap: float = 1.0
    """The mean number of epochs from one of a user's turns to the next."""
    pace: float = 1.0
    """How fast the reserve is spent. At 1, a user's chance is spread evenly over the turns that it has left."""
    burst: float = 0.0
    """Added to the pace in the epochs before `burst_end`, so that a larger sample answers just after an update."""
    burst_end: int = 0
    attrition: tuple[float, ...] = ()
    """For each turn class, a chance that is added because its users may never come back."""
    voters_since: int = 0
    """The epoch in which the present voters were recruited, or 0 if there are none."""
    voter_hazard: float = 0.0
    """The chance of being made a voter in that epoch."""
    voter_turns: int = 1
    """Only users who have had this many turns are made voters."""
    boosts: tuple[Boost, ...] = field(default=(), metadata=OPTIONAL)
    """They hold for one epoch, so the next is a decision if there are any."""

    @classmethod
    def restored(cls, plain: Mapping[str, Any]) -> "Schedule":
        """Return the schedule that `asdict` was given, after it has been through JSON."""
        boosts = tuple(Boost(**each) for each in plain.get("boosts", ()))
        return cls(**{**plain, "attrition": tuple(plain["attrition"]), "boosts": boosts})


@dataclass(frozen=True)
class Bulletin:
    """What the center announces about one metric. An epoch has one bulletin before its vote, and one after.

    The two differ only if the center takes a decision: an update, or a review of the schedule.
    """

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
    def next_decision(self) -> int:
        """With a schedule, the epoch by which another decision is sure to come, if this bulletin is one."""
        assert self.schedule
        return self.epoch + 1 if self.schedule.boosts else self.schedule.next_review

    @property
    def is_update(self) -> bool:
        """Whether this very epoch is an update."""
        return self.last_update == self.epoch

    def with_update(self) -> "Bulletin":
        """Return the bulletin that declares this epoch an update."""
        return replace(self, updates=self.updates + 1, last_update=self.epoch)


def bulletins_of(decided: Sequence[Bulletin], epoch: int) -> tuple[Bulletin, Bulletin]:
    """Return an epoch's bulletins before and after its vote, given an earlier one and the decisions since."""
    later = bisect_left(decided, epoch, key=lambda bulletin: bulletin.epoch)
    before = replace(decided[later - 1], epoch=epoch)
    return before, decided[later] if later < len(decided) and decided[later].epoch == epoch else before


@dataclass(frozen=True)
class DeviceBulletin:
    """Both of an epoch's bulletins at once, for a device that sends its vote and its answer in one request."""

    decision: Bulletin
    """The bulletin after the vote. The center settles it before any device has voted."""
    voters_since: int
    """All that matters of the bulletin before the vote: the voters who were recruited in this epoch vote."""
    changed: bool = False
    """Whether the epoch lies from the one whose votes showed a change up to the update that followed."""

    @property
    def before_vote(self) -> Bulletin:
        """The bulletin that voters go by."""
        return Bulletin(self.decision.epoch, schedule=Schedule(next_review=0, voters_since=self.voters_since))


@dataclass(frozen=True)
class Messages:
    """One epoch's votes, or its answers, with the row number of each sender."""

    epoch: int
    kind: Literal["vote", "estimate"]
    """Stored and sent messages call an answer an "estimate", after the paper's Est."""
    users: Ints
    values: Ints


@dataclass(frozen=True)
class Counts:
    """A sparse histogram of randomized values: those that were sent, in rising order, and how often each was."""

    values: Ints = field(default_factory=no_ints)
    times: Ints = field(default_factory=no_ints)

    @classmethod
    def of(cls, messages: Messages) -> "Counts":
        """Count messages, by a table of all values unless that would be far longer than the messages."""
        if messages.values.max(initial=0) > 8 * len(messages.values):
            return cls(*np.unique(messages.values, return_counts=True))
        times = np.bincount(messages.values)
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
        return cls.added(*np.hstack([(part.values, part.times) for part in parts]))

    @classmethod
    def added(cls, values: Ints, times: Ints) -> "Counts":
        """Return the counts of values that may come in any order, and more than once."""
        distinct, places = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(places, times).astype(np.int64))

    @property
    def total(self) -> int:
        """The number of messages."""
        return int(self.times.sum())

    @property
    def ones(self) -> int:
        """Of votes, how many were 1. The vote is the lowest bit, since the reply to a poll rides in the next."""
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
class TurnSums:
    """Sums over an epoch's active users, where there is a reserve. They follow from taking part alone, not from values.

    The schedule learns from them how soon users come back and how many are left to call, and `strata` weights the
    answers. All but `strata` have an entry for each turn class.
    """

    users: Ints = field(default_factory=_by_class)
    entering: Ints = field(default_factory=_by_class)
    """The users for whom this is the first turn of the class."""
    earlier_turns: Ints = field(default_factory=_by_class)
    """The turns that the users had before this one."""
    ages: Ints = field(default_factory=_by_class)
    """The epochs since their first turns."""
    reserve: Ints = field(default_factory=_by_class)
    """Their chances of not having been called, in RESERVE_UNITS."""
    strata: Ints = field(default_factory=lambda: np.zeros(STRATA, np.int64))
    """How many users had each chance of being called."""

    @classmethod
    def of(cls, turns: Ints, ages: Ints, reserve: Ints, strata: Ints, users: Ints) -> "TurnSums":
        """Return the sums over groups of users who are at the same turn and age.

        `users` has each group's size, and `reserve` its sum. Only `strata` has a row for each user.
        """
        mantissas, exponents = np.frexp(turns)
        classes, is_power_of_two = exponents.astype(np.int64) - 1, mantissas == 0.5
        parts = [users, np.where(is_power_of_two, users, 0), users * (turns - 1), users * ages, reserve]
        sums = [np.bincount(classes, part, TURN_CLASSES).astype(np.int64) for part in parts]
        sums.append(np.bincount(strata, minlength=STRATA))
        return cls(*sums)

    @property
    def packed(self) -> Ints:
        """All the sums in one array, in the order of the fields."""
        return np.concatenate([getattr(self, part.name) for part in fields(self)])

    @classmethod
    def unpacked(cls, packed: Ints) -> "TurnSums":
        """Return the sums that were packed."""
        return cls(*np.split(packed, np.arange(TURN_CLASSES, len(packed) - STRATA + 1, TURN_CLASSES)))


@dataclass(frozen=True)
class Tally:
    """All that the center learns of one metric in one epoch. Tallies of disjoint users add up, in any order."""

    epoch: int = 0
    active: int = 0
    """How many users took part, which the guarantee does not hide."""
    votes: Counts = field(default_factory=Counts)
    answers: Counts = field(default_factory=Counts)
    turns: TurnSums | None = None
    metric: int = 0
    breakdowns: tuple[Breakdown, ...] = ()
    """The same counts by segment, for each of the study's segment columns."""
    absent: int = 0
    """How many more devices are known to have been active, and have sent nothing."""
    missed: Counts = field(default_factory=Counts)
    """How many devices have said that they missed 1, 2 and so on of the epochs before this one."""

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
            Counts.sum([part.answers for part in parts]),
            TurnSums.unpacked(np.sum(turns, axis=0)) if turns else None,
            max((part.metric for part in parts), default=0),
            tuple(map(Breakdown.sum, zip(*(part.breakdowns for part in parts if part.breakdowns), strict=True))),
            sum(part.absent for part in parts),
            Counts.sum([part.missed for part in parts]),
        )


class TalliesByEpoch(dict[int, Tally]):
    """One metric's tallies, from among those of all. An epoch that has none had no users, and reads as an empty one."""

    def __init__(self, tallies: Sequence[Tally], metric: int) -> None:
        super().__init__((tally.epoch, tally) for tally in tallies if tally.metric == metric)
        self._metric = metric

    def __missing__(self, epoch: int) -> Tally:
        return Tally(epoch, metric=self._metric)
