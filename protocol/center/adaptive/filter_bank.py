"""A bank of Kalman filters for signals that jump, drift, wobble, trend and have seasons, to unknown degrees.

Each model is one guess at those degrees, and is weighted by how well it has predicted. Within a model, a few Gaussian
hypotheses stand for when the last jump was. The estimate and its interval are quantiles of the whole mixture, so a
wobble that the reports cannot rule out widens the interval. The estimate alone leans toward plain models, so that it
does not chase noise.
"""

import itertools
import math
from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.center.filter import moments
from ldpstream.protocol.parts.models import AdaptiveModel

_MEMORY = 1.5
"""A model's record fades over this many horizons."""
_SWITCHES = 0.05
"""How often in a horizon the signal may take up the ways of another model."""
_ANNOUNCED_JUMP, _ANNOUNCED_NUDGE = 0.25, 0.03
"""An update is a change of about one of these sizes."""
_JUMP_CHANCE_ALONE, _JUMP_CHANCE_AMONG_MANY = 0.9, 0.5
"""How likely it is to be the larger. Among many items or segments, the voters may have meant another."""
_PLAINNESS = 5
"""The estimate favours a model by this much for each thing that it does without: drift, a passing part, many jumps."""
_SEASON_DRIFT = 2e-4
"""The share of a season's variance that is renewed in an epoch."""
_QUANTILES = np.array([0.5, 0.025, 0.975])[:, None]
_HALVINGS = 8


@dataclass(frozen=True)
class _Model:
    """Sizes are standard deviations, for a signal near one half."""

    prior: float
    drift: float
    jump_chance: float
    jump: float
    passing: float = 0.0
    """The size of the passing part: a wobble around the level, or the slope of a trend."""
    persistence: float = 0.0
    """How much of that part is left after an epoch."""
    is_trend: bool = False
    season: float = 0.0


def _models(horizon: int, is_coarse: bool) -> list[_Model]:
    drifts = (0, 0.002, 0.01, 0.04) if is_coarse else (0, 0.0005, 0.0015, 0.004, 0.01, 0.025, 0.06)
    wobbles = [(1.0, 0, 0), (1, 0.02, 0), (0.5, 0.06, 0.85)]
    jumps = [(1.0, 0.1 / horizon, 0.15), (1, 5 / horizon, 0.2)]
    slopes = [(0.002, 0.99), (0.02, 0.7)]
    if not is_coarse:
        wobbles += [(1, 0.007, 0), (0.5, 0.05, 0), (0.5, 0.02, 0.85), (0.5, 0.14, 0.85)]
        jumps += [(0.5, 5 / horizon, 0.05), (0.5, 0.04, 0.15)]
        slopes += [(0.0006, 0.997), (0.006, 0.95), (0.05, 0.7)]
    levels = [
        _Model(wobble_prior * jump_prior * (1 if drift else 2), drift, chance, jump, wobble, persistence)
        for drift, (wobble_prior, wobble, persistence), (jump_prior, chance, jump) in itertools.product(
            drifts, wobbles, jumps
        )
    ]
    trends = [
        _Model(1.0, drift, chance, jump, slope, persistence, is_trend=True)
        for drift, (slope, persistence), (_, chance, jump) in itertools.product(drifts[1:4:2], slopes, jumps[:2])
    ]
    return levels + trends


def _seasonal_models(horizon: int, is_coarse: bool) -> list[_Model]:
    drifts = (0.003,) if is_coarse else (0.0003, 0.003, 0.015)
    wobbles = [(0.02, 0.0)] if is_coarse else [(0.005, 0), (0.02, 0), (0.03, 0.85), (0.06, 0.7)]
    return [
        _Model(1.0, drift, 2 / horizon, 0.2, wobble, persistence, season=season)
        for drift, (wobble, persistence), season in itertools.product(drifts, wobbles, (0.005, 0.015, 0.05))
    ]


def _frequencies(model: AdaptiveModel, is_coarse: bool) -> list[float]:
    """Return the seasons' harmonics, in cycles an epoch. Those beside a day's let weekends have another shape."""
    daily, weekly = ((1, 2), (1, 2)) if is_coarse else ((1, 2, 3, 4), (1, 2, 3, 6, 8))
    cycles_a_day = [*daily, *(harmonic / 7 for harmonic in weekly)]
    found = [cycles / model.epochs_in_a_day for cycles in cycles_a_day] if model.epochs_in_a_day else []
    return [frequency for frequency in found if 1 / model.horizon < frequency < 0.5]


@dataclass(frozen=True)
class _Family:
    """Models with the same state: the signal less its seasons, the passing part, and a pair for each harmonic."""

    columns: dict[str, Floats]
    frequencies: Floats
    hypotheses: int

    @classmethod
    def of(cls, models: list[_Model], frequencies: list[float], hypotheses: int, share: float) -> "_Family":
        columns = dict(zip(vars(models[0]), np.array(list(map(astuple, models)), float).T, strict=True))
        columns["prior"] *= share / columns["prior"].sum()
        return cls(columns, np.array(frequencies), hypotheses)


@lru_cache(maxsize=8)
def _families(model: AdaptiveModel, is_coarse: bool) -> list[_Family]:
    families = [_Family.of(_models(model.horizon, is_coarse), [], 3 if is_coarse else 4, 1.0)]
    if frequencies := _frequencies(model, is_coarse):
        families.append(_Family.of(_seasonal_models(model.horizon, is_coarse), frequencies, 1, 0.25))
    return families


class _Mixtures:
    """One family's beliefs. The last three axes are hypothesis (oldest first), signal and model."""

    def __init__(self, family: _Family, signals: int, announced_chance: float) -> None:
        self._family, self._announced_chance, columns = family, announced_chance, family.columns
        size, shape = 2 + 2 * len(family.frequencies), (family.hypotheses, signals, len(columns["prior"]))
        self.weight = np.full(shape, 1 / family.hypotheses)
        self.mean, self.covariance = np.zeros((size, *shape)), np.zeros((size, size, *shape))
        self.mean[0], self.covariance[0, 0], self.covariance[1, 1] = 0.5, 1.0, columns["passing"] ** 2
        for place in range(2, size):
            self.covariance[place, place] = columns["season"] ** 2

    def advance(self, epochs: int, is_update: bool, scale: Floats) -> None:
        """Move on, and add the hypothesis that the signal has just jumped. `scale` multiplies the smooth variances."""
        self._merge_closest()
        columns, mean, covariance = self._family.columns, self.mean, self.covariance
        kept = columns["persistence"] ** epochs
        summed = (1 - kept) / (1 - columns["persistence"])
        carried = np.where(columns["is_trend"], columns["persistence"] * summed, kept - 1)
        for rows in (mean, covariance, covariance.swapaxes(0, 1)):
            rows[0] += carried * rows[1]
            rows[1] *= kept
        renewed = scale * columns["passing"] ** 2 * (1 - kept**2)
        reach = np.where(columns["is_trend"], (1 + summed) / 2, 1)
        covariance[0, 0] += scale * epochs * columns["drift"] ** 2 + renewed * reach**2
        covariance[0, 1] += renewed * reach
        covariance[1, 0] += renewed * reach
        covariance[1, 1] += renewed
        seasons = np.arange(2, len(mean))
        covariance[seasons, seasons] += scale * epochs * _SEASON_DRIFT * columns["season"] ** 2

        centre = (self.weight * mean).sum(axis=1, keepdims=True)
        apart = mean - centre
        jumped = (self.weight * (covariance + apart[:, None] * apart)).sum(axis=2, keepdims=True)
        jumped[0, 0] += (_ANNOUNCED_JUMP if is_update else columns["jump"]) ** 2
        covariance[0, 0] += is_update * _ANNOUNCED_NUDGE**2
        unannounced = np.minimum(0.3, epochs * columns["jump_chance"])
        chance = np.full(jumped.shape[2:], self._announced_chance if is_update else unannounced)
        self.weight = np.concatenate([self.weight * (1 - chance), chance])
        self.mean, self.covariance = np.concatenate([mean, centre], 1), np.concatenate([covariance, jumped], 2)

    def signal(self, epoch: int | None) -> tuple[Floats, Floats, Floats]:
        """Return each hypothesis's mean and variance of the signal, and the state's covariance with it."""
        if epoch is None or not len(self._family.frequencies):
            return self.mean[0], self.covariance[0, 0], self.covariance[0]
        angles = 2 * math.pi * epoch * self._family.frequencies
        loadings = np.concatenate([[1, 0], np.cos(angles), np.sin(angles)])
        shared = np.tensordot(loadings, self.covariance, 1)
        return np.tensordot(loadings, self.mean, 1), np.tensordot(loadings, shared, 1), shared

    def observe(self, epoch: int | None, values: Floats, noise: Floats) -> Floats:
        """Condition on a measurement of each signal, and return how likely each model found it."""
        mean, variance, shared = self.signal(epoch)
        spread, surprise = variance + noise[:, None], values[:, None] - mean
        weight = self.weight * np.exp(-np.minimum(surprise**2 / spread / 2, 100)) / np.sqrt(spread)
        likelihood: Floats = weight.sum(axis=0)
        gain = shared / spread
        self.weight = np.maximum(weight / likelihood, 1e-50)
        self.mean = self.mean + gain * surprise
        self.covariance = self.covariance - gain[:, None] * shared
        return likelihood

    def _merge_closest(self) -> None:
        """Merge the two neighbouring hypotheses that lose least by it (Runnalls' cost)."""
        if len(self.weight) == self._family.hypotheses:
            return
        old, new = np.s_[..., :-1, :, :], np.s_[..., 1:, :, :]
        weight = self.weight[old] + self.weight[new]
        share, apart = self.weight[new] / weight, self.mean[new] - self.mean[old]
        mean = self.mean[old] + share * apart
        covariance = share * self.covariance[new] + (1 - share) * (
            self.covariance[old] + share * apart[:, None] * apart
        )
        cost = sum(self.weight[side] * np.log(covariance[0, 0] / self.covariance[side][0, 0]) for side in (old, new))
        after = np.arange(len(weight))[:, None, None] - np.argmin(cost, axis=0)
        self.weight, self.mean, self.covariance = (
            np.where(after < 0, part[old], np.where(after > 0, part[new], merged))
            for part, merged in ((self.weight, weight), (self.mean, mean), (self.covariance, covariance))
        )


class FilterBank:
    """Follows several signals in [0, 1], each by itself. A coarse bank has fewer models, and is for many signals."""

    def __init__(self, model: AdaptiveModel, signals: int, *, is_coarse: bool = False) -> None:
        families = _families(model, is_coarse)
        self._horizon, self._is_coarse = model.horizon, is_coarse
        announced_chance = _JUMP_CHANCE_AMONG_MANY if is_coarse else _JUMP_CHANCE_ALONE
        self._mixtures = [_Mixtures(family, signals, announced_chance) for family in families]
        prior = np.concatenate([family.columns["prior"] for family in families])
        self._prior = prior / prior.sum()
        drift, passing, chance = (
            np.hstack([f.columns[name] for f in families]) for name in ("drift", "passing", "jump_chance")
        )
        self._leaning = _PLAINNESS ** np.sum([drift == 0, passing == 0, chance * model.horizon < 1], axis=0)
        self._weight = np.tile(self._prior, (signals, 1))

    @property
    def arrays(self) -> list[Floats]:
        """All that the bank remembers. The last axis but one is the signal."""
        return [self._weight, *(part for m in self._mixtures for part in (m.weight, m.mean, m.covariance))]

    @arrays.setter
    def arrays(self, arrays: list[Floats]) -> None:
        self._weight, *parts = arrays
        for number, mixtures in enumerate(self._mixtures):
            mixtures.weight, mixtures.mean, mixtures.covariance = parts[3 * number : 3 * number + 3]

    def advance(self, epochs: int, *, is_update: bool) -> None:
        """Move on by some epochs. A share near 0 or 1 has less room to wander than one near a half."""
        plain = self._mixtures[0]
        weight = self._weight[:, : plain.weight.shape[-1]]
        level = np.clip(((plain.weight * plain.mean[0]).sum(axis=0) * weight).sum(axis=1) / weight.sum(axis=1), 0, 1)
        for mixtures in self._mixtures:
            mixtures.advance(epochs, is_update, np.maximum(4 * level * (1 - level), 0.02)[:, None])
        fading, switch = (min(0.05, epochs * rate / self._horizon) for rate in (1 / _MEMORY, _SWITCHES))
        faded = self._weight ** (1 - fading) * self._prior**fading
        self._weight = (1 - switch) * faded / faded.sum(axis=1, keepdims=True) + switch * self._prior

    def observe(self, epoch: int | None, values: Floats, noise: Floats) -> None:
        """Condition on an unbiased measurement of each signal: in one epoch or, with None, over many."""
        weight = self._weight * np.hstack([mixtures.observe(epoch, values, noise) for mixtures in self._mixtures])
        self._weight = weight / weight.sum(axis=1, keepdims=True)

    def quantiles(self, epoch: int) -> Floats:
        """Return each signal's median and the two ends of its 95% interval."""
        leaning = self._weight * self._leaning
        by_quantile = np.stack([leaning / leaning.sum(axis=1, keepdims=True), self._weight, self._weight])
        parts, first = [], 0
        for mixtures in self._mixtures:
            models = slice(first, first := first + mixtures.weight.shape[-1])
            weight = mixtures.weight[:, None] * by_quantile[..., models]
            parts.append([np.concatenate(list(part), -1) for part in (weight, *mixtures.signal(epoch)[:2])])
        weight, mean, variance = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        if not self._is_coarse:  # most hypotheses weigh nothing, and leaving them out saves most of the time
            weight, mean, variance = (part[..., weight.max(axis=(0, 1)) > 1e-5] for part in (weight, mean, variance))
        return _quantiles(weight, mean, variance)


def _quantiles(weight: Floats, mean: Floats, variance: Floats) -> Floats:
    """Bisect, within the distance from the mean that Cantelli's inequality allows. Mixtures lie along the last axis."""
    found, spread = moments(weight, mean, variance)
    step = np.sqrt(spread * np.maximum(_QUANTILES, 1 - _QUANTILES) / np.minimum(_QUANTILES, 1 - _QUANTILES))
    scale, wanted = variance**-0.5, _QUANTILES * weight.sum(axis=-1)
    for _ in range(_HALVINGS):
        step = step / 2
        below = (weight * ndtr((found[..., None] - mean) * scale)).sum(axis=-1)
        found = found + np.where(below < wanted, step, -step)
    return np.stack([found[0], np.minimum(found[0], found[1]), np.maximum(found[0], found[2])])
