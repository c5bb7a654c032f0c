"""Frequency oracles: they estimate the share of any item that is asked about, from the tallied answers.

An answer *supports* some items, and its user's own more often than any other. So an item's share follows from how many
answers support it, and nothing need be kept for an item until somebody asks.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.estimators.likelihood import Likelihood, variance_decay, weighted_variance
from ldpstream.protocol.estimators.mixture_filter import MixtureFilter
from ldpstream.protocol.estimators.ratios import Ratio
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Evidence, Sample
from ldpstream.protocol.items import NO_ITEM, Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import FilterModel, LastUpdateModel
from ldpstream.protocol.results import Z_95

_PRIOR_HITS, _PRIOR_ANSWERS = 2.0, 4.0
"""An item's chance of being supported starts as if it had been by this many answers, of this many."""


@dataclass(frozen=True)
class ItemShares:
    """For each item asked about, its share of events and the half-width of a 95% interval, neither of them clipped."""

    estimate: Floats
    error: Floats
    unbiased: Floats
    """From the newest answers alone, with no smoothing."""


class FrequencyOracle(Protocol):
    """Is given every epoch once, in order, and may be asked about any items after each."""

    @property
    def is_ready(self) -> bool:
        """Whether it has any answers to go by."""

    def add(self, evidence: Evidence) -> None:
        """Take in one epoch."""

    def ask(self, items: Items) -> ItemShares:
        """Return the items' shares in the epoch last added."""

    def is_present(self, estimate: float, error: float) -> bool:
        """Return whether an item that once stood out from the noise may still be listed, given its share now."""

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Forget all else, and go on from a snapshot."""


class LastUpdateOracle:
    """The paper's oracle: ⟨Φe_v, ỹ⟩ for the last update's ỹ, with a Hoeffding interval."""

    def __init__(self, model: LastUpdateModel, randomizer: ProjectionRandomizer) -> None:
        self._model, self._randomizer = model, randomizer
        self._answers = Counts()
        self._is_stale = False
        """Whether there has been a change since those answers."""
        self._moved = math.inf
        """How far any share may have moved since."""

    @property
    def is_ready(self) -> bool:
        return self._answers.total > 0

    def add(self, evidence: Evidence) -> None:
        if has_answers := evidence.answers.total > 0:
            self._answers = evidence.answers
        self._is_stale = not has_answers and (self._is_stale or evidence.changed)
        is_watched = evidence.watched and not self._is_stale
        self._moved = self._model.moved_since_update(has_answers=has_answers, watched=is_watched)

    def ask(self, items: Items) -> ItemShares:
        randomizer, answers = self._randomizer, self._answers.total
        estimate = randomizer.debiased_share(randomizer.support(self._answers, items) / answers)
        noise = self._model.error(1 / randomizer.signal, answers)
        crosstalk = self._model.error(2, randomizer.projection.width)  # other items' columns of Φ are not orthogonal
        return ItemShares(estimate, np.full(len(estimate), noise + crosstalk + self._moved), estimate)

    def is_present(self, estimate: float, error: float) -> bool:
        """Items stand out in the very answers that the estimates are from, so none can have gone since."""
        return True

    def snapshot(self) -> dict[str, Any]:
        return {"answers": asdict(self._answers), "is_stale": self._is_stale, "moved": self._moved}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._answers, self._is_stale = Counts(**snapshot["answers"]), snapshot["is_stale"]
        self._moved = snapshot["moved"]


class Measurement:
    """Some items' debiased shares in the latest sample of answers, and the variances of those."""

    def __init__(self, randomizer: HadamardRandomizer, items: Items) -> None:
        self._randomizer, self.items = randomizer, items
        self.shares, self.noise, self._level = np.zeros((3, len(items.keys)))
        self._ends = randomizer.debiased_share(np.array([[0.0], [1.0]]))
        self._hits, self._answers = np.full((2, len(items.keys)), _PRIOR_HITS), np.full((2, 1), _PRIOR_ANSWERS)
        """How many of the recent answers supported each item, and how many there were: by weight, and by its square."""

    def measure(self, sample: Sample) -> None:
        """Take in a sample."""
        randomizer, kept = self._randomizer, variance_decay(self._answers[0, 0], sample)
        support = randomizer.support(sample.weighted, self.items)
        squared = support if sample.squared is sample.weighted else randomizer.support(sample.squared, self.items)
        self._hits = self._hits * kept + np.stack([support, squared]) / PLAIN_WEIGHT
        self._answers = (
            self._answers * kept + np.array([[sample.weighted.total], [sample.squared.total]]) / PLAIN_WEIGHT
        )
        stray = randomizer.stray_chance
        chance, by_squares = np.clip(self._hits / self._answers, stray, max(0.5, stray))
        variances = np.stack([chance * (1 - chance), by_squares * (1 - 2 * chance) + chance**2]) / randomizer.signal**2
        self.shares, self._level = (
            randomizer.debiased_share(each) for each in (support / sample.weighted.total, chance)
        )
        self.noise = weighted_variance(variances[0], variances[1], self._answers[1, 0], sample.heaviest) / sample.size

    def likelihood(self, sample: Sample) -> Likelihood:
        """Take in a sample, and return the likelihood of each item's share in it."""
        self.measure(sample)
        ends, epsilon = np.broadcast_to(self._ends, (2, len(self.shares))), math.log(self._randomizer.worst_ratio)
        return Likelihood.of(sample, self.shares, ends, self._level, self.noise * sample.size, epsilon)

    @property
    def recent_shares(self) -> Floats:
        """The items' debiased shares in the last few hundred answers."""
        return self._randomizer.debiased_share(self._hits[0] / self._answers[0])

    def extend(self, other: "Measurement") -> None:
        """Add the items of another measurement, which has taken in the same samples."""
        self.items = self.items.followed_by(other.items)
        self._hits, self.shares = np.hstack([self._hits, other._hits]), np.append(self.shares, other.shares)


class RatioMeasurement(Measurement):
    """The same under a private filter: shares among the users who have any item, as `ratios.py` explains."""

    def __init__(self, randomizer: HadamardRandomizer, items: Items) -> None:
        super().__init__(randomizer, items)
        self._none = Measurement(randomizer, NO_ITEM)

    def measure(self, sample: Sample) -> None:
        super().measure(sample)
        self._none.measure(sample)
        ratio = Ratio.of(self.recent_shares, 1 - self._none.recent_shares.item(), self._answers[0, 0])
        self.shares, self._level = ratio.linearized(self.shares, 1 - self._none.shares), ratio.values
        self._ends = ratio.linearized(self._none._ends, 1 - self._none._ends)
        # An answer that supports "none" is less likely to support an item. Leaving that out errs toward more noise.
        self.noise = (self.noise + ratio.values**2 * self._none.noise) / ratio.share**2


Measuring: TypeAlias = Callable[[Items], Measurement]
"""Gives a measurement of some items that has seen nothing."""
_Sample = TypeVar("_Sample")


class FollowedItems(Protocol[_Sample]):  # type: ignore[misc]  # the sample's type is invariant on purpose
    """A filter's state for some items."""

    measurement: Measurement

    def catch_up(self, samples: Sequence[_Sample]) -> None:
        """Take in those of an oracle's samples that are new since the last call."""

    def extend(self, other: Self) -> None:
        """Follow another's items too. It has seen the same samples."""

    def shares(self) -> ItemShares:
        """Return the items' shares after the last sample."""


class FilteringOracle(ABC, Generic[_Sample]):
    """Keeps samples of answers, and runs a filter over them for each item that is asked about.

    It goes on following those items, so that asking about them after each epoch costs one step, and not a replay.
    """

    _MOST_FOLLOWED: int
    _MOST_AT_ONCE: int
    """A query of more items than can be followed is worked through in blocks of this many."""

    def __init__(self) -> None:
        self._followed: FollowedItems[_Sample] | None = None

    @property
    @abstractmethod
    def _samples(self) -> list[_Sample]:
        """Those that the estimates go by, oldest first. Set `_followed` to None on any change but an append."""

    @abstractmethod
    def _new_filter(self, items: Items) -> FollowedItems[_Sample]: ...

    @abstractmethod
    def _from_one_sample(self, items: Items, sample: _Sample, /) -> ItemShares:
        """Return the shares where there is nothing to combine, which is much quicker than through a filter."""

    @property
    def is_ready(self) -> bool:
        return bool(self._samples)

    def is_present(self, estimate: float, error: float) -> bool:
        return estimate > error

    def ask(self, items: Items) -> ItemShares:
        samples, count = self._samples, len(items.keys)
        if len(samples) == 1:
            return self._from_one_sample(items, samples[0])
        if count > self._MOST_FOLLOWED:
            blocks = (items[start : start + self._MOST_AT_ONCE] for start in range(0, count, self._MOST_AT_ONCE))
            parts = [vars(self._filtered(block).shares()).values() for block in blocks]
            return ItemShares(*map(np.concatenate, zip(*parts, strict=True)))
        if self._followed is None or len(self._followed.measurement.items.keys) > self._MOST_FOLLOWED:
            self._followed = self._filtered(items)
        followed = self._followed
        followed.catch_up(samples)
        if len(new := np.flatnonzero(~np.isin(items.keys, followed.measurement.items.keys))):
            followed.extend(self._filtered(items[new]))
        places = {key: place for place, key in enumerate(followed.measurement.items.keys.tolist())}
        chosen = [places[key] for key in items.keys.tolist()]
        return ItemShares(*(column[chosen] for column in vars(followed.shares()).values()))

    def _filtered(self, items: Items) -> FollowedItems[_Sample]:
        followed = self._new_filter(items)
        followed.catch_up(self._samples)
        return followed


class FilteredOracle(FilteringOracle[Evidence]):
    """The oracle of `tuned`: a mixture filter over the epochs since the last change."""

    _MOST_FOLLOWED, _MOST_AT_ONCE = 1000, sys.maxsize

    def __init__(self, model: FilterModel, measuring: Measuring) -> None:
        super().__init__()
        self._model, self._measuring = model, measuring
        self._epochs: list[Evidence] = []

    def add(self, evidence: Evidence) -> None:
        if evidence.changed:
            self._epochs, self._followed = [], None
        if self._epochs or evidence.answers.total:
            self._epochs.append(evidence)

    def snapshot(self) -> dict[str, Any]:
        """There may be thousands of epochs, so their answers are joined into one pair of arrays."""
        answers = [Counts(), *(each.answers for each in self._epochs)]
        return {
            "epochs": [[e.epoch, e.active, e.changed, e.watched, e.exhausted] for e in self._epochs],
            "ends": np.cumsum([len(each.values) for each in answers]),
            "answers": np.hstack([[each.values, each.times] for each in answers]),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        answers = (Counts(*part) for part in np.hsplit(snapshot["answers"], snapshot["ends"])[1:])
        self._epochs = [
            Evidence(epoch, active, own, Sample.simple(own), *flags)
            for (epoch, active, *flags), own in zip(snapshot["epochs"], answers, strict=False)
        ]
        self._followed = None

    @property
    def _samples(self) -> list[Evidence]:
        return self._epochs

    def _new_filter(self, items: Items) -> "_FilteredItems":
        return _FilteredItems(self._model, self._measuring(items), self._epochs[0])

    def _from_one_sample(self, items: Items, evidence: Evidence) -> ItemShares:
        measurement = self._measuring(items)
        measurement.measure(evidence.sample)
        return _among_active(measurement.shares, measurement.noise, measurement.shares, evidence.active)


class _FilteredItems:
    """A mixture filter's state for some items, starting from the first epoch after a change."""

    def __init__(self, model: FilterModel, measurement: Measurement, first: Evidence) -> None:
        measurement.measure(first.sample)
        self.measurement, self._filter = measurement, MixtureFilter(model, measurement.shares)
        self._filter.observe(measurement.shares, measurement.noise)
        self._seen, self._active = 1, first.active

    def catch_up(self, samples: Sequence[Evidence]) -> None:
        for evidence in samples[self._seen :]:
            self._filter.advance(evidence)
            if evidence.answers.total:
                self.measurement.measure(evidence.sample)
                self._filter.observe(self.measurement.shares, self.measurement.noise)
        self._seen, self._active = len(samples), samples[-1].active

    def extend(self, other: "_FilteredItems") -> None:
        self.measurement.extend(other.measurement)
        self._filter.extend(other._filter)

    def shares(self) -> ItemShares:
        return _among_active(*self._filter.summary(), self.measurement.shares, self._active)


def _among_active(mean: Floats, variance: Floats, unbiased: Floats, active: float) -> ItemShares:
    """Return shares among the users who happen to be active, which scatter around the levels that are estimated."""
    share = np.clip(mean, 0, 1)
    return ItemShares(mean, Z_95 * np.sqrt(variance + share * (1 - share) / max(active, 1)), unbiased)
