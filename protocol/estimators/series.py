"""The shares in which changes are looked for: a mean, the shares up to a distribution's edges, or those of some items.

Each is the mean of a debiased answer x. All that a test needs of a sample is then three sums for each series.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Sample
from ldpstream.protocol.items import NO_ITEM, Items
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer


class Series(Protocol):
    """Some named series. In each array they are followed by one more: whether a user has a value (`ratios.py`'s h).

    With no private filter, that last one is 1 for every answer.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """What a change in each is called."""

    @property
    def candidates(self) -> int:
        """How many series these were picked from. All of those share the chance of a false change."""

    @property
    def ends(self) -> Floats:
        """Two rows, with the least and the greatest x."""

    def sums(self, sample: Sample) -> Floats:
        """Return three rows, with Σ w x, Σ w² x and Σ w² x² over the answers, whose weights are w."""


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

    def sums(self, sample: Sample) -> Floats:
        sent, squares = self.debiased[:, sample.weighted.values], sample.squared.times
        return np.asarray(np.stack([sent @ sample.weighted.times, sent @ squares, sent**2 @ squares]) / PLAIN_WEIGHT)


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

    def sums(self, sample: Sample) -> Floats:
        (lowest, highest), parts = self.ends, []
        for counts in (sample.weighted, sample.squared):
            without_value = self.randomizer.support(counts, NO_ITEM) if self.has_none else 0
            at_highest = np.append(self.randomizer.support(counts, self.items), counts.total - without_value)
            parts.append((at_highest, counts.total - at_highest))
        powers = zip((parts[0], parts[1], parts[1]), (1, 1, 2), strict=True)
        return np.asarray(np.stack([high * highest**n + low * lowest**n for (high, low), n in powers]) / PLAIN_WEIGHT)
