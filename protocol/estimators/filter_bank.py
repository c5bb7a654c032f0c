"""A bank of Kalman filters, for signals that jump, drift, wobble, trend and have seasons, all to unknown degrees.

How much an epoch's noisy mean should be smoothed depends on how the signal moves, which nobody has said. So the bank
runs a Kalman filter for each guess in `signal_models.py`, and weights each by how well it has predicted the answers
(Bayesian model averaging, with some forgetting).

The noise is not Gaussian where answers are few, so each filter is updated and judged by `likelihood.py`.

A jump is not Gaussian either, so each model keeps a few *hypotheses* about when the last one was. Every epoch adds the
hypothesis that the signal has just jumped, and merges the two that are most alike, so their number stays the same.

The belief is thus a mixture of Gaussians. The interval holds its middle 95%, so a wobble that the answers cannot rule
out widens it. The estimate is the median of a mixture that leans toward plain models, so that it does not chase noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.estimators import signal_models as models
from ldpstream.protocol.estimators.likelihood import Likelihood
from ldpstream.protocol.estimators.mixture_filter import moments
from ldpstream.protocol.parts.models import AdaptiveModel

_SIGNAL, _TRANSIENT, _FIRST_HARMONIC = range(3)
"""Places in a state. The first is the whole signal less its seasons, so a wobble is a part of it."""
_FIRST_GUESS, _FIRST_VARIANCE = 0.5, 1.0
"""Before any answer, the signal may be anywhere in [0, 1]."""
_QUANTILES = np.array([0.5, 0.025, 0.975])[:, None]
_HALVINGS = 8
"""Of the search for a quantile. They leave it within 3% of a standard deviation."""
_MOST_SURPRISE, _LEAST_WEIGHT = 100, 1e-50
"""Bounds on a relative log-likelihood and on a hypothesis's weight, so that none is lost to underflow."""
_NEGLIGIBLE_WEIGHT = 1e-5
"""Most of a fine bank's hypotheses weigh less than this, and leaving them out of a quantile saves most of its time."""


class Belief(NamedTuple):
    """What one family of models believes of the signal and of its transient part. Axes: hypothesis, signal, model."""

    weight: Floats
    """Of each hypothesis and its model together."""
    signal: Floats
    transient: Floats
    signal_variance: Floats
    covariance: Floats
    transient_variance: Floats
    usual_variance: Floats
    """The transient part's, before any answer."""
    is_trend: Floats
    prior: Floats
    plainness: Floats
    """These three are of each model."""


class _Mixtures:
    """The beliefs of one family of models.

    The last three axes of each array are hypothesis (oldest first), signal and model. `mean` has the state's axis
    before those, and `covariance` has it twice.
    """

    def __init__(self, family: models.Family, signals: int, announced_chance: float) -> None:
        self._family, self._announced_chance, columns = family, announced_chance, family.columns
        size = _FIRST_HARMONIC + 2 * len(family.frequencies)
        shape = family.hypotheses, signals, len(columns["prior"])
        self.weight = np.full(shape, 1 / family.hypotheses)
        self.mean, self.covariance = np.zeros((size, *shape)), np.zeros((size, size, *shape))
        self.mean[_SIGNAL], self.covariance[_SIGNAL, _SIGNAL] = _FIRST_GUESS, _FIRST_VARIANCE
        self.covariance[_TRANSIENT, _TRANSIENT] = columns["transient"] ** 2
        for place in range(_FIRST_HARMONIC, size):
            self.covariance[place, place] = columns["season"] ** 2

    def advance(self, epochs: int, is_update: bool, scale: Floats) -> None:
        """Kalman's prediction step, over some epochs. `scale` multiplies each signal's variances, not its jumps'."""
        self._merge_closest()
        self._move_smoothly(epochs, scale)
        self._add_jump(epochs, is_update)

    def signal(self, epoch: int | None) -> tuple[Floats, Floats, Floats]:
        """Return each hypothesis's mean and variance of the signal, and the state's covariance with it.

        With no epoch, it is the signal's mean over many epochs, in which the seasons cancel.
        """
        if epoch is None or not len(self._family.frequencies):
            return self.mean[_SIGNAL], self.covariance[_SIGNAL, _SIGNAL], self.covariance[_SIGNAL]
        angles = 2 * math.pi * epoch * self._family.frequencies
        loadings = np.concatenate([[1, 0], np.cos(angles), np.sin(angles)])
        shared = np.tensordot(loadings, self.covariance, 1)
        return np.tensordot(loadings, self.mean, 1), np.tensordot(loadings, shared, 1), shared

    def belief(self, epoch: int, weight: Floats, scale: Floats, prior: Floats, plainness: Floats) -> Belief:
        """Return a copy of what is believed in an epoch, given the models' own weights."""
        (mean, variance, shared), columns = self.signal(epoch), self._family.columns
        parts = mean, self.mean[_TRANSIENT], variance, shared[_TRANSIENT], self.covariance[_TRANSIENT, _TRANSIENT]
        copies, usual = (part.copy() for part in parts), scale * columns["transient"] ** 2
        return Belief._make([self.weight * weight, *copies, usual, columns["is_trend"], prior, plainness])

    def observe(self, epoch: int | None, likelihood: Likelihood) -> Floats:
        """Kalman's update step, on a sample's mean in each signal. Return the log of how likely each model found it."""
        mean, variance, shared = self.signal(epoch)
        noise, log_chance = likelihood.given(mean, variance)
        best = log_chance.max(axis=0)
        weight = self.weight * np.exp(log_chance - best)
        gain, total = shared / (variance + noise), weight.sum(axis=0)
        self.weight = np.maximum(weight / total, _LEAST_WEIGHT)
        self.mean = self.mean + gain * (likelihood.mean - mean)
        self.covariance = self.covariance - gain[:, None] * shared
        return np.asarray(best + np.log(total))

    def _move_smoothly(self, epochs: int, scale: Floats) -> None:
        """Let the transient part decay, and add the variance of all that moves by small steps.

        A slope adds its sum over the epochs to the signal. A wobble takes from the signal what it loses itself.
        """
        columns, mean, covariance = self._family.columns, self.mean, self.covariance
        kept = columns["persistence"] ** epochs
        summed = (1 - kept) / (1 - columns["persistence"])
        carried = np.where(columns["is_trend"], columns["persistence"] * summed, kept - 1)
        for rows in (mean, covariance, covariance.swapaxes(0, 1)):
            rows[_SIGNAL] += carried * rows[_TRANSIENT]
            rows[_TRANSIENT] *= kept
        renewed = scale * columns["transient"] ** 2 * (1 - kept**2)
        reach = np.where(columns["is_trend"], (1 + summed) / 2, 1)  # how far a renewed part has moved the signal
        covariance[_SIGNAL, _SIGNAL] += scale * epochs * columns["drift"] ** 2 + renewed * reach**2
        covariance[_SIGNAL, _TRANSIENT] += renewed * reach
        covariance[_TRANSIENT, _SIGNAL] += renewed * reach
        covariance[_TRANSIENT, _TRANSIENT] += renewed
        seasons = np.arange(_FIRST_HARMONIC, len(mean))
        covariance[seasons, seasons] += scale * epochs * models.SEASON_DRIFT * columns["season"] ** 2

    def _add_jump(self, epochs: int, is_update: bool) -> None:
        """Add the hypothesis that the signal has just jumped: all the others as one, with a jump's variance added."""
        columns, mean, covariance = self._family.columns, self.mean, self.covariance
        centre = (self.weight * mean).sum(axis=1, keepdims=True)
        apart = mean - centre
        jumped = (self.weight * (covariance + apart[:, None] * apart)).sum(axis=2, keepdims=True)
        if is_update:
            jumped[_SIGNAL, _SIGNAL] += models.ANNOUNCED_JUMP**2
            covariance[_SIGNAL, _SIGNAL] += models.ANNOUNCED_NUDGE**2
            chance = np.full(jumped.shape[2:], self._announced_chance)
        else:
            jumped[_SIGNAL, _SIGNAL] += columns["jump"] ** 2
            chance = np.full(jumped.shape[2:], np.minimum(models.MOST_JUMP_CHANCE, epochs * columns["jump_chance"]))
        self.weight = np.concatenate([self.weight * (1 - chance), chance])
        self.mean, self.covariance = np.concatenate([mean, centre], 1), np.concatenate([covariance, jumped], 2)

    def _merge_closest(self) -> None:
        """Merge the two neighbouring hypotheses that lose least by it (Runnalls' bound on the divergence)."""
        if len(self.weight) == self._family.hypotheses:
            return
        old, new = np.s_[..., :-1, :, :], np.s_[..., 1:, :, :]
        weight = self.weight[old] + self.weight[new]
        share, apart = self.weight[new] / weight, self.mean[new] - self.mean[old]
        mean = self.mean[old] + share * apart
        covariance = share * self.covariance[new] + (1 - share) * (
            self.covariance[old] + share * apart[:, None] * apart
        )
        variance, own_variance = covariance[_SIGNAL, _SIGNAL], self.covariance[_SIGNAL, _SIGNAL]
        cost = sum(self.weight[side] * np.log(variance / own_variance[side]) for side in (old, new))
        after_pair = np.arange(len(weight))[:, None, None] - np.argmin(cost, axis=0)
        self.weight, self.mean, self.covariance = (
            np.where(after_pair < 0, part[old], np.where(after_pair > 0, part[new], merged))
            for part, merged in ((self.weight, weight), (self.mean, mean), (self.covariance, covariance))
        )


class FilterBank:
    """Follows several signals in [0, 1], each by itself. A coarse bank has fewer models, and is for many signals.

    For each epoch: `advance`, then `observe` if there were answers, then `quantiles`.
    """

    def __init__(self, model: AdaptiveModel, signals: int, *, is_coarse: bool = False) -> None:
        families = models.families_for(model, is_coarse)
        self._horizon, self._is_coarse = model.horizon, is_coarse
        announced_chance = models.JUMP_CHANCE_AMONG_MANY if is_coarse else models.JUMP_CHANCE_ALONE
        self._mixtures = [_Mixtures(family, signals, announced_chance) for family in families]
        prior, drift, transient, jump_chance = (
            np.hstack([family.columns[name] for family in families])
            for name in ("prior", "drift", "transient", "jump_chance")
        )
        self._prior = prior / prior.sum()
        done_without = np.sum([drift == 0, transient == 0, jump_chance * model.horizon < 1], axis=0)
        self._plainness = models.PLAINNESS**done_without
        self._weight = np.tile(self._prior, (signals, 1))
        """How much each signal (rows) is believed to follow each model."""

    @property
    def arrays(self) -> list[Floats]:
        """All that the bank remembers. In each, the last axis but one is the signal."""
        return [self._weight, *(part for m in self._mixtures for part in (m.weight, m.mean, m.covariance))]

    @arrays.setter
    def arrays(self, arrays: list[Floats]) -> None:
        self._weight, *parts = arrays
        for number, mixtures in enumerate(self._mixtures):
            mixtures.weight, mixtures.mean, mixtures.covariance = parts[3 * number : 3 * number + 3]

    def advance(self, epochs: int, *, is_update: bool) -> None:
        """Move on by some epochs, and let the models' weights fall back a little toward their priors."""
        scale = self._room_to_wander()
        for mixtures in self._mixtures:
            mixtures.advance(epochs, is_update, scale)
        fading, switch = (
            min(models.FASTEST_FORGETTING, epochs * rate / self._horizon)
            for rate in (1 / models.MODEL_MEMORY, models.SWITCHES)
        )
        faded = self._weight ** (1 - fading) * self._prior**fading
        self._weight = (1 - switch) * faded / faded.sum(axis=1, keepdims=True) + switch * self._prior

    def observe(self, epoch: int | None, likelihood: Likelihood) -> None:
        """Condition on a sample's mean in each signal: that of an epoch, or (None) of many."""
        log_chance = np.hstack([mixtures.observe(epoch, likelihood) for mixtures in self._mixtures])
        weight = self._weight * np.exp(np.maximum(log_chance - log_chance.max(axis=1, keepdims=True), -_MOST_SURPRISE))
        self._weight = weight / weight.sum(axis=1, keepdims=True)

    def quantiles(self, epoch: int) -> Floats:
        """Return three rows, with each signal's estimate and the two ends of its 95% interval."""
        leaning = self._weight * self._plainness
        by_quantile = np.stack([leaning / leaning.sum(axis=1, keepdims=True), self._weight, self._weight])
        parts, first = [], 0
        for mixtures in self._mixtures:
            own = slice(first, first := first + mixtures.weight.shape[-1])
            weight = mixtures.weight[:, None] * by_quantile[..., own]
            parts.append([np.concatenate(list(part), -1) for part in (weight, *mixtures.signal(epoch)[:2])])
        weight, mean, variance = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        if not self._is_coarse:
            matters = weight.max(axis=(0, 1)) > _NEGLIGIBLE_WEIGHT
            weight, mean, variance = (part[..., matters] for part in (weight, mean, variance))
        return mixture_quantiles(weight, mean, variance)

    def beliefs(self, epoch: int) -> list[Belief]:
        """Return what each family of models believes."""
        found, first, scale = [], 0, self._room_to_wander()
        for mixtures in self._mixtures:
            own = slice(first, first := first + mixtures.weight.shape[-1])
            found.append(mixtures.belief(epoch, self._weight[:, own], scale, self._prior[own], self._plainness[own]))
        return found

    def _room_to_wander(self) -> Floats:
        """Return the factor on each signal's variances. A share near 0 or 1 has less room than one near a half."""
        plain = self._mixtures[0]
        weight = self._weight[:, : plain.weight.shape[-1]]
        by_model = (plain.weight * plain.mean[_SIGNAL]).sum(axis=0)
        level = np.clip((by_model * weight).sum(axis=1) / weight.sum(axis=1), 0, 1)
        return np.asarray(np.maximum(4 * level * (1 - level), models.LEAST_SCALE)[:, None])


def mixture_quantiles(weight: Floats, mean: Floats, variance: Floats) -> Floats:
    """Bisect, within the distance from the mean that Cantelli's inequality allows. Mixtures lie along the last axis."""
    found, spread = moments(weight, mean, variance)
    step = np.sqrt(spread * np.maximum(_QUANTILES, 1 - _QUANTILES) / np.minimum(_QUANTILES, 1 - _QUANTILES))
    scale, wanted = variance**-0.5, _QUANTILES * weight.sum(axis=-1)
    for _ in range(_HALVINGS):
        step = step / 2
        below = (weight * ndtr((found[..., None] - mean) * scale)).sum(axis=-1)
        found = found + np.where(below < wanted, step, -step)
    median, low, high = found
    return np.stack([median, np.minimum(median, low), np.maximum(median, high)])
