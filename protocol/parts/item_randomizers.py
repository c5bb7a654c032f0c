"""The randomizers of items: their output probabilities, and the privacy loss of each.

Each answer *supports* some items. It supports the one that it was made from with `hit_chance`, and any other with
`stray_chance`, so counting support gives an unbiased frequency. `user/randomizers.py` draws from them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.hashing import prefixes
from ldpstream.protocol.hashing.hadamard import Family, family
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.protocol.items import Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.randomizers import MeanRandomizer

_BLOCK = 1 << 20
"""The most entries of Φ that are held at once."""


@dataclass(frozen=True)
class _ItemRandomizer(ABC):
    response: MeanRandomizer
    """The randomized response that hides the item. All else in an answer is drawn without looking at it."""

    @property
    def worst_ratio(self) -> Fraction:
        """The largest factor by which the input can change an answer's probability."""
        return self.response.worst_ratio

    @property
    def hit_chance(self) -> float:
        """The chance that an answer supports the item it was made from."""
        return self.response.true_chance

    @property
    @abstractmethod
    def stray_chance(self) -> float:
        """The chance that an answer supports any one other item."""

    @property
    def signal(self) -> float:
        """How much more often an answer supports its own item than another."""
        return self.hit_chance - self.stray_chance

    def debiased_share(self, supporting: Floats | Flags) -> Floats:
        """Return an unbiased estimate of an item's share of events, given the share of answers that support it."""
        return np.asarray((supporting - self.stray_chance) / self.signal)


@dataclass(frozen=True)
class HadamardRandomizer(_ItemRandomizer):
    """Sends a random row of a hash family, and the hash of one of the user's events in that row.

    The row does not depend on the values. Each of the k outcomes has probability q = 1 / (e^ε + k − 1),
    and the remaining 1 − kq goes to the true one. So an answer loses ε.
    """

    digits: int
    """Of a cell, in base k. See `hashing/hadamard.py`."""
    longest: int = 0
    """With no dictionary, how many bytes of an item are spelled out, each by its own slice of users."""

    @property
    def family(self) -> Family:
        """The hashes."""
        return family(self.response.levels.bit_length() - 1, self.digits)

    @property
    def lie_chance(self) -> float:
        """The chance of each outcome but the true one."""
        return (1 - self.hit_chance) / (self.family.outcomes - 1)

    @property
    def stray_chance(self) -> float:
        """Another item is supported by a lie, or by the truth in a row in which it collides with the user's own."""
        return self.lie_chance + self.family.collision * (self.hit_chance - self.lie_chance)

    @property
    def slice_size(self) -> int:
        """The number of possible answers in one slice."""
        return self.family.rows * self.family.outcomes

    @property
    def size(self) -> int:
        """Answers are integers below this."""
        return self.slice_size * (1 + self.longest)

    def of_slice(self, counts: Counts, number: int) -> Counts:
        """Return the answers of one slice, numbered from 0."""
        first = number * self.slice_size
        part = slice(*counts.values.searchsorted([first, first + self.slice_size]))
        return Counts(counts.values[part] - first, counts.times[part])

    def support(self, counts: Counts, items: Items) -> Floats:
        """Return how many of the answers support each item."""
        support = np.zeros(len(items.keys))
        for number, cells in enumerate(prefixes.all_cells(items, self.longest, self.family.cells)):
            if len((part := self.of_slice(counts, number)).values):
                support += self.family.support(part.values, part.times, cells)
        return support


@dataclass(frozen=True)
class Projection:
    """The paper's Φ, from GenProj: `width` rows of entries ±1/√width, derived from a public seed."""

    seed: int
    width: int

    def signs(self, keys: Ints, rows: Ints) -> Ints:
        """Return √width times the entries. The arguments broadcast."""
        return np.asarray(mix(mix(keys ^ self.seed) + rows) >> 63 | 1)

    @staticmethod
    def blocks(length: int, across: int) -> list[slice]:
        """Cut one side of a part of Φ, whose other side is `across` long, into pieces that fit in memory."""
        step = max(1, _BLOCK // max(1, across))
        return [slice(start, min(length, start + step)) for start in range(0, length, step)]


@dataclass(frozen=True)
class ProjectionRandomizer(_ItemRandomizer):
    """The paper's R: sends a random row j of Φ, and a noisy sign for that row of the hashed histogram h.

    The sign is + with probability 1/2 + h_j·√w·(e^b − 1) / 2(e^b + 1). That is Est applied to
    (1 + h_j·√w) / 2, so an answer loses b. Cover is R(0): a fair coin.
    """

    projection: Projection

    @property
    def stray_chance(self) -> float:
        """The chance that an answer's sign is that of another item, over the choice of Φ."""
        return 0.5

    @property
    def size(self) -> int:
        """Answers are integers below this."""
        return 2 * self.projection.width

    def support(self, counts: Counts, items: Items) -> Floats:
        """Return how many of the answers agree in sign with each item's column."""
        rows, signed = counts.values >> 1, counts.times * (2 * (counts.values & 1) - 1)
        agreement = np.zeros(len(items.keys))
        for block in self.projection.blocks(len(items.keys), len(rows)):
            agreement[block] = self.projection.signs(items.keys[block, None], rows) @ signed
        return (counts.total + agreement) / 2


AnswerRandomizer: TypeAlias = MeanRandomizer | HadamardRandomizer | ProjectionRandomizer
