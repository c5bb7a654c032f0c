"""The tuned estimate: a Bayesian filter that merges the last update with each epoch's panel.

The level may drift and may jump unseen by the voters. The filter runs one regime for each pairing
of a drift rate with a jump size, and lets the reports weigh them. Within a regime it keeps a few
Gaussian hypotheses about when the last jump was. It sees only tallies, so it costs no privacy.
"""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.messages import Bulletin, Tally
from ldpstream.protocol.randomizers import MeanRandomizer
from ldpstream.protocol.readings import Level

_Z_95 = 1.96
_HYPOTHESES = 8
_DRIFT_RATES = 6
_LARGE_JUMP = 0.25
_LARGE_JUMPS_MISSED = 0.02
_VARIANCE_MEMORY = 500
"""Earlier reports count as this many when the variance of a report is estimated."""


@dataclass(frozen=True)
class FilterModel:
    """The filter's prior."""

    epochs: int
    jump_chance: float
    """The chance of a jump in any one epoch."""
    small_jump: float
    """The size of a jump that voters would not notice at once."""
    noticed: float | None
    """The size of a change that the voters announce, if they can announce any."""
    quorum: float
    """With fewer votes than this, silence says nothing."""
    drift_chance: float

    def tracker(self, randomizer: MeanRandomizer) -> "Filter":
        """Return a tracker that has seen nothing."""
        return Filter(self, randomizer)

    def is_outrun(self, bulletin: Bulletin) -> bool:
        """Return False: each update brings fresh voters."""
        return False


class Filter:
    """Turns each epoch's reports into an observation, and the belief into an interval."""

    def __init__(self, model: FilterModel, randomizer: MeanRandomizer) -> None:
        self._belief = Belief(model)
        self._quorum = model.quorum
        self._debiased = randomizer.debiased
        self._recent = randomizer.probabilities(np.array([0.0, 1.0])).sum(axis=1) * 2
        self._started = False

    def step(self, tally: Tally, *, changed: bool, updated: bool, exhausted: bool) -> Level | None:
        """Take in one epoch."""
        self._belief.advance(changed=changed, watched=tally.votes.total >= self._quorum and not exhausted)
        counts = tally.estimates.dense(len(self._debiased))
        self._recent = self._recent * min(1, _VARIANCE_MEMORY / self._recent.sum()) + counts
        report_variance = float(_moments(self._recent + 0.1, self._debiased, np.zeros(1))[1])
        unbiased = None
        if reports := tally.estimates.total:
            unbiased = float(counts @ self._debiased) / reports
            self._belief.observe(unbiased, report_variance / reports)
            self._started = True
        if not self._started:
            return None
        mean, variance = self._belief.summary()
        # The mean of the users who happen to be active scatters around the level.
        error = _Z_95 * math.sqrt(variance + min(0.25, report_variance) / max(tally.active, 1))
        return Level(mean, mean - error, mean + error, unbiased)


class Belief:
    """A Gaussian mixture over the level: a row for each regime, and in it hypotheses, oldest first."""

    def __init__(self, model: FilterModel) -> None:
        rates = np.r_[0, np.geomspace(0.03 / math.sqrt(model.epochs), 0.1, _DRIFT_RATES)]
        rate_prior = np.r_[1 - model.drift_chance, np.full(_DRIFT_RATES, model.drift_chance / _DRIFT_RATES)]
        self._model = model
        self._drift = np.tile(rates, 2)[:, None] ** 2
        self._large = np.repeat([False, True], len(rates))
        self._prior = np.tile(rate_prior, 2) / 2
        self._weight = np.outer(self._prior, np.full(_HYPOTHESES, 1 / _HYPOTHESES))
        self._mean = np.full_like(self._weight, 0.5)
        self._variance = np.ones_like(self._weight)

    def summary(self) -> tuple[float, float]:
        """Return the mean and variance of the level."""
        mean, variance = _moments(self._weight.ravel(), self._mean.ravel(), self._variance.ravel())
        return float(mean), float(variance)

    def advance(self, *, changed: bool, watched: bool) -> None:
        """Move on one epoch. If the voters announced a change, forget the level but not the regime."""
        model = self._model
        mean, variance = self.summary()
        missed = 1.0
        if watched and model.noticed:
            # Fast drift would keep the voters busy, so what they say is evidence about the regime.
            busy = np.minimum(self._drift / model.noticed**2, 1)
            self._weight = self._weight * (busy + model.jump_chance if changed else 1 / (1 + busy))
            missed = _LARGE_JUMPS_MISSED
        if changed:
            self._mean[:], self._variance[:] = mean, 1.0
            return
        chance = model.jump_chance * np.where(self._large, missed, 1.0)
        size = np.where(self._large, _LARGE_JUMP, model.small_jump)
        # A jump may also enter another regime, so that none is ever ruled out for good.
        jumped = chance * (self._weight.sum(axis=1) + self._prior) / 2
        self._weight = np.column_stack([self._weight * (1 - chance[:, None]), jumped])
        self._mean = np.column_stack([self._mean, np.full(len(size), mean)])
        self._variance = np.column_stack([self._variance + self._drift, variance + size**2])
        self._merge_closest()

    def observe(self, value: float, noise_variance: float) -> None:
        """Condition on an unbiased measurement of the level."""
        spread = self._variance + noise_variance
        surprise = value - self._mean
        log_weight = np.log(self._weight) - (np.log(spread) + surprise**2 / spread) / 2
        weight = np.exp(np.maximum(log_weight - log_weight.max(), -100))
        self._weight = weight / weight.sum()
        self._mean = self._mean + surprise * self._variance / spread
        self._variance = self._variance * noise_variance / spread

    def _merge_closest(self) -> None:
        """In each regime, merge the two neighbouring hypotheses that lose least by it (Runnalls' cost)."""
        weight, mean, variance = (
            np.stack([part[:, :-1], part[:, 1:]], axis=-1) for part in (self._weight, self._mean, self._variance)
        )
        merged_mean, merged_variance = _moments(weight, mean, variance)
        best = (weight * np.log(merged_variance[..., None] / variance)).sum(axis=-1).argmin(axis=1)
        side = np.sign(np.arange(_HYPOTHESES) - best[:, None]) + 1
        self._weight, self._mean, self._variance = (
            np.choose(side, [pairs[..., 0], merged, pairs[..., 1]])
            for pairs, merged in (
                (weight, weight.sum(axis=-1)),
                (mean, merged_mean),
                (variance, merged_variance),
            )
        )
        self._weight = np.maximum(self._weight / self._weight.sum(), 1e-100)


def _moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the mean and variance of mixtures whose parts lie along the last axis."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    mean = (shares * means).sum(axis=-1, keepdims=True)
    return mean[..., 0], (shares * (variances + (means - mean) ** 2)).sum(axis=-1)
