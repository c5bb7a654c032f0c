"""Raw values: what users did. Nothing of these types may become public."""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.histograms import Histograms
from ldpstream.protocol.items import Words

ONE = 2**24
"""Sums are integers in units of 1/ONE, so they do not depend on the order of the rows."""
MOST_WEIGHT = 1e9
"""The most events that one row may stand for."""


def to_fixed(numbers: Floats) -> Ints:
    """Return numbers in units of 1/ONE."""
    return np.rint(numbers * ONE).astype(np.int64)


@dataclass(frozen=True)
class Activity:
    """One epoch: for each active user (a row number), how many events it had, and their mean or histogram."""

    users: Ints
    events: Floats
    values: Floats | Histograms

    def __len__(self) -> int:
        return len(self.users)

    @property
    def means(self) -> Floats:
        """The values, in a study of a rate or a mean."""
        assert not isinstance(self.values, Histograms)
        return self.values

    @property
    def histograms(self) -> Histograms:
        """The values, in a study of frequencies."""
        assert isinstance(self.values, Histograms)
        return self.values

    def where(self, keep: Flags | Ints | slice) -> "Activity":
        """Return the activity of some of the users."""
        return Activity(self.users[keep], self.events[keep], self.values[keep])


@dataclass(frozen=True)
class History:
    """Many epochs of activity, ordered by epoch and then by user."""

    epochs: Ints
    activity: Activity

    @classmethod
    def of(cls, epochs: Ints, users: Ints, weights: Ints, values: Ints | Words) -> "History":
        """Add up fixed-point weights, in any order, with their fixed-point totals or their items."""
        pairs = epochs.astype(np.int64) << 32 | users
        order = _order(pairs, values.keys) if isinstance(values, Words) else np.argsort(pairs, kind="stable")
        pairs, weights = pairs[order], weights[order]
        is_first = np.diff(pairs, prepend=-1) != 0
        starts = np.flatnonzero(is_first)
        weight = np.maximum(np.add.reduceat(weights, starts), 1)
        summed: Floats | Histograms
        if isinstance(values, Words):
            keys = values.keys[order]
            entries = np.flatnonzero(is_first | (np.diff(keys, prepend=-1) != 0))
            offsets = np.append(np.flatnonzero(is_first[entries]), len(entries))
            shares = np.clip(np.add.reduceat(weights, entries) / np.repeat(weight, np.diff(offsets)), 0, 1)
            summed = Histograms(offsets, keys[entries], shares, values.spellings)
        else:
            summed = np.clip(np.add.reduceat(values[order], starts) / weight, 0, 1)
        return cls(pairs[starts] >> 32, Activity(pairs[starts] & 0xFFFFFFFF, weight / ONE, summed))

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
        return History(self.epochs[keep], Activity(renumbered, kept.events, kept.values))


def _order(pairs: Ints, keys: Ints) -> Ints:
    """Sort by pair and then by key. Two sorts of single columns are much faster than one of both."""
    by_pair = np.argsort(pairs, kind="stable")
    ranks = np.cumsum(np.diff(pairs[by_pair], prepend=-1) != 0)
    if keys.max(initial=0) >= 2**31:
        keys = np.unique(keys, return_inverse=True)[1]
    return by_pair[np.argsort(ranks << 31 | keys[by_pair])]
