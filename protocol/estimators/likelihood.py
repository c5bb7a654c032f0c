"""How likely the mean of a few answers is, for each true value. It is far from Gaussian where one outcome is rare.

At ε = 4, a user whose value is 0 sends a 1 once in 55 times. If one of three answers is such a 1, their mean is four
standard errors from the truth, and yet that happens every few weeks. So a filter is not told a variance. It is told
that the mean is binomial: debiased answers lie between two ends, and their mean is that of so many *trials* which each
give one end or the other. For randomized response with equal weights, that is exact. Otherwise the number of trials is
chosen to give the variance that answers are seen to have (a quasi-likelihood): more where most answers lie between the
ends, and fewer where a few heavy answers carry the variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.evidence import Sample

VARIANCE_MEMORY = 500
"""The variance of one answer is estimated from the latest answers, among which all earlier ones count as this many.
Fewer would make it noisy where answers are few, and more would make it lag behind a change."""
_LONGEST_MEMORY = 30
"""Heavy answers are rare, so more are remembered where there are any, but no more than this many epochs' worth."""
_UNSEEN_VARIANCE = 1 / 3
"""The mean squared distance from either end of the range to a value about which nothing is known."""
_TRIALS_TO_DOUBT = 2
"""A sample that has not shown a rare outcome is taken to leave its chance uncertain by this many over its trials."""


def variance_decay(remembered: float, sample: Sample) -> float:
    """Return the factor on the earlier answers, of which there are this many, when a sample is added to them."""
    memory = np.clip(_LONGEST_MEMORY * sample.size, VARIANCE_MEMORY, VARIANCE_MEMORY * max(1, sample.heaviest) ** 2)
    return min(1.0, float(memory) / max(1, remembered))


def weighted_variance(plain: Floats, by_squares: Floats, squares: Floats | float, heaviest: Floats | float) -> Floats:
    """Return the variance of a weighted mean, times its effective number of answers.

    That is the answers' `plain` variance only if weights have nothing to do with values. But heavy answers are those of
    users who have stayed long, who may differ from the rest. So it is also worked out `by_squares` of the weights,
    whose total is `squares`. Such answers are rare, and may be missing so far, so one more of the `heaviest` weight is
    counted in, from a user who could have any value.
    """
    unseen = np.maximum(0, np.square(heaviest) - 1)
    return np.asarray(
        np.maximum(plain, (squares * by_squares + unseen * (plain + _UNSEEN_VARIANCE)) / (squares + unseen))
    )


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of one sample's mean in each of some series. Each array is a column, with a row for each."""

    mean: Floats
    lowest: Floats
    highest: Floats
    """What one debiased answer can be. The range reaches beyond [0, 1] at both ends."""
    trials: Floats
    steepest: Floats
    """The most that the log-likelihood falls for each unit of distance from the mean. Any answer may be a lie, so no
    answer is more than e^ε times as likely under one value as under another."""

    @classmethod
    def of(
        cls, sample: Sample, mean: Floats, ends: Floats, level: Floats, variance: Floats, epsilon: float
    ) -> "Likelihood":
        """Return it for answers between two `ends` that have had this `variance` of late, at a mean of `level`."""
        (lowest, highest), level = ends, np.clip(level, 0, 1)
        trials = sample.size * (level - lowest) * (highest - level) / variance
        steepest = epsilon * sample.size * sample.squared.total / sample.cubed / (highest - lowest)
        return cls(*(each[:, None] for each in (np.clip(mean, lowest, highest), lowest, highest, trials, steepest)))

    def given(self, prior_mean: Floats, prior_variance: Floats) -> tuple[Floats, Floats]:
        """Return the variance for Kalman's update of Gaussian beliefs, and the log of the mean's chance under each.

        Both are by Laplace's method, around the mode of the belief times the likelihood. The chance leaves out a factor
        that is the same for all beliefs. The last axis but one of the beliefs is the series.
        """
        before = self._within_reach(prior_mean)
        # With the variance taken as linear from the belief's mean to the sample's, the mode solves a quadratic.
        at_prior, at_mean = self._variance(before), self._variance(self.mean)
        root = np.sqrt((at_prior - prior_variance) ** 2 + 4 * prior_variance * at_mean)
        mode = self._within_reach(
            before + 2 * prior_variance * (self.mean - before) / (at_prior + prior_variance + root)
        )

        # A rare outcome may be likelier than the mode says. As in Wilson's interval, the variance is taken further in.
        middle, width = (self.lowest + self.highest) / 2, self.highest - self.lowest
        doubted = self._variance(mode) + (_TRIALS_TO_DOUBT * width / self.trials) ** 2
        deviation = np.sqrt(prior_variance * doubted / (prior_variance + doubted))
        noise = self._variance(mode + np.clip(middle - mode, -deviation, deviation))

        seen, expected = (self.mean - self.lowest) / width, (mode - self.lowest) / width
        deviance = self.trials * (rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected))
        surprise = np.minimum(deviance, self.steepest * np.abs(self.mean - mode))
        return noise, -surprise - ((mode - before) ** 2 / prior_variance + np.log1p(prior_variance / noise)) / 2

    def _variance(self, level: Floats) -> Floats:
        """Return the variance of the sample's mean, if this is the true value."""
        return (level - self.lowest) * (self.highest - level) / self.trials

    def _within_reach(self, level: Floats) -> Floats:
        """A Gaussian belief may stray out of [0, 1]. It is held half way to the ends, at which the variance is 0."""
        return np.minimum(np.maximum(level, self.lowest / 2), (1 + self.highest) / 2)
