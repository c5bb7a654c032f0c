"""The adaptive frequency oracle. It answers for any item from a bounded record of the reports."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ldpstream.protocol.center.adaptive.filter_bank import FilterBank
from ldpstream.protocol.center.adaptive.weights import PLAIN_WEIGHT
from ldpstream.protocol.center.filter import Z_95
from ldpstream.protocol.center.mean_filter import VARIANCE_MEMORY
from ldpstream.protocol.center.oracles import Answers, debiased
from ldpstream.protocol.center.readings import Evidence
from ldpstream.protocol.items import Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel

_RECENT = 48
"""From this many to twice as many of the latest epochs are kept apart. Older ones are pooled."""
_MOST_POOLS = 12
_MOST_FOLLOWED = 500


@dataclass(frozen=True)
class _Sample:
    """The weighted reports of some epochs, of which only the first may be an update."""

    first: int
    last: int
    is_update: bool
    weights: Counts

    @classmethod
    def pooled(cls, samples: list["_Sample"]) -> "_Sample":
        weights = Counts.sum([sample.weights for sample in samples])
        return cls(samples[0].first, samples[-1].last, samples[0].is_update, weights)


class AdaptiveOracle:
    """Runs a coarse bank of filters on each item that is asked about. It remembers them, so asking again is quick."""

    def __init__(self, model: AdaptiveModel, randomizer: HadamardRandomizer) -> None:
        self._model, self._randomizer = model, randomizer
        self._pools: list[_Sample] = []
        self._recent: list[_Sample] = []
        self._followed: _Followed | None = None

    @property
    def is_ready(self) -> bool:
        """Whether any report has come."""
        return bool(self._recent)

    def add(self, evidence: Evidence) -> None:
        """Take in one epoch."""
        if self._recent or evidence.weights.total:
            self._recent.append(_Sample(evidence.epoch, evidence.epoch, evidence.changed, evidence.weights))
        if len(self._recent) == 2 * _RECENT:
            self._pool(self._recent[:_RECENT])
            self._recent, self._followed = self._recent[_RECENT:], None

    def ask(self, encoded: Items) -> Answers:
        """Answer for the epoch last added."""
        samples, count = self._pools + self._recent, len(encoded.keys)
        if len(samples) == 1:
            return _Measured(self._randomizer, encoded).alone(samples[0])
        if count > _MOST_FOLLOWED:
            blocks = (encoded[start : start + _MOST_FOLLOWED] for start in range(0, count, _MOST_FOLLOWED))
            parts = [vars(self._fresh(block, samples).answers()).values() for block in blocks]
            return Answers(*map(np.concatenate, zip(*parts, strict=True)))
        if self._followed is None or len(self._followed.keys) > _MOST_FOLLOWED:
            self._followed = self._fresh(encoded, samples)
        self._followed.catch_up(samples)
        if len(new := np.flatnonzero(~np.isin(encoded.keys, self._followed.keys))):
            self._followed.extend(self._fresh(encoded[new], samples))
        places = {key: place for place, key in enumerate(self._followed.keys.tolist())}
        chosen = [places[key] for key in encoded.keys.tolist()]
        return Answers(*(column[chosen] for column in vars(self._followed.answers()).values()))

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {"pools": list(map(asdict, self._pools)), "recent": list(map(asdict, self._recent))}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self._pools, self._recent = (
            [_Sample(**each | {"weights": Counts(**each["weights"])}) for each in snapshot[part]]
            for part in ("pools", "recent")
        )

    def _fresh(self, encoded: Items, samples: list[_Sample]) -> "_Followed":
        followed = _Followed(self._model, self._randomizer, encoded)
        followed.catch_up(samples)
        return followed

    def _pool(self, samples: list[_Sample]) -> None:
        """Pool epochs between updates, and keep few pools: the shortest are joined, or else the oldest is dropped."""
        cuts = [0, *(place for place, sample in enumerate(samples) if place and sample.is_update), len(samples)]
        pools = self._pools + [_Sample.pooled(samples[start:end]) for start, end in pairwise(cuts)]
        pools = [pool for pool in pools if pool.last > samples[-1].last - self._model.horizon]
        while len(pools) > _MOST_POOLS:
            spans = {n: pools[n].last - pools[n - 1].first for n in range(1, len(pools)) if not pools[n].is_update}
            if place := min(spans, key=spans.__getitem__, default=0):
                pools[place - 1 : place + 1] = [_Sample.pooled(pools[place - 1 : place + 1])]
            else:
                del pools[0]
        self._pools = pools


class _Measured:
    """Some items' debiased shares in the latest sample that had reports, and the variances of those."""

    def __init__(self, randomizer: HadamardRandomizer, encoded: Items) -> None:
        self._randomizer, self.encoded = randomizer, encoded
        self.shares, self.noise = np.zeros((2, len(encoded.keys)))
        self.hits, self._tries = np.full(len(encoded.keys), 2.0), 4.0

    def measure(self, weights: Counts) -> None:
        randomizer, reports = self._randomizer, weights.total / PLAIN_WEIGHT
        support = randomizer.support(weights, self.encoded)
        kept = min(1, VARIANCE_MEMORY / self._tries)
        self.hits, self._tries = self.hits * kept + support / PLAIN_WEIGHT, self._tries * kept + reports
        chance = np.clip(self.hits / self._tries, randomizer.stray_chance, max(0.5, randomizer.stray_chance))
        signal = randomizer.hit_chance - randomizer.stray_chance
        self.shares = debiased(randomizer, support, weights.total)
        self.noise = chance * (1 - chance) / (signal**2 * reports)

    def alone(self, sample: _Sample) -> Answers:
        self.measure(sample.weights)
        return Answers(self.shares, Z_95 * np.sqrt(self.noise), self.shares)


class _Followed:
    """The filters' state for some items."""

    def __init__(self, model: AdaptiveModel, randomizer: HadamardRandomizer, encoded: Items) -> None:
        self._measured = _Measured(randomizer, encoded)
        self._bank = FilterBank(model, len(encoded.keys), is_coarse=True)
        self._seen = self._epoch = 0

    @property
    def keys(self) -> Any:
        return self._measured.encoded.keys

    def catch_up(self, samples: list[_Sample]) -> None:
        for sample in samples[self._seen :]:
            middle = (sample.first + sample.last) // 2
            self._bank.advance(middle - self._epoch if self._epoch else 1, is_update=sample.is_update)
            self._epoch = middle
            if sample.weights.total:
                self._measured.measure(sample.weights)
                epoch = middle if sample.first == sample.last else None
                self._bank.observe(epoch, self._measured.shares, self._measured.noise)
        self._seen = len(samples)

    def extend(self, other: "_Followed") -> None:
        own, others = self._measured, other._measured
        own.encoded = own.encoded.followed_by(others.encoded)
        own.hits, own.shares = np.append(own.hits, others.hits), np.append(own.shares, others.shares)
        self._bank.arrays = [np.concatenate(two, -2) for two in zip(self._bank.arrays, other._bank.arrays, strict=True)]

    def answers(self) -> Answers:
        # The last bits of a sum depend on how many items are followed together, and what is published must not.
        estimate, low, high = self._bank.quantiles(self._epoch).round(8)
        return Answers(estimate, np.maximum(high - estimate, estimate - low), self._measured.shares)
