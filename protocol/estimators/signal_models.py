"""The models of `filter_bank.py`: guesses at how a signal moves, and how much each is believed beforehand.

A signal is a *level*, plus a *transient* part that dies away, plus *seasons*. The level drifts as a random walk, and
now and then jumps. The transient part is either a wobble around the level, or the slope of a trend. A model gives each
of these a size, and the bank holds every combination of the sizes below.

Sizes are standard deviations in one epoch, for a signal near one half. Each list spans the sizes that can matter, in
steps of about three: a finer grid costs time and gains little. The priors and the constants were set by
`benchmarks/accuracy.py`. None bears on privacy. Any change to a list needs a new `ESTIMATORS_VERSION`, since a snapshot
has an entry for each model.
"""

import itertools
from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.parts.models import AdaptiveModel

MODEL_MEMORY = 1.5
"""A model's record of predictions fades over this many horizons. Longer is surer on a signal that keeps its ways, and
slower when the signal changes them."""
SWITCHES = 0.05
"""How often in a horizon the signal is expected to take up another model's ways. It keeps every model within reach."""
FASTEST_FORGETTING = 0.05
"""The most that either of those two may move the models' weights in one step, however short the horizon."""
ANNOUNCED_JUMP, ANNOUNCED_NUDGE = 0.25, 0.03
"""At an update, the level is taken to have moved by about one of these two sizes."""
JUMP_CHANCE_ALONE, JUMP_CHANCE_AMONG_MANY = 0.9, 0.5
"""How likely it is to be the larger. Among many items, bins or segments, the voters may have meant another one."""
MOST_JUMP_CHANCE = 0.3
"""The highest chance of a jump with no update, in one step over many epochs."""
PLAINNESS = 5
"""The point estimate favours a model by this factor for each thing that it does without: drift, a transient part, and
frequent jumps. Larger keeps a still signal's estimate steadier, and makes it slower on a restless one."""
SEASON_DRIFT = 2e-4
"""The share of a season's variance that is renewed in an epoch, so that its shape can change."""
LEAST_SCALE = 0.02
"""A share p wanders with 4p(1 − p) times the variance of one at a half, but never with less than this."""

_NO_DRIFT_PRIOR = 2
"""A level that does not drift at all is believed this many times as much as any one rate of drift."""
_SEASONAL_PRIOR = 0.25
"""The weight of all the seasonal models together, where those without seasons have 1."""
_SEASON_SIZES = (0.005, 0.015, 0.05)
_DAYS_IN_A_WEEK = 7
_NYQUIST = 0.5
"""Epochs cannot show a season of more cycles than this in each."""


class _Transient(NamedTuple):
    size: float
    persistence: float = 0.0
    """How much of it is left after an epoch."""
    prior: float = 1.0


class _Jumps(NamedTuple):
    size: float
    in_a_horizon: float = 0.0
    in_an_epoch: float = 0.0
    prior: float = 1.0

    def chance(self, horizon: int) -> float:
        """Return the chance of a jump in one epoch."""
        return self.in_an_epoch or self.in_a_horizon / horizon


@dataclass(frozen=True)
class _Grid:
    """The sizes that a bank tries."""

    drifts: tuple[float, ...]
    wobbles: tuple[_Transient, ...]
    jumps: tuple[_Jumps, ...]
    trend_drifts: tuple[float, ...]
    slopes: tuple[_Transient, ...]
    seasonal_drifts: tuple[float, ...]
    seasonal_wobbles: tuple[_Transient, ...]
    daily_harmonics: tuple[int, ...]
    weekly_harmonics: tuple[int, ...]
    """The sixth and the eighth lie beside a day's, and let weekends have another shape."""
    hypotheses: int
    """How many guesses at the time of the last jump a model without seasons keeps."""


_USUAL_JUMPS = (_Jumps(0.15, in_a_horizon=0.1), _Jumps(0.2, in_a_horizon=5))
_SEASONAL_JUMPS = _Jumps(0.2, in_a_horizon=2)
_COARSE = _Grid(
    drifts=(0, 0.002, 0.01, 0.04),
    wobbles=(_Transient(0), _Transient(0.02), _Transient(0.06, 0.85, prior=0.5)),
    jumps=_USUAL_JUMPS,
    trend_drifts=(0.002, 0.04),
    slopes=(_Transient(0.002, 0.99), _Transient(0.02, 0.7)),
    seasonal_drifts=(0.003,),
    seasonal_wobbles=(_Transient(0.02),),
    daily_harmonics=(1, 2),
    weekly_harmonics=(1, 2),
    hypotheses=3,
)
"""For items, bins and segments, of which there are many."""
_FINE = _Grid(
    drifts=(0, 0.0005, 0.0015, 0.004, 0.01, 0.025, 0.06),
    wobbles=(
        *_COARSE.wobbles,
        _Transient(0.007),
        _Transient(0.05, prior=0.5),
        _Transient(0.02, 0.85, prior=0.5),
        _Transient(0.14, 0.85, prior=0.5),
    ),
    jumps=(*_USUAL_JUMPS, _Jumps(0.05, in_a_horizon=5, prior=0.5), _Jumps(0.15, in_an_epoch=0.04, prior=0.5)),
    trend_drifts=(0.0005, 0.004),
    slopes=(*_COARSE.slopes, _Transient(0.0006, 0.997), _Transient(0.006, 0.95), _Transient(0.05, 0.7)),
    seasonal_drifts=(0.0003, 0.003, 0.015),
    seasonal_wobbles=(_Transient(0.005), _Transient(0.02), _Transient(0.03, 0.85), _Transient(0.06, 0.7)),
    daily_harmonics=(1, 2, 3, 4),
    weekly_harmonics=(1, 2, 3, 6, 8),
    hypotheses=4,
)
"""For everyone's rate or mean."""


@dataclass(frozen=True)
class _Model:
    prior: float
    drift: float
    jump_chance: float
    jump: float
    transient: float
    persistence: float
    is_trend: bool = False
    """Whether the transient part is the level's slope, and not a wobble that is added to it."""
    season: float = 0.0
    """The size of each harmonic."""


@dataclass(frozen=True)
class Family:
    """Models with the same state: the signal less its seasons, the transient part, and a pair for each harmonic."""

    columns: dict[str, Floats]
    """Each field of `_Model`, with an entry for each model."""
    frequencies: Floats
    """Of the harmonics, in cycles an epoch."""
    hypotheses: int

    @classmethod
    def of(cls, models: list[_Model], frequencies: list[float], hypotheses: int, prior: float) -> "Family":
        """Return the family of some models, whose priors are scaled to add up to `prior`."""
        columns = dict(zip(vars(models[0]), np.array(list(map(astuple, models)), float).T, strict=True))
        columns["prior"] *= prior / columns["prior"].sum()
        return cls(columns, np.array(frequencies), hypotheses)


@lru_cache(maxsize=8)
def families_for(model: AdaptiveModel, is_coarse: bool) -> list[Family]:
    """Return the family without seasons, and then the one with them if a day or a week fits the study."""
    grid = _COARSE if is_coarse else _FINE
    families = [Family.of(_plain_models(grid, model.horizon), [], grid.hypotheses, prior=1.0)]
    if frequencies := _frequencies(grid, model):
        families.append(Family.of(_seasonal_models(grid, model.horizon), frequencies, 1, _SEASONAL_PRIOR))
    return families


def _plain_models(grid: _Grid, horizon: int) -> list[_Model]:
    models = []
    for drift, wobble, jumps in itertools.product(grid.drifts, grid.wobbles, grid.jumps):
        prior = wobble.prior * jumps.prior * (1 if drift else _NO_DRIFT_PRIOR)
        models.append(_Model(prior, drift, jumps.chance(horizon), jumps.size, wobble.size, wobble.persistence))
    for drift, slope, jumps in itertools.product(grid.trend_drifts, grid.slopes, _USUAL_JUMPS):
        models.append(
            _Model(1.0, drift, jumps.chance(horizon), jumps.size, slope.size, slope.persistence, is_trend=True)
        )
    return models


def _seasonal_models(grid: _Grid, horizon: int) -> list[_Model]:
    jumps = _SEASONAL_JUMPS
    return [
        _Model(1.0, drift, jumps.chance(horizon), jumps.size, wobble.size, wobble.persistence, season=season)
        for drift, wobble, season in itertools.product(grid.seasonal_drifts, grid.seasonal_wobbles, _SEASON_SIZES)
    ]


def _frequencies(grid: _Grid, model: AdaptiveModel) -> list[float]:
    """Return the harmonics of a day and a week that epochs can show and that repeat within the horizon."""
    cycles_a_day = [*grid.daily_harmonics, *(harmonic / _DAYS_IN_A_WEEK for harmonic in grid.weekly_harmonics)]
    found = [cycles / model.epochs_in_a_day for cycles in cycles_a_day] if model.epochs_in_a_day else []
    return [frequency for frequency in found if 1 / model.horizon < frequency < _NYQUIST]
