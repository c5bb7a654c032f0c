"""Made-up users who all draw items from one distribution, which may change from epoch to epoch."""

from collections.abc import Callable, Sequence

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.user.activity import ONE, Activity, History


def zipf(size: int, exponent: float = 1.2) -> Floats:
    """Return the shares of `size` items, the most frequent first."""
    weights = np.arange(1, size + 1, dtype=np.float64) ** -exponent
    return np.asarray(weights / weights.sum())


class ItemUsers:
    """An active user has `events` events in an epoch; `shares(epoch)` is the distribution over `items`."""

    def __init__(
        self,
        users: int,
        events: int,
        items: Sequence[str],
        shares: Callable[[int], Floats],
        encoder: ItemEncoder,
        seed: int,
        active: float = 1.0,
    ) -> None:
        self.users = users
        self._events, self._shares, self._active = events, shares, active
        self._encoded = encoder.encode(items)
        self._random = np.random.default_rng(seed)

    def active(self, epoch: int) -> int:
        """Return about how many are active in an epoch."""
        return max(1, round(self.users * self._active))

    def present(self, epoch: int) -> Ints:
        """Return the numbers of the users who are active in an epoch."""
        return np.flatnonzero(self._random.random(self.users) < self._active)

    def draw(self, epoch: int, users: Ints, *, are_present: bool = False) -> Activity:
        """Return the activity of those among `users` who are active."""
        present = users if are_present else users[self._random.random(len(users)) < self._active]
        owners = np.repeat(present, self._events)
        chosen = np.repeat(
            np.arange(len(self._encoded.keys)), self._random.multinomial(len(owners), self._shares(epoch))
        )
        self._random.shuffle(chosen)
        return History.of(np.ones_like(owners), owners, np.full(len(owners), ONE), self._encoded[chosen]).activity
