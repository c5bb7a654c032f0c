"""Runs the real protocol on made-up users, drawing data only for those who are called."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from ldpstream.protocol.activity import Activity
from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.center import Center
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.noise import Digests, Noise, digest
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.population import Exchange
from ldpstream.protocol.readings import Reading
from ldpstream.protocol.users import Ledger, Users


class Crowd(Protocol):
    """Users whose activity can be drawn on demand."""

    @property
    def users(self) -> int:
        """How many there are."""

    def active(self, epoch: int) -> int:
        """Return how many are active in an epoch."""

    def draw(self, epoch: int, users: Ints) -> Activity:
        """Return the activity of those among `users` who are active."""


def rehearse(plan: Plan, crowd: Crowd, seed: int, dictionary: Sequence[str] | None = None) -> Iterator[Reading]:
    """Yield each epoch's reading. The key comes from `seed`, so this is never private."""
    digests, noise = cast_of(crowd.users), noise_of(seed, plan.fingerprint)
    users, center = Users(plan, noise, digests, Ledger.blank(plan, digests)), Center(plan, dictionary)
    seats, voters = plan.roles.seat(digests, plan.fingerprint), None
    for epoch in range(1, plan.epochs + 1):
        if voters is None:
            voters = np.flatnonzero(plan.roles.voting(seats, center.bulletin.updates))
        activity = crowd.draw(epoch, voters)
        votes = users.vote(center.bulletin, activity)
        decision = center.decide(crowd.active(epoch), Counts.of(votes))
        if len(voters) < crowd.users:
            called = plan.roles.estimating(seats, decision)
            if decision.is_update:
                called |= plan.roles.voting(seats, decision.updates)
                voters = None
            activity = crowd.draw(epoch, np.flatnonzero(called))
        yield center.close(Exchange.after(users, votes, decision, activity, crowd.active(epoch)).tally())


def noise_of(seed: int, fingerprint: str) -> Noise:
    """Return noise that anyone can repeat."""
    return Noise(hashlib.sha256(f"rehearsal {seed}".encode()).digest(), fingerprint)


@lru_cache(maxsize=1)
def cast_of(users: int) -> Digests:
    """Return the digests of made-up users, whose ids are their numbers."""
    return digest(map(str, range(users)))
