"""Made-up users of an application that most people leave at once, and that a few keep for years."""

from functools import cached_property

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.user.activity import Activity

_TAIL = 0.6
"""The share of users who stay for more than n epochs is n to the minus this."""
_RESIDENTS, _RESIDENT_LIFE = 2, 200
"""At the start there are as many residents as arrive in this many epochs. They stay about this much longer."""
NEWCOMER_EXCESS, _NEWCOMER_EPOCHS = 0.2, 14
"""A newcomer's rate is this much higher, for this many epochs. So a sample that favours newcomers is biased."""


class ChurningUsers:
    """Users who arrive at an even pace, and stay for a time that follows a power law.

    Each is active on arrival. After that it is active with a chance of its own, its habit, until it leaves. `rates` has
    a row for each epoch and a column for each group of users.
    """

    watched = None

    def __init__(self, rates: Floats, users: int, events: float, seed: int) -> None:
        random, epochs = np.random.default_rng([seed, 4]), len(rates)
        self.users = users
        self._rates, self._events, self._random = rates, max(1, round(events)), random
        places = np.arange(users) * (epochs + _RESIDENTS) // users - _RESIDENTS
        self._arrival = np.maximum(places, 0) + 1
        self._new_until = np.where(places < 0, 0, self._arrival + _NEWCOMER_EPOCHS)
        life = np.floor((1 - random.random(users)) ** (-1 / _TAIL))
        gone = self._arrival + life + np.where(places < 0, random.exponential(_RESIDENT_LIFE, users), 0)
        habit, staying, self._present = random.beta(2, 2, users), np.zeros(0, np.int32), []
        for epoch in range(1, epochs + 1):
            arriving = np.arange(*self._arrival.searchsorted([epoch, epoch + 1]), dtype=np.int32)
            staying = staying[gone[staying] > epoch]
            self._present.append(np.concatenate([staying[random.random(len(staying)) < habit[staying]], arriving]))
            staying = np.concatenate([staying, arriving])

    @cached_property
    def truth(self) -> Floats:
        """For each epoch, the mean of the active users' rates."""
        epochs = ((epoch, self.present(epoch)) for epoch in range(1, len(self._present) + 1))
        return np.array([self._rates_of(epoch, users).mean() if len(users) else np.nan for epoch, users in epochs])

    @cached_property
    def changes(self) -> Ints:
        """The first epoch, and each in which the true rates change."""
        return np.flatnonzero(np.diff(self._rates, axis=0, prepend=-1).any(axis=1)) + 1

    def active(self, epoch: int) -> int:
        """Return how many are active in an epoch."""
        return len(self._present[epoch - 1])

    def present(self, epoch: int) -> Ints:
        """Return the numbers of the users who are active in an epoch."""
        return self._present[epoch - 1].astype(np.int64)

    def draw(self, epoch: int, users: Ints, *, are_present: bool = False) -> Activity:
        """Return the activity of those among `users` who are active."""
        users = users if are_present else np.intersect1d(users, self.present(epoch), assume_unique=True)
        hits = self._random.binomial(self._events, self._rates_of(epoch, users))
        return Activity(users, np.full(len(users), float(self._events)), hits / self._events)

    def _rates_of(self, epoch: int, users: Ints) -> Floats:
        rates = self._rates[epoch - 1, users % self._rates.shape[1]]
        return np.asarray(np.minimum(1, rates + np.where(epoch < self._new_until[users], NEWCOMER_EXCESS, 0)))
