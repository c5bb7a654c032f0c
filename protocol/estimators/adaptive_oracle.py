"""The frequency oracle of `adaptive`: a coarse bank of filters over a bounded record of the answers.

Any item may be asked about later, so the answers themselves are kept, and not a filter's state. To bound them in a
study with no end, recent epochs are kept apart, older ones are pooled, and those from over a horizon ago are dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ldpstream.protocol.estimators.filter_bank import FilterBank
from ldpstream.protocol.estimators.oracles import FilteringOracle, ItemShares, Measurement, Measuring
from ldpstream.protocol.evidence import Evidence, Sample
from ldpstream.protocol.items import Items
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.results import Z_95

_RECENT = 48
"""From this many to twice as many of the latest epochs are kept apart. More would show seasons better, and cost
time."""
_MOST_POOLS = 12
_PUBLISHED_DECIMALS = 8
"""The last bits of a sum depend on how many items are followed together, and what is published must not."""


@dataclass(frozen=True)
class _Stretch:
    """The weighted answers of the epochs from `first` to `last`, of which only the first may be an update."""

    first: int
    last: int
    is_update: bool
    answers: Sample

    @classmethod
    def pooled(cls, samples: list["_Stretch"]) -> "_Stretch":
        answers = Sample.pooled([each.answers for each in samples])
        return cls(samples[0].first, samples[-1].last, samples[0].is_update, answers)


class AdaptiveOracle(FilteringOracle[_Stretch]):
    """Estimates any item's share from the recent epochs and the pools of older ones."""

    _MOST_FOLLOWED = _MOST_AT_ONCE = 500

    def __init__(self, model: AdaptiveModel, measuring: Measuring) -> None:
        super().__init__()
        self._model, self._measuring = model, measuring
        self._pools: list[_Stretch] = []
        self._recent: list[_Stretch] = []

    def add(self, evidence: Evidence) -> None:
        if self._recent or evidence.sample.size:
            self._recent.append(_Stretch(evidence.epoch, evidence.epoch, evidence.changed, evidence.sample))
        if len(self._recent) == 2 * _RECENT:
            self._pool(self._recent[:_RECENT])
            self._recent, self._followed = self._recent[_RECENT:], None

    def snapshot(self) -> dict[str, Any]:
        parts = {"pools": self._pools, "recent": self._recent}
        return {
            name: [vars(each) | {"answers": each.answers.snapshot()} for each in own] for name, own in parts.items()
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._pools, self._recent = (
            [_Stretch(**each | {"answers": Sample.restored(each["answers"])}) for each in snapshot[part]]
            for part in ("pools", "recent")
        )
        self._followed = None

    @property
    def _samples(self) -> list[_Stretch]:
        return self._pools + self._recent

    def _new_filter(self, items: Items) -> "_BankedItems":
        return _BankedItems(self._model, self._measuring(items))

    def _from_one_sample(self, items: Items, sample: _Stretch) -> ItemShares:
        measurement = self._measuring(items)
        measurement.measure(sample.answers)
        return ItemShares(measurement.shares, Z_95 * np.sqrt(measurement.noise), measurement.shares)

    def _pool(self, samples: list[_Stretch]) -> None:
        """Pool epochs between updates, and keep few pools: the shortest are joined, or else the oldest is dropped."""
        cuts = [0, *(place for place, sample in enumerate(samples) if place and sample.is_update), len(samples)]
        pools = self._pools + [_Stretch.pooled(samples[start:end]) for start, end in pairwise(cuts)]
        pools = [pool for pool in pools if pool.last > samples[-1].last - self._model.horizon]
        while len(pools) > _MOST_POOLS:
            spans = {n: pools[n].last - pools[n - 1].first for n in range(1, len(pools)) if not pools[n].is_update}
            if place := min(spans, key=spans.__getitem__, default=0):
                pools[place - 1 : place + 1] = [_Stretch.pooled(pools[place - 1 : place + 1])]
            else:
                del pools[0]
        self._pools = pools


class _BankedItems:
    """A bank's state for some items. A pool counts as one measurement at its middle, in which seasons cancel."""

    def __init__(self, model: AdaptiveModel, measurement: Measurement) -> None:
        self.measurement, self._bank = measurement, FilterBank(model, len(measurement.items.keys), is_coarse=True)
        self._seen = self._epoch = 0

    def catch_up(self, samples: Sequence[_Stretch]) -> None:
        for sample in samples[self._seen :]:
            middle = (sample.first + sample.last) // 2
            self._bank.advance(middle - self._epoch if self._epoch else 1, is_update=sample.is_update)
            self._epoch = middle
            if sample.answers.size:
                epoch = middle if sample.first == sample.last else None
                self._bank.observe(epoch, self.measurement.likelihood(sample.answers))
        self._seen = len(samples)

    def extend(self, other: "_BankedItems") -> None:
        self.measurement.extend(other.measurement)
        self._bank.arrays = [np.concatenate(two, -2) for two in zip(self._bank.arrays, other._bank.arrays, strict=True)]

    def shares(self) -> ItemShares:
        estimate, low, high = self._bank.quantiles(self._epoch).round(_PUBLISHED_DECIMALS)
        return ItemShares(estimate, np.maximum(high - estimate, estimate - low), self.measurement.shares)
