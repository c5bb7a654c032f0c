"""One epoch's answers as an estimator takes them: weighted to stand for all active users, and with what votes showed.

Users in a reserve have unequal chances of being called. One who has come for a year has probably answered already, and
a newcomer has not. Weighting each answer by the inverse of its user's chance of being called then and not before
(Horvitz-Thompson) makes the sample stand for everyone who is active, those who have spent their answer included.
"""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.messages import STRATA, Counts, Tally, TurnSums
from ldpstream.protocol.parts.reserve import CHANCES

PLAIN_WEIGHT = 2**16
"""Weights are integers, in which an answer from a simple random sample has this much."""
_TRIMMED = 0.01
"""The largest weights are cut down until this share of the active users is not stood for. It bounds the bias that
trimming adds. A smaller share would let a few seldom called users dominate an epoch's variance."""
_INVERSE_CHANCES = 1 / np.maximum(CHANCES, CHANCES[-2])
"""By stratum. The last stratum is never called, and gets the weight of the one before."""


@dataclass(frozen=True)
class Evidence:
    """What one epoch says about one metric."""

    epoch: int
    active: float
    """About how many users were active."""
    answers: Counts
    """The randomized values, unless they were only cover."""
    weighted: Counts
    """The same values, each with the sum of its answers' weights in place of their number."""
    changed: bool
    """Whether votes showed a change, so that earlier answers are out of date."""
    watched: bool
    """Whether there were enough voters for their silence to mean that nothing changed."""
    exhausted: bool = False
    """Whether there have been more changes than the plan provides for."""

    @classmethod
    def from_reserve(cls, tally: Tally, changed: bool) -> "Evidence":
        """Return the evidence of answers that carry their strata."""
        answers = Counts.added(tally.answers.values // STRATA, tally.answers.times)
        weights = _weighted(tally.answers, (tally.turns or TurnSums()).strata)
        return cls(tally.epoch, tally.active, answers, weights, changed, watched=tally.votes.total > 0)


def equally_weighted(answers: Counts) -> Counts:
    """Return the weights of a simple random sample."""
    return Counts(answers.values, answers.times * PLAIN_WEIGHT)


def _weighted(answers: Counts, strata: Ints) -> Counts:
    """Return the weight of each value, given how many active users each stratum had.

    The total is what the answers are worth as a simple random sample (Kish's effective size). It is scaled by the
    weights of all who were active, and not by those of the few who were drawn: or an epoch would count for less
    whenever a seldom called user was in it, and an average over epochs would lean toward newcomers.
    """
    if not answers.total:
        return Counts()
    weights = _trimmed_weights(strata)
    stood_for = strata * weights / _INVERSE_CHANCES
    scale = PLAIN_WEIGHT * stood_for.sum() / (stood_for @ weights)
    each = np.maximum(1, np.rint(weights * scale)).astype(np.int64)
    return Counts.added(answers.values // STRATA, answers.times * each[answers.values % STRATA])


def _trimmed_weights(strata: Ints) -> Floats:
    """Return each stratum's weight, under the lowest cap that leaves at most _TRIMMED of the users not stood for."""
    present = np.flatnonzero(strata)
    inverses, shares = _INVERSE_CHANCES[present], strata[present] / strata.sum()
    lost_by_cap = np.maximum(0, 1 - inverses[:, None] / inverses) @ shares
    return np.asarray(np.minimum(_INVERSE_CHANCES, inverses[lost_by_cap <= _TRIMMED].min()))
