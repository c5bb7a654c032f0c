"""What a user's value ranges over, which decides how its answer is randomized: a mean in [0, 1], or some items.

For either, an answer with more outcomes says more, and is replaced by noise more often. A larger ε affords more. Each
domain picks the number that gives the least variance.

Under a private filter there is one more outcome, "none", for a user who has no value. It is randomized with the others,
so an answer still loses ε, and whether the user had a value is protected as the value is.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ldpstream.protocol.hashing.hadamard import MOST_BITS
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer

_MOST_LEVELS = 16
_MEANS = np.linspace(0, 1, 61)
"""Those among which a mean's randomizer is judged by its worst."""
_TYPICAL_SHARE = 0.02
"""An item's randomizer is judged by an item that has this share of events."""
_OPEN_CELLS = 2**18
"""With no dictionary, items are hashed into at least this many cells."""
_CHEAP_CELLS, _MOST_SPARE_CELLS = 2**20, 4
"""A hash family may have this many cells, or this many times what the items need. More would slow the center down."""


@dataclass(frozen=True)
class MeanDomain:
    """A user's value is the mean of its events' values, each in [0, 1]."""

    def randomizer(self, epsilon: float) -> MeanRandomizer:
        """Return the randomizer that spends the whole ε on one answer."""
        return min((MeanRandomizer.at(epsilon, k) for k in range(2, _MOST_LEVELS + 1)), key=_worst_variance)

    def randomizer_with_none(self, epsilon: float) -> MeanRandomizer:
        """Return the same with one more level, the last, which stands for no value."""
        return MeanRandomizer.at(epsilon, self.randomizer(epsilon).levels + 1)


@dataclass(frozen=True)
class ItemDomain:
    """A user's value is a histogram: the share of its events that each item has."""

    dictionary_size: int | None
    """The paper's d, or None if items are to be discovered."""
    longest: int = 32
    """In that case, how many bytes of an item are spelled out."""
    top: int = 10
    """How many leaders are listed."""

    def randomizer(self, epsilon: float) -> HadamardRandomizer:
        """Return the randomizer that spends the whole ε on one answer."""
        cells, longest = (self.dictionary_size + 1, 0) if self.dictionary_size else (_OPEN_CELLS, self.longest)
        options = (
            HadamardRandomizer(MeanRandomizer.at(epsilon, 2**bits), math.ceil((cells - 1).bit_length() / bits), longest)
            for bits in range(1, MOST_BITS + 1)
        )
        most_cells = max(_CHEAP_CELLS, _MOST_SPARE_CELLS * cells)
        return min((each for each in options if each.family.cells <= most_cells), key=item_variance)

    def randomizer_with_none(self, epsilon: float) -> HadamardRandomizer:
        """Return the same with room for one more item, so that no dictionary reaches the last cell (`items.NONE`)."""
        return replace(self, dictionary_size=self.dictionary_size and self.dictionary_size + 1).randomizer(epsilon)


Domain: TypeAlias = MeanDomain | ItemDomain


def item_variance(randomizer: HadamardRandomizer) -> float:
    """Return the variance of one debiased answer, for an item with a typical share."""
    chance = randomizer.stray_chance + _TYPICAL_SHARE * randomizer.signal
    return chance * (1 - chance) / randomizer.signal**2


def _worst_variance(randomizer: MeanRandomizer) -> float:
    return float((randomizer.debiased**2 @ randomizer.probabilities(_MEANS) - _MEANS**2).max())
