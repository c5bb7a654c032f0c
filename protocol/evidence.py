"""One epoch's answers as an estimator takes them: weighted to stand for all active users, and with what votes showed.

Users in a reserve have unequal chances of being called. One who has come for a year has probably answered already, and
a newcomer has not. Weighting each answer by the inverse of its user's chance of being called then and not before
(Horvitz-Thompson) makes the sample stand for everyone who is active, those who have spent their answer included.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.messages import STRATA, Counts, Tally, TurnSums
from ldpstream.protocol.parts.reserve import INVERSE_CHANCES

PLAIN_WEIGHT = 2**16
"""Weights are integers, in which an answer from a simple random sample has this much."""
_MOST_TRIMMED = 0.01
"""The largest weights may be cut down until this share of the active users is not stood for. It bounds the bias that
trimming adds. A smaller share would let a few seldom called users dominate an epoch's variance."""
_WIDTH_OF_ONE_ANSWER = 0.5
"""In choosing how far to trim, an interval is taken to be this wide over the root of an epoch's effective number of
answers, plus the share that is not stood for. It is less than one epoch's own, since estimates pool several."""


@dataclass(frozen=True)
class Sample:
    """Weighted answers, of one epoch or of several.

    Weights are scaled so that their total is what the answers are worth as a simple random sample (Kish's effective
    size). Equivalently, their squares are expected to have the same total.
    """

    weighted: Counts = field(default_factory=Counts)
    """Each randomized value, with the sum of its answers' weights."""
    squared: Counts = field(default_factory=Counts)
    """The same values, with the sum of the squares of those weights."""
    cubed: int = 0
    """The sum of the cubes of all the weights, which shows how skewed a weighted mean can be."""
    heaviest: float = 1.0
    """The largest weight that any active user's answer would have had, as a multiple of PLAIN_WEIGHT."""
    unrepresented: float = 0.0
    """The share of the active users whom trimmed weights do not stand for."""

    @classmethod
    def simple(cls, answers: Counts) -> "Sample":
        """Return a simple random sample."""
        weighted = Counts(answers.values, answers.times * PLAIN_WEIGHT)
        return cls(weighted, weighted, weighted.total)

    @classmethod
    def from_reserve(cls, answers: Counts, strata: Ints) -> "Sample":
        """Return the sample of answers that carry their strata, given how many active users each stratum had.

        The scale comes from the weights of all who were active, and not from those of the few who were drawn: or an
        epoch would count for less whenever a seldom called user was in it, and an average would lean toward newcomers.
        """
        if not strata.any():
            return cls()
        weights = _trimmed_weights(strata)
        stood_for = strata * weights / INVERSE_CHANCES
        weights *= stood_for.sum() / (stood_for @ weights)
        values, own = answers.values // STRATA, weights[answers.values % STRATA]
        units = (np.maximum(1, np.rint(own**power * PLAIN_WEIGHT)).astype(np.int64) for power in (1, 2, 3))
        weighted, squared, cubed = (Counts.added(values, answers.times * each) for each in units)
        unrepresented = max(0.0, float(1 - stood_for.sum() / strata.sum()))
        return cls(weighted, squared, cubed.total, float(weights[strata > 0].max()), unrepresented)

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """Return several epochs' answers as one sample."""
        return cls(
            Counts.sum([each.weighted for each in samples]),
            Counts.sum([each.squared for each in samples]),
            sum(each.cubed for each in samples),
            max(each.heaviest for each in samples),
            max(each.unrepresented for each in samples),
        )

    @property
    def size(self) -> float:
        """The effective number of answers."""
        return self.weighted.total / PLAIN_WEIGHT

    def snapshot(self) -> list[Any]:
        """Return the sample as one array and some numbers."""
        counts = np.stack([self.weighted.values, self.weighted.times, self.squared.times])
        return [counts, self.cubed, self.heaviest, self.unrepresented]

    @classmethod
    def restored(cls, snapshot: list[Any]) -> "Sample":
        """Return the sample that a snapshot was taken of."""
        (values, weights, squares), *numbers = snapshot
        return cls(Counts(values, weights), Counts(values, squares), *numbers)


@dataclass(frozen=True)
class Evidence:
    """What one epoch says about one metric."""

    epoch: int
    active: float
    """About how many users were active."""
    answers: Counts
    """The randomized values, unless they were only cover."""
    sample: Sample
    """The same answers, weighted."""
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
        sample = Sample.from_reserve(tally.answers, (tally.turns or TurnSums()).strata)
        return cls(tally.epoch, tally.active, answers, sample, changed, watched=tally.votes.total > 0)


def _trimmed_weights(strata: Ints) -> Floats:
    """Return each stratum's weight, under the cap that gives the narrowest interval within _MOST_TRIMMED."""
    present = np.flatnonzero(strata)
    inverses, users = INVERSE_CHANCES[present], strata[present]
    capped = np.minimum(inverses[:, None], inverses)  # a row for each cap that is tried
    stood_for = users * capped / inverses
    lost = 1 - stood_for.sum(axis=1) / users.sum()
    widths = lost + _WIDTH_OF_ONE_ANSWER * np.sqrt((stood_for * capped).sum(axis=1)) / stood_for.sum(axis=1)
    return np.asarray(np.minimum(INVERSE_CHANCES, inverses[np.where(lost <= _MOST_TRIMMED, widths, np.inf).argmin()]))
