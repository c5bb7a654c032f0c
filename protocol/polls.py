"""The paper's poll: a private estimate of the share of voters who still have a yes to spend."""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.belief import Z_95
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.randomizers import MeanRandomizer
from ldpstream.protocol.readings import Level

POLL_SHARE = 0.25
"""The share of a voter's ε that all polls together take. The paper leaves this much unspent."""


@dataclass(frozen=True)
class Poll:
    """In fixed epochs, a vote carries a second noisy bit. An epoch is answered once, which caps the loss."""

    epochs: tuple[int, ...]
    response: MeanRandomizer

    @classmethod
    def spread(cls, polls: int, epochs: int, epsilon: float) -> "Poll | None":
        """Return evenly spaced polls, the last in the last epoch, or None for none."""
        when = tuple(sorted({math.ceil(epochs * (n + 1) / polls) for n in range(min(polls, epochs))} if polls else ()))
        return cls(when, MeanRandomizer.at(epsilon * POLL_SHARE * (1 - 1e-12) / len(when))) if when else None

    def answer(self, has_budget: Flags, draws: Ints) -> Ints:
        """Return what each voter adds to its vote: 2 for a noisy "I have a yes left", and else 0."""
        return 2 * self.response.randomize(has_budget.astype(np.float64), np.ones(len(draws), bool), draws)

    def result(self, votes: Counts) -> Level:
        """Return the share of the voters with budget left."""
        no, yes = self.response.debiased.tolist()
        share = no + (yes - no) * (votes[2] + votes[3]) / votes.total
        error = Z_95 * math.sqrt(-no * yes / votes.total)
        return Level(share, share - error, share + error, share)
