"""The shares that are tested or pooled: a mean, the shares up to a distribution's edges, or those of some items.

Each is the mean of a debiased answer x. All that is needed of a sample is then a few sums for each series.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Sample
from ldpstream.protocol.items import NO_ITEM, Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer


class Series(Protocol):
    """Some named series. In each array they are followed by one more: whether a user has a value (`ratios.py`'s h).

    With no private filter, that last one is 1 for every answer.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """What each is called."""

    @property
    def candidates(self) -> int:
        """How many series these were picked from. All of those share the chance of a false change."""

    @property
    def ends(self) -> Floats:
        """Two rows, with the least and the greatest x."""

    def sums(self, sample: Sample) -> Floats:
        """Return three rows, with Σ w x, Σ w² x and Σ w² x² over the answers, whose weights are w."""

    def moments(self, weights: Counts) -> Floats:
        """Return four rows, with Σ w, Σ w x, Σ w x² and Σ w x h, given the total weight w of each randomized value."""

    def only(self, name: str) -> "Series":
        """Return one of them."""


@dataclass(frozen=True)
class TabledSeries:
    """Series of answers that take few values, so that x can be looked up."""

    names: tuple[str, ...]
    debiased: Floats
    """x, for each series (rows) and value."""

    @classmethod
    def of(cls, names: tuple[str, ...], debiased: Floats, has_value: Floats | None) -> "TabledSeries":
        """Return the series of some rows, and of any h."""
        return cls(names, np.vstack([debiased, np.ones(debiased.shape[1]) if has_value is None else has_value]))

    @property
    def candidates(self) -> int:
        return len(self.names)

    @property
    def ends(self) -> Floats:
        return np.stack([self.debiased.min(axis=1), self.debiased.max(axis=1)])

    def only(self, name: str) -> "TabledSeries":
        return TabledSeries((name,), self.debiased[[self.names.index(name), -1]])

    def sums(self, sample: Sample) -> Floats:
        sent, squares = self.debiased[:, sample.weighted.values], sample.squared.times
        return np.asarray(np.stack([sent @ sample.weighted.times, sent @ squares, sent**2 @ squares]) / PLAIN_WEIGHT)

    def moments(self, weights: Counts) -> Floats:
        sent = self.debiased[:, weights.values]
        return np.asarray(np.stack([np.ones_like(sent), sent, sent**2, sent * sent[-1]]) @ weights.times / PLAIN_WEIGHT)


@dataclass(frozen=True)
class ItemSeries:
    """The shares of some items. An answer supports an item or does not, so x has two values."""

    names: tuple[str, ...]
    candidates: int
    items: Items
    randomizer: HadamardRandomizer | ProjectionRandomizer
    has_none: bool

    @property
    def ends(self) -> Floats:
        ends = self.randomizer.debiased_share(np.array([0.0, 1.0]))
        return np.column_stack([*[ends] * len(self.names), 1 - ends[::-1] if self.has_none else np.ones(2)])

    def only(self, name: str) -> "ItemSeries":
        return replace(self, names=(name,), items=self.items[np.array([self.names.index(name)])])

    def sums(self, sample: Sample) -> Floats:
        return np.vstack([self.moments(sample.weighted)[1], self.moments(sample.squared)[1:3]])

    def moments(self, weights: Counts) -> Floats:
        """The noise in x and in h is all but independent, and only a user with a value has an item: E[x h] = E[x]."""
        without_value = self.randomizer.support(weights, NO_ITEM) if self.has_none else 0
        high = np.append(self.randomizer.support(weights, self.items), weights.total - without_value)
        (lowest, highest), low = self.ends, weights.total - high
        return np.asarray(np.stack([high * highest**n + low * lowest**n for n in (0, 1, 2, 1)]) / PLAIN_WEIGHT)
