"""Raw values: what each user did in each epoch, added up. Nothing of these types may become public."""

from dataclasses import dataclass, replace

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints, NarrowInts, run_starts
from ldpstream.protocol.items import NONE, Items
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.grouping import SortedGroups, groups_of

ONE = 2**24
"""Sums are integers in units of 1/ONE, so they do not depend on the order of the rows."""
MOST_WEIGHT = 1e9
"""The most events that one row may stand for."""
_SAMPLING_UNITS = 2**32
"""An item is sampled by its share as an integer out of this, so that every client samples the same."""
_SMALL_KEY = 2**23
"""Keys below this are sorted as they are. Larger ones are first replaced by their ranks, to fit beside other keys."""


def to_fixed(numbers: Floats) -> Ints:
    """Return numbers in units of 1/ONE."""
    scaled = np.multiply(numbers, ONE, dtype=np.float64)
    return np.rint(scaled, out=scaled).astype(np.int64)


@dataclass(frozen=True)
class Histograms:
    """Users' histograms of items, stored sparsely.

    Histogram i has the entries from `offsets[i]` up to `offsets[i + 1]`, in order of their keys.
    """

    offsets: Ints
    items: Items
    shares: Floats

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, keep: Flags | Ints | slice) -> "Histograms":
        starts, ends = self.offsets[:-1][keep], self.offsets[1:][keep]
        offsets = np.concatenate([[0], np.cumsum(ends - starts)])
        entries: Ints | slice
        if isinstance(keep, slice) and len(starts):
            entries = slice(starts[0], ends[-1])
        else:
            entries = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
        return Histograms(offsets, self.items[entries], self.shares[entries])

    @property
    def keys(self) -> Ints:
        """Each entry's item."""
        return self.items.keys

    @property
    def owners(self) -> Ints:
        """For each entry, the histogram that it is in."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def sample(self, draws: Ints) -> Items:
        """Return one item of each histogram, chosen in proportion to its share by one of `draws`."""
        edges = np.concatenate([[0], np.cumsum(np.maximum((self.shares * _SAMPLING_UNITS).astype(np.int64), 1))])
        bounds = edges[self.offsets]
        chosen = edges.searchsorted(bounds[:-1] + draws % np.diff(bounds), side="right") - 1
        return self.items[chosen]

    def with_none(self) -> "Histograms":
        """Return the histograms without their entries of share 0. One that has no other gets NONE as its only item."""
        firsts, is_none = self.offsets[:-1], np.zeros(len(self.shares), bool)
        is_none[firsts] = np.add.reduceat(self.shares, firsts) == 0
        spellings = np.full(len(is_none), b"", object)
        if self.items.spellings is not None:
            spellings[~is_none] = self.items.spellings[~is_none]
        items, kept = Items(np.where(is_none, NONE, self.keys), spellings), np.flatnonzero(is_none | (self.shares > 0))
        return Histograms(kept.searchsorted(self.offsets), items[kept], np.where(is_none, 1.0, self.shares)[kept])


@dataclass(frozen=True)
class Activity:
    """One epoch: for each active user (a row number), how many events it had, and their mean or histogram.

    Under a private filter, a user may be active with 0 events that count. It then has no value.
    """

    users: NarrowInts
    events: Floats
    values: Floats | Histograms
    segments: Ints | None = None
    """A key for each user (rows) in each segment column. Unlike the rest, these are public."""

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
        segments = None if self.segments is None else self.segments[keep]
        return Activity(self.users[keep], self.events[keep], self.values[keep], segments)

    def of_voters(self, bulletin: Bulletin) -> "Activity":
        """Return everyone's activity, which holds the voters'."""
        return self

    def of_called(self, bulletin: Bulletin) -> "Activity":
        """Return everyone's activity, which holds that of the called."""
        return self

    def as_tracked(self, plan: Plan) -> "Activity":
        """Return what each user's epoch is worth under a plan's `per_user` or `user_range`, as a share of its range.

        Under `per_user`, a value varies as much as a single event would, so that is what the local test is told.
        """
        if (per_user := plan.per_user) is None:
            return self.within(plan.user_range)
        if per_user.rule == "sum":
            values = np.clip(self.events * (per_user.start + per_user.scale * self.means) - per_user.lowest, 0, 1)
        else:
            values = ((self.means > 0) == (per_user.rule == "any")).astype(np.float64)
        has_value = self.events > 0
        return replace(self, events=has_value.astype(np.float64), values=np.where(has_value, values, 0.0))

    def within(self, user_range: tuple[float, float] | None) -> "Activity":
        """Return the means clamped to a part of [0, 1], as shares of that part.

        Stretching them makes them vary more, as the means of fewer events would, so the local test is told of fewer. A
        range that starts at 0 holds rare events, whose variance grows only with the stretch, and not with its square.
        """
        if user_range is None:
            return self
        lowest, width = user_range[0], user_range[1] - user_range[0]
        events = self.events * (width**2 if lowest else width)
        return replace(self, events=events, values=np.clip((self.means - lowest) / width, 0, 1))

    def with_none(self, randomizer: AnswerRandomizer) -> "Activity":
        """Return the values as a randomizer with an outcome for "none" takes them.

        A user with no value gets the item NONE, or else the last level. Real means are scaled to span the others.
        """
        if not isinstance(randomizer, MeanRandomizer):
            return replace(self, values=self.histograms.with_none())
        scaled = self.means * ((randomizer.levels - 2) / (randomizer.levels - 1))
        return replace(self, values=np.where(self.events > 0, scaled, 1.0))


@dataclass(frozen=True)
class History:
    """Many epochs of activity, ordered by epoch and then by user."""

    epochs: NarrowInts
    activity: Activity
    """Its row numbers take four bytes, since a closing holds them all. As an index, NumPy wants eight."""

    @classmethod
    def of(cls, epochs: Ints, users: Ints, weights: Ints, values: Ints | Items) -> "History":
        """Add up rows that come in any order, each with a fixed-point weight, and a fixed-point total or an item."""
        if not isinstance(values, Items):
            groups = groups_of(epochs, users)
            weight = groups.sums(weights)
            means = np.clip(groups.sums(values) / np.maximum(weight, 1), 0, 1)
            return cls(groups.keys[0].astype(np.int32), Activity(groups.keys[1].astype(np.int32), weight / ONE, means))
        ranks = (
            values.keys if values.keys.max(initial=0) < _SMALL_KEY else np.unique(values.keys, return_inverse=True)[1]
        )
        entries = SortedGroups.of(epochs, users, ranks)
        epochs, users, _ = entries.keys
        offsets = run_starts(epochs, users)
        entry_weights = entries.sums(weights)
        weight = np.add.reduceat(entry_weights, offsets)
        epochs, users, offsets = epochs[offsets], users[offsets], np.append(offsets, len(users))
        shares = np.clip(entry_weights / np.repeat(np.maximum(weight, 1), np.diff(offsets)), 0, 1)
        histograms = Histograms(offsets, _entry_items(values, entries), shares)
        return cls(epochs.astype(np.int32), Activity(users.astype(np.int32), weight / ONE, histograms))

    def at(self, epoch: int) -> Activity:
        """Return one epoch's activity."""
        activity = self.activity.where(self._rows(epoch - 1, epoch))
        return replace(activity, users=activity.users.astype(np.int64))

    def between(self, after: int, through: int) -> "History":
        """Return the history of the epochs after one, through another."""
        rows = self._rows(after, max(after, through))
        return History(self.epochs[rows], self.activity.where(rows))

    def _rows(self, after: int, through: int) -> slice:
        """Bounds of another type than the epochs would have NumPy convert all the epochs."""
        return slice(*self.epochs.searchsorted(np.array([after, through], self.epochs.dtype), side="right"))

    def active_epochs(self) -> list[int]:
        """Return the epochs in which anyone was active."""
        return list(self.epochs[run_starts(self.epochs)].tolist())

    def of_users(self, chosen: Flags) -> "History":
        """Return the history of the chosen users, who are numbered afresh in the same order."""
        keep = np.flatnonzero(chosen[self.activity.users])
        kept = self.activity.where(keep)
        renumbered = (np.cumsum(chosen) - 1)[kept.users]
        return History(self.epochs[keep], replace(kept, users=renumbered))


def _entry_items(items: Items, groups: SortedGroups) -> Items:
    """Return each entry's item. If a user spelled one key in several ways, the least counts, in any order of rows."""
    order, is_entry = groups.order, np.zeros(len(groups.order), bool)
    is_entry[groups.starts] = True
    entries = items[order[is_entry]]
    if items.spellings is not None and entries.spellings is not None:
        places, spellings = np.cumsum(is_entry)[~is_entry] - 1, items.spellings[order[~is_entry]]
        differs = spellings != entries.spellings[places]
        np.minimum.at(entries.spellings, places[differs], spellings[differs])
    return entries
