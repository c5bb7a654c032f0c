"""An epoch's raw sums, in a table whose size does not depend on the values.

The collector sees how long a device takes to answer. So an epoch always fills the same number of slots, of the same
width, and loading it, answering from it and deleting it are the same work for one item as for a million. All the work
that depends on the values is in `Slots.packed`, which runs when an event is recorded.
"""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ldpstream.protocol.hashing.mixing import mix
from ldpstream.protocol.items import NONE, Items
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.thresholds import WindowTest
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import ONE, Activity, Histograms

ITEM_SLOTS = 64
"""Merging items changes neither the chances of an answer nor a vote, so more slots would only take longer."""
MOST_PAPER_SLOTS = 1024
"""The paper's local test reads every item's share, so it has a slot for each item of its dictionary, up to this."""
_END_OF_SPELLING = b"\xff"
"""What the randomizer pads a spelling with."""
_SPARE_SHARE = 2.0**-32
"""The least share that `Histograms.sample` tells from none."""


class Sum(NamedTuple):
    """Some events with one item, or all the events of a mean. `weight` and `total` are in units of 1/ONE."""

    item: int
    spelling: bytes | None
    weight: float
    total: float


@dataclass(frozen=True)
class Slots:
    """The shape of one device's tables. Tables may be joined end to end, as when a wrong clock split an epoch."""

    has_items: bool
    count: int
    longest: int
    """The bytes of spelling in each slot."""
    buckets: int
    """Of the local test, which hashes items into them with the device's `salt`."""
    salt: int

    @classmethod
    def of(cls, plan: Plan, user: str, dictionary_size: int) -> "Slots":
        """Return the shape that a user's plan needs."""
        if not plan.listing:
            return cls(False, 1, 0, 1, 0)
        longest = plan.randomizer.longest if isinstance(plan.randomizer, HadamardRandomizer) else 0
        if not isinstance(test := plan.local_test, WindowTest):
            return cls(True, min(dictionary_size + 1, MOST_PAPER_SLOTS), longest, 1, 0)
        return cls(True, max(ITEM_SLOTS, test.buckets), longest, test.buckets, int(digest([user]).view("<i8")[0]))

    def packed(self, sums: Iterable[Sum]) -> bytes:
        """Return a table of some sums, in order of their items. Spare slots repeat the heaviest, with no weight.

        If no sum has any weight, as may be under a private filter, every slot is spare and holds the item NONE.
        """
        by_item: dict[int, Sum] = {}
        for each in sums:
            if same := by_item.get(each.item):
                by_item[each.item] = Sum(same.item, same.spelling, same.weight + each.weight, same.total + each.total)
            elif each.weight:
                by_item[each.item] = each
        kept = self._merged(list(by_item.values()))
        heaviest = max(kept, key=lambda each: each.weight, default=Sum(NONE, None, 0, 0))
        kept += [heaviest._replace(weight=0, total=0)] * (self.count - len(kept))
        rows = [
            (item, (spelling or b"")[: self.longest].ljust(self.longest, _END_OF_SPELLING), weight, total)
            for item, spelling, weight, total in sorted(kept, key=lambda each: each.item)
        ]
        return np.array(rows, self._slot).tobytes()

    def unpacked(self, table: bytes) -> list[Sum]:
        """Return the sum in each slot."""
        return [Sum(*row) for row in np.frombuffer(table, self._slot).tolist()]

    def activity(self, table: bytes) -> Activity:
        """Return a table as the protocol takes it, with an entry for every slot.

        Each spare slot takes the least share from the item that it repeats, so the histogram is as it would be without.
        """
        slots, user = np.frombuffer(table, self._slot), np.zeros(1, np.int64)
        weights = slots["weight"]
        weight = weights.sum(keepdims=True)
        if not self.has_items:
            return Activity(user, weight / ONE, np.clip(slots["total"].sum() / np.maximum(weight, 1), 0, 1))
        is_spare = weights == 0
        shares = np.where(is_spare, _SPARE_SHARE, weights / np.maximum(weight, 1))
        shares[weights.argmax()] -= is_spare.sum() * _SPARE_SHARE
        items = Items(slots["item"].copy(), slots["spelling"].astype(object) if self.longest else None)
        histograms = Histograms(np.array([0, len(slots)]), items, np.maximum(shares, _SPARE_SHARE))
        return Activity(user, weight / ONE, histograms)

    @cached_property
    def _slot(self) -> np.dtype[np.void]:
        return np.dtype([("item", "<i8"), ("spelling", f"V{self.longest}"), ("weight", "<f8"), ("total", "<f8")])

    def _merged(self, sums: list[Sum]) -> list[Sum]:
        """Return no more sums than there are slots, by merging the lightest items that share a bucket.

        Two items draw lots for both their weights, each with a chance in proportion to its own. So every item is as
        likely to be sampled for an answer as it was, and every bucket of the local test keeps its weight.
        """
        if (excess := len(sums) - self.count) <= 0:
            return sums
        sums = sorted(sums, key=lambda each: each.weight)
        buckets = mix(np.array([each.item for each in sums], np.int64) ^ self.salt) % self.buckets
        kept: list[Sum] = []
        places: dict[int, int] = {}
        for each, bucket in zip(sums, buckets.tolist(), strict=True):
            if excess and bucket in places:
                rival = kept[places[bucket]]
                weight = rival.weight + each.weight
                winner = rival if secrets.randbelow(int(weight)) < rival.weight else each
                kept[places[bucket]], excess = winner._replace(weight=weight), excess - 1
            else:
                places[bucket] = len(kept)
                kept.append(each)
        return kept
