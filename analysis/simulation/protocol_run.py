"""Runs the real protocol on made-up users, drawing data only for those who are called."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.center.center import Center
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.noise import Digests, Noise, digest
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

    def draw(self, epoch: int, users: Ints) -> Activity:
        """Return the activity of those among `users` who are active."""


def run_protocol(
    plan: Plan, population: SimulatedUsers, seed: int, dictionary: Sequence[str] | None = None
) -> Iterator[Reading]:
    """Yield each epoch's reading. The key comes from `seed`, so this is never private."""
    digests, noise = digests_of(population.users), noise_of(seed, plan.fingerprint)
    users, center = Users(plan, noise, digests, Ledger.blank(plan, digests)), Center(plan, dictionary)
    assignments, voters = plan.roles.assign(digests, plan.fingerprint), None
    for epoch in range(1, plan.epochs + 1):
        if voters is None:
            voters = np.flatnonzero(plan.roles.voting(assignments, center.bulletin.updates))
        activity = population.draw(epoch, voters)
        votes = users.vote(center.bulletin, activity)
        decision = center.decide(population.active(epoch), Counts.of(votes))
        if len(voters) < population.users:
            called = plan.roles.estimating(assignments, decision)
            if decision.is_update:
                called |= plan.roles.voting(assignments, decision.updates)
                voters = None
            activity = population.draw(epoch, np.flatnonzero(called))
        yield center.close(Exchange.after(users, votes, decision, activity, population.active(epoch)).tally())


def noise_of(seed: int, fingerprint: str) -> Noise:
    """Return noise that anyone can repeat."""
    return Noise(hashlib.sha256(f"rehearsal {seed}".encode()).digest(), fingerprint)


@lru_cache(maxsize=1)
def digests_of(users: int) -> Digests:
    """Return the digests of made-up users, whose ids are their numbers."""
    return digest(map(str, range(users)))
