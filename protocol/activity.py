"""Raw values: what users did. Nothing of these types may become public."""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints

ONE = 2**24
"""Sums are integers in units of 1/ONE, so they do not depend on the order of the rows."""


def to_fixed(numbers: Floats) -> Ints:
    """Return numbers in units of 1/ONE."""
    return np.rint(numbers * ONE).astype(np.int64)


@dataclass(frozen=True)
class Activity:
    """One epoch: for each active user (a row number), how many events it had and their mean."""

    users: Ints
    events: Floats
    means: Floats

    def __len__(self) -> int:
        return len(self.users)

    def where(self, keep: Flags | slice) -> "Activity":
        """Return the activity of some of the users."""
        return Activity(self.users[keep], self.events[keep], self.means[keep])


@dataclass(frozen=True)
class History:
    """Many epochs of activity, ordered by epoch and then by user."""

    epochs: Ints
    activity: Activity

    @classmethod
    def of(cls, epochs: Ints, users: Ints, weights: Ints, totals: Ints) -> "History":
        """Add up fixed-point sums, given in any order, by epoch and user."""
        keys = epochs.astype(np.int64) << 32 | users
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        weight, total = (np.add.reduceat(column[order], starts) for column in (weights, totals))
        weight = np.maximum(weight, 1)
        keys = keys[starts]
        return cls(keys >> 32, Activity(keys & 0xFFFFFFFF, weight / ONE, np.clip(total / weight, 0, 1)))

    def at(self, epoch: int) -> Activity:
        """Return one epoch's activity."""
        return self.activity.where(slice(*self.epochs.searchsorted([epoch, epoch + 1])))

    def active_epochs(self) -> list[int]:
        """Return the epochs in which anyone was active."""
        return list(map(int, self.epochs[np.diff(self.epochs, prepend=0) > 0]))

    def of_users(self, chosen: Flags) -> "History":
        """Return the history of the chosen users, who are numbered afresh in the same order."""
        keep = chosen[self.activity.users]
        kept = self.activity.where(keep)
        renumbered = (np.cumsum(chosen) - 1)[kept.users]
        return History(self.epochs[keep], Activity(renumbered, kept.events, kept.means))
