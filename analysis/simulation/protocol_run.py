"""Runs the real protocol on made-up users, drawing data only for those who are called."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.center.center import Center
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.messages import Counts, Tally
from ldpstream.protocol.noise import Digests, Noise, digest
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.population import Exchange
from ldpstream.protocol.user.users import Ledger, Users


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
    plan: Plan, population: SimulatedUsers, seed: int, dictionary: Sequence[str] | None = None, epochs: int = 0
) -> Iterator[Reading]:
    """Yield each epoch's reading, by default for a horizon. The key comes from `seed`, so this is never private."""
    digests, noise = numbered_digests(population.users), noise_of(seed, plan.fingerprint)
    users, center = Users(plan, noise, digests, Ledger.blank(plan, digests)), Center(plan, dictionary)
    exchange, voters = _from_reserve if isinstance(plan.roles, Reserve) else _with_fixed_roles, np.zeros(0, np.int64)
    for _ in range(epochs or plan.horizon):
        if center.bulletin.anchored_at == center.bulletin.epoch - 1:
            voters = np.flatnonzero(plan.roles.voting(users.assignments, center.bulletin))
        yield center.close(exchange(users, center, population, voters))


def _with_fixed_roles(users: Users, center: Center, population: SimulatedUsers, voters: Ints) -> Tally:
    roles, epoch = users.plan.roles, center.bulletin.epoch
    activity = population.draw(epoch, voters)
    votes = users.vote(center.bulletin, activity)
    decision = center.decide(population.active(epoch), Counts.of(votes))
    if len(voters) < population.users:
        called = roles.estimating(users.assignments, decision)
        if decision.is_update:
            called |= roles.voting(users.assignments, decision)
        activity = population.draw(epoch, np.flatnonzero(called))
    return Exchange.of_called(users, votes, decision, activity, population.active(epoch), None).tally()


def _from_reserve(users: Users, center: Center, population: SimulatedUsers, voters: Ints) -> Tally:
    epoch = center.bulletin.epoch
    present = population.present(epoch)
    if is_some := len(present) < population.users:
        voters = voters[np.append(present, -1)[present.searchsorted(voters)] == voters]
    votes = users.vote(center.bulletin, population.draw(epoch, voters, are_present=True))
    decision = center.decide(len(present), Counts.of(votes))
    turns = users.take_turn(decision, present)
    called = present[(users.assignments.turn[present] if is_some else users.assignments.turn) == epoch]
    activity = population.draw(epoch, called, are_present=True)
    return Exchange.of_called(users, votes, decision, activity, len(present), turns).tally()


def noise_of(seed: int, fingerprint: str) -> Noise:
    """Return noise that anyone can repeat."""
    return Noise(hashlib.sha256(f"rehearsal {seed}".encode()).digest(), fingerprint)


@lru_cache(maxsize=1)
def numbered_digests(users: int) -> Digests:
    """Return the digests of made-up users, whose ids are their numbers."""
    return digest(map(str, range(users)))
