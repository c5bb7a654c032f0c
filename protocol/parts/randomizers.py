"""The randomizers of votes, means and polls: their output probabilities, and the privacy loss of each.

`user/randomizers.py` draws from them.

Probabilities are integers out of `TICKS`, rounded toward more noise. The accountant reads the same
integers that the samplers compare with, so rounding cannot hide any loss.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import TICKS

_TOO_SMALL = "epsilon is too small for a report to carry any information. Raise it."
_ROUNDING_TICKS = 4
"""More than floating point can err by, in a probability out of TICKS."""
POLL_SHARE = 0.25
"""The share of a voter's ε that all polls together take. The paper leaves this much unspent."""


def lie_ticks(epsilon: float, outcomes: int = 2) -> int:
    """Return 1 / (e^ε + outcomes − 1) in ticks, rounded up by more than floating point can err."""
    odds = math.exp(-epsilon)
    return math.ceil(TICKS * odds / (1 + (outcomes - 1) * odds)) + _ROUNDING_TICKS


@dataclass(frozen=True)
class VoteRandomizer:
    """Sends 1 with probability p after a yes, and q after a no.

    Two inputs may say yes in different epochs, so each yes that a user may spend loses
    ln(p/q) + ln((1−q)/(1−p)), however many noes surround it.
    """

    yes_ticks: int
    no_ticks: int

    def __post_init__(self) -> None:
        if not 0 < self.no_ticks < self.yes_ticks < TICKS:
            raise InputError(_TOO_SMALL)

    @classmethod
    def symmetric(cls, level: float) -> "VoteRandomizer":
        """The paper's vote at noise level a: p = 1 − q = e^a / (e^a + 1). A yes loses 2a."""
        return cls(TICKS - lie_ticks(level), lie_ticks(level))

    @classmethod
    def for_rare_yes(cls, epsilon: float) -> "VoteRandomizer":
        """p = 1/2 and q = 1 / (e^ε + 1): the best signal against a crowd of noes. A yes loses ε."""
        return cls(TICKS // 2, lie_ticks(epsilon))

    @property
    def worst_ratio(self) -> Fraction:
        """The largest factor by which one spendable yes can change a transcript's probability."""
        return Fraction(self.yes_ticks * (TICKS - self.no_ticks), self.no_ticks * (TICKS - self.yes_ticks))

    def chance(self, yes_share: float) -> float:
        """Return the chance of a 1 from a crowd in which this share says yes."""
        return (self.no_ticks + yes_share * (self.yes_ticks - self.no_ticks)) / TICKS


@dataclass(frozen=True)
class MeanRandomizer:
    """Sends one of k evenly spaced levels for a mean in [0, 1].

    Every level has probability q = 1 / (e^ε + k − 1). The remaining 1 − kq is split between the two
    levels around the mean, in proportion to their nearness. So each level's probability lies in
    [q, q·e^ε], and an answer loses ε. With k = 2 this is the paper's Est.
    """

    levels: int
    floor_ticks: int
    """q, in ticks."""

    def __post_init__(self) -> None:
        if self.levels < 2 or self.floor_ticks < 1 or self._signal_ticks < 1:
            raise InputError(_TOO_SMALL)

    @classmethod
    def at(cls, epsilon: float, levels: int = 2) -> "MeanRandomizer":
        """Return the randomizer that loses at most `epsilon`."""
        return cls(levels, lie_ticks(epsilon, levels))

    @property
    def _signal_ticks(self) -> int:
        return TICKS - self.levels * self.floor_ticks

    @property
    def worst_ratio(self) -> Fraction:
        """The largest factor by which the input can change an answer's probability."""
        return Fraction(self.floor_ticks + self._signal_ticks, self.floor_ticks)

    @property
    def true_chance(self) -> float:
        """The chance of a level when the mean lies exactly on it."""
        return (self.floor_ticks + self._signal_ticks) / TICKS

    @property
    def size(self) -> int:
        """Answers are integers below this."""
        return self.levels

    @property
    def debiased(self) -> Floats:
        """For each level, a number whose expectation is the user's mean."""
        return 0.5 + (np.linspace(0, 1, self.levels) - 0.5) * TICKS / self._signal_ticks

    def ticks_at_least(self, level: int, means: Floats) -> Ints:
        """Return the chance of this level or a higher one, for each mean."""
        nearness = np.clip(means * (self.levels - 1) - (level - 1), 0, 1)
        return (self.levels - level) * self.floor_ticks + (nearness * self._signal_ticks).astype(np.int64)

    def probabilities(self, means: Floats) -> Floats:
        """Return the chance of each level (rows) for each mean (columns)."""
        tails = [self.ticks_at_least(level, means) for level in range(1, self.levels)]
        return np.asarray(-np.diff(tails, axis=0, prepend=TICKS, append=0) / TICKS)


@dataclass(frozen=True)
class Poll:
    """The paper's poll: a private estimate of the share of voters who still have a yes to spend.

    In fixed epochs, a vote carries a second noisy bit. A user votes once in an epoch, which caps the loss.
    """

    epochs: tuple[int, ...]
    response: MeanRandomizer

    @classmethod
    def spread(cls, polls: int, epochs: int, epsilon: float) -> "Poll | None":
        """Return evenly spaced polls, the last in the last epoch, or None for none."""
        when = tuple(sorted({math.ceil(epochs * (n + 1) / polls) for n in range(min(polls, epochs))}))
        just_under_share = epsilon * POLL_SHARE * (1 - 1e-12)  # so that rounding cannot take the sum over ε
        return cls(when, MeanRandomizer.at(just_under_share / len(when))) if when else None
