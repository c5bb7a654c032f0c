"""Runs the real protocol on made-up users, drawing data only for those who are called."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from ldpstream.protocol.arrays import Ints, no_ints
from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.noise import Digests, Noise, digest
from ldpstream.protocol.results import Reading
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas.study import Study


class SimulatedUsers(Protocol):
    """Users whose activity can be drawn on demand."""

    @property
    def users(self) -> int:
        """How many there are."""

    def active(self, epoch: int) -> int:
        """Return how many are active in an epoch."""

    def present(self, epoch: int) -> Ints:
        """Return the numbers of the users who are active in an epoch, in order."""

    def draw(self, epoch: int, users: Ints, *, are_present: bool = False) -> Activity:
        """Return the activity of those among `users` who are active, or who `present` has said are."""


def run_protocol(
    study: Study,
    population: SimulatedUsers,
    seed: int,
    epochs: int = 0,
    segments: Callable[[Ints], Ints] | None = None,
    names: Mapping[int, str] | None = None,
) -> Iterator[Reading]:
    """Yield each epoch's reading of a study's first metric, by default for a horizon.

    The key comes from `seed`, so this is never private. Under `per_user`, the population gives each user's own value.
    `segments` gives some users' keys in each segment column, and `names` the value of any key that is not listed.
    """
    plan = replace(study.plan().per_metric[0], per_user=None)
    digests, noise = numbered_digests(population.users), noise_of(seed, plan.fingerprint)
    users = Users(plan, noise, digests, Ledger.blank(plan, digests))
    center = Center(plan, study.all_metrics[0].statistic, study.false_changes)
    activity = _DrawnActivity(population, users)
    for epoch in range(1, (epochs or plan.horizon) + 1):
        activity.begin(epoch)
        activity.segments = segments(activity.users) if segments else None
        sent = users.run_epoch(center.scheduler.bulletin, activity, center.scheduler.decide)
        yield center.close(EpochRecord(sent.tally.named(names, shards=1) if names else sent.tally))


class _DrawnActivity:
    """An `EpochActivity` that draws the values of only those who are called: a small share of a large population."""

    segments: Ints | None = None

    def __init__(self, population: SimulatedUsers, users: Users) -> None:
        self._population, self._roles, self._assignments = population, users.plan.roles, users.assignments
        self._needs_turns = users.plan.has_reserve
        self._epoch, self.users, self._voters = 0, no_ints(), no_ints()

    def begin(self, epoch: int) -> None:
        """Go on to an epoch. Who is active is drawn for everyone only if users count their turns."""
        self._epoch = epoch
        if self._needs_turns:
            self.users = self._population.present(epoch)

    def __len__(self) -> int:
        return len(self.users) if self._needs_turns else self._population.active(self._epoch)

    def of_voters(self, bulletin: Bulletin) -> Activity:
        """Draw the voters' activity. They are others only just after an anchoring."""
        if bulletin.anchored_at == bulletin.epoch - 1:
            self._voters = np.flatnonzero(self._roles.voting(self._assignments, bulletin))
        self._voted = self._draw(self._voters)
        return self._voted

    def of_called(self, bulletin: Bulletin) -> Activity:
        """Draw the activity of respondents and of new voters, unless everyone's has been drawn for the vote."""
        if len(self._voters) == self._population.users:
            return self._voted
        assignments = self._assignments.of(self.users) if self._needs_turns else self._assignments
        called = self._roles.answering(assignments, bulletin)
        if bulletin.anchored_at == bulletin.epoch:
            called |= self._roles.voting(assignments, bulletin)
        return self._draw(self.users[called] if self._needs_turns else np.flatnonzero(called))

    def _draw(self, called: Ints) -> Activity:
        if self._needs_turns and len(self.users) < self._population.users:
            called = called[np.append(self.users, -1)[self.users.searchsorted(called)] == called]
        return self._population.draw(self._epoch, called, are_present=self._needs_turns)


def noise_of(seed: int, fingerprint: str) -> Noise:
    """Return noise that anyone can repeat."""
    return Noise(hashlib.sha256(f"rehearsal {seed}".encode()).digest(), fingerprint)


@lru_cache(maxsize=1)
def numbered_digests(users: int) -> Digests:
    """Return the digests of made-up users, whose ids are their numbers."""
    return digest(map(str, range(users)))
