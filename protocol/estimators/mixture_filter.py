"""The filter of `tuned`: a Bayesian filter for levels that may drift, and may jump without the voters noticing.

It runs a Kalman filter for each *regime*, a pairing of a rate of drift with a size of jump, and lets the answers weigh
the regimes. Within a regime it keeps a few Gaussian hypotheses about when the last jump was. Unlike `filter_bank.py`,
it starts from the study's guesses, and trusts voters to announce the changes that the plan says they will.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.parts.models import FilterModel
from ldpstream.protocol.results import Z_95

_HYPOTHESES = 8
_HALVINGS = 7
"""Of the search for a median. They leave it within 1/128 of a standard deviation."""
_DRIFT_RATES, _SLOWEST_WANDER, _FASTEST_DRIFT = 6, 0.03, 0.1
"""How many rates of drift are tried: from one that moves a level this far over the study, to this far in an epoch."""
_LARGE_JUMP = 0.25
"""The size of jump that is tried beside the expected one."""
_SURPRISES = 0.02
"""The share of changes that the voters miss although the plan says that they will not."""
_WANDER = 0.2
"""Drift that would carry the level much further than this over the study is unlikely."""
_LOST_VOTERS = 2
"""If the voters that the plan counted on are gone, its guess is suspect too, and jumps are this many times as
likely."""
_MOST_SURPRISE, _LEAST_WEIGHT = 100, 1e-100
"""Bounds on a relative log-likelihood and on a hypothesis's weight, so that none is lost to underflow."""
_OLDER, _NEWER = slice(None, -1), slice(1, None)


class MixtureFilter:
    """Gaussian mixtures over several levels. The axes are level, regime and hypothesis (oldest first)."""

    def __init__(self, model: FilterModel, guesses: Floats) -> None:
        rates = np.r_[0, np.geomspace(_SLOWEST_WANDER / math.sqrt(model.epochs), _FASTEST_DRIFT, _DRIFT_RATES)]
        self._model = model
        self._drift = np.tile(rates, 2)[:, None] ** 2
        self._jump = np.repeat([model.expected_jump, _LARGE_JUMP], len(rates))[:, None] ** 2
        self._prior = self._regimes(model.drift_chance)
        self._lag = 0.0
        """The mean squared error from a change that voters have yet to announce, or are told to ignore."""
        self._weight = np.tile(self._prior / _HYPOTHESES, (len(guesses), 1, _HYPOTHESES))
        self._mean = guesses[:, None, None] + np.zeros_like(self._weight)
        self._variance = np.ones_like(self._weight)

    def extend(self, other: "MixtureFilter") -> None:
        """Follow another filter's levels too."""
        self._weight = np.concatenate([self._weight, other._weight])
        self._mean = np.concatenate([self._mean, other._mean])
        self._variance = np.concatenate([self._variance, other._variance])

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {"arrays": [self._prior, self._weight, self._mean, self._variance], "lag": self._lag}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        (self._prior, self._weight, self._mean, self._variance), self._lag = snapshot["arrays"], snapshot["lag"]

    def summary(self) -> tuple[Floats, Floats]:
        """Return each level's median, and its mean squared error, allowing for a change yet to be announced.

        Unlike the mean, the median is not dragged along by a jump that is possible but unlikely.
        """
        mean, variance = self._moments()
        median, step, scale = mean.copy(), np.sqrt(variance) / 2, self._variance**-0.5
        for _ in range(_HALVINGS):
            below = (self._weight * ndtr((median[:, None, None] - self._mean) * scale)).sum(axis=(1, 2))
            median += np.where(below < self._weight.sum(axis=(1, 2)) / 2, step, -step)
            step /= 2
        return median, variance + (mean - median) ** 2 + self._lag

    def advance(self, evidence: Evidence) -> None:
        """Move on one epoch. If the voters announced a change, forget the levels but not the regimes."""
        model = self._model
        mean, variance = (part[:, None, None] for part in self._moments())
        watched = evidence.watched and model.noticed is not None
        is_quiet = watched and not evidence.changed
        self._lag = model.jump_chance * model.lag + (model.tolerance / Z_95) ** 2 if is_quiet else 0.0
        if evidence.changed:
            if evidence.exhausted:
                self._prior = self._regimes(0.5)
                self._weight[:] = self._prior / _HYPOTHESES
            self._mean[:], self._variance[:] = mean, variance + self._jump if evidence.exhausted else 1.0
            return
        unwatched = 1 if model.noticed is None else _LOST_VOTERS
        undetected = min(1, model.missed + _SURPRISES) if watched else unwatched
        chance = min(0.5, model.jump_chance * undetected)
        # A jump may also enter another regime, so that none is ever ruled out for good.
        jumped = chance * (self._weight.sum(axis=-1, keepdims=True) + self._prior) / 2
        self._weight = np.concatenate([self._weight * (1 - chance), jumped], axis=-1)
        self._mean = np.concatenate([self._mean, np.broadcast_to(mean, jumped.shape)], axis=-1)
        self._variance = np.concatenate([self._variance + self._drift, variance + self._jump], axis=-1)
        if watched and model.noticed and model.drift_chance < 0.5:
            # Unless drift is expected, the voters' silence is evidence against it.
            self._weight *= np.maximum(np.exp(-self._drift / model.noticed**2), _SURPRISES)
        self._merge_closest()

    def observe(self, values: Floats, noise_variances: Floats) -> None:
        """Condition on an unbiased measurement of each level."""
        noise = noise_variances[:, None, None]
        spread = self._variance + noise
        surprise = values[:, None, None] - self._mean
        log_weight = np.log(self._weight) - (np.log(spread) + surprise**2 / spread) / 2
        self._reweigh(np.exp(np.maximum(log_weight - log_weight.max(axis=(1, 2), keepdims=True), -_MOST_SURPRISE)))
        self._mean = self._mean + surprise * self._variance / spread
        self._variance = self._variance * noise / spread

    def _regimes(self, drift_chance: float) -> Floats:
        """Return each regime's prior. The two with no drift share what `drift_chance` leaves."""
        drifting = np.where(self._drift > 0, 1 / (1 + self._drift * self._model.epochs / _WANDER**2), 0)
        return np.where(self._drift > 0, drifting * drift_chance / drifting.sum(), (1 - drift_chance) / 2)

    def _moments(self) -> tuple[Floats, Floats]:
        return moments(*(part.reshape(len(part), -1) for part in (self._weight, self._mean, self._variance)))

    def _reweigh(self, weight: Floats) -> None:
        self._weight = np.maximum(weight / weight.sum(axis=(1, 2), keepdims=True), _LEAST_WEIGHT)

    def _merge_closest(self) -> None:
        """In each regime, merge the two neighbouring hypotheses that lose least by it (Runnalls' cost)."""
        parts = self._weight, self._mean, self._variance
        older, newer = ([part[..., side] for part in parts] for side in (_OLDER, _NEWER))
        weight = older[0] + newer[0]
        share, gap = newer[0] / weight, newer[1] - older[1]
        mean = older[1] + share * gap
        variance = (1 - share) * older[2] + share * newer[2] + share * (1 - share) * gap**2
        best = (older[0] * np.log(variance / older[2]) + newer[0] * np.log(variance / newer[2])).argmin(axis=-1)
        after = np.arange(_HYPOTHESES) - best[..., None]
        weight, self._mean, self._variance = (
            np.where(after < 0, old, np.where(after > 0, new, merged))
            for old, new, merged in zip(older, newer, (weight, mean, variance), strict=True)
        )
        self._reweigh(weight)


def moments(weights: Floats, means: Floats, variances: Floats | float) -> tuple[Floats, Floats]:
    """Return the mean and variance of mixtures whose parts lie along the last axis."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    mean = (shares * means).sum(axis=-1, keepdims=True)
    return mean[..., 0], (shares * (variances + (means - mean) ** 2)).sum(axis=-1)
