"""Forecasts a metric's error from the study file alone. Each calibration has a `Forecaster` of its own.

Most of it rests on one formula: the mean of n answers, each of variance v, is off by √(2/π × v/n) on average. What
differs is how many answers an estimate can pool, which depends on how often the true value moves.
`benchmarks/forecasts.py` and `benchmarks/accuracy.py` compare these forecasts with simulation.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ldpstream.analysis.planning.discovery import Discovered, discovered
from ldpstream.protocol.calibrations import adaptive, paper, tuned
from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.parts.reserve import MOST_VOTERS
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Z_95
from ldpstream.protocol.statistics.sufficiency import EpochSample, Sufficiency
from ldpstream.schemas.study import Metric, Study

_SUPPOSED_USERS = (10_000, 100_000, 1_000_000)
"""The sizes for which a study is forecast if it does not give its own."""
_WAITS = (1, 4, 16, 64)
"""The numbers of epochs for which the smallest change that shows is given."""
_MEAN_OF_ABSOLUTE = math.sqrt(2 / math.pi)
"""The mean absolute value of a normal error, in standard deviations."""
_LARGEST_ERROR = 0.35
"""Estimates are clipped to the range, so their mean error is at most about this share of it."""
_HOPELESS_ERROR = 0.15
"""An adaptive study whose error is above this share of the range would publish mostly noise."""
_LARGEST_VARIANCE = 0.25
"""That of users' own values, when half have the lowest and half the highest."""
_LUCKY_SHARE = 0.5
"""On a steady signal all epochs share one error, which is often as small as this share of its mean."""
_COST_OF_UNKNOWN_CHANGES = 2.2
"""Not knowing when changes come multiplies the variance by about this."""
_SUPPOSED_CHANGES = 6
"""In an adaptive study's horizon, unless it expects another number."""
_RESTLESS_SHARE = 0.7
"""The share of the reserve that is left to follow a restless signal, after voters and bursts that were of no use."""
_ANSWERING_WITH_AN_END, _ANSWERING_WITH_NO_END = 0.9, 0.27
"""The shares of its users who answer in an adaptive study's first horizon. The others vote, come too late, or are kept
for bursts and later horizons. Measured on the users of `benchmarks/small_team_users.py`."""


@dataclass(frozen=True)
class Noticed:
    """A change of this size shows within this many epochs, nine times in ten."""

    change: float
    epochs: int


@dataclass(frozen=True)
class Forecast:
    """What to expect of one metric, in its own units. These fields are the keys of `ldpstream plan --json`."""

    error: float
    """The mean absolute error, with the changes that are expected. For `paper`, the theorem's bound."""
    updates: int
    changes: int
    """How many changes the plan can follow, or for `adaptive`, how many are supposed."""
    noticed: list[Noticed]
    """By voters. Empty if nobody votes."""
    panel_noticed: list[Noticed]
    """By the panel alone."""
    hopeless: bool
    answers_per_epoch: float
    """On average. An adaptive study has more just after a change, and fewer while it learns how often users come."""
    error_range: tuple[float, float] | None = None
    """The mean absolute error on a signal that holds still, and on one that moves in every epoch."""
    discovered: Discovered | None = None


@dataclass(frozen=True)
class Forecaster(ABC):
    """One calibration's model of a metric's error."""

    setting: Setting
    scale: float
    """The width of the statistic's range, which turns shares of it into its own units."""

    @abstractmethod
    def error(self) -> float:
        """Return the error alone, or infinity where only clipping bounds it. Raises InputError if there is no plan."""

    @abstractmethod
    def forecast(self, plan: Plan) -> Forecast:
        """Return all that is to be expected of the plan for this setting."""


class _Paper(Forecaster):
    """The paper's plan has no model of its usual error. It has a proven bound."""

    def error(self) -> float:
        paper.calibrate(self.setting)  # it refuses a setting that the theorem does not cover
        return paper.theorem(self.setting).bound * self.scale

    def forecast(self, plan: Plan) -> Forecast:
        theorem, unnoticed = paper.theorem(self.setting), paper.unnoticed(self.setting)
        noticed = [Noticed(unnoticed * self.scale, 1)] if unnoticed < 1 else []
        error, answers = theorem.bound * self.scale, self.setting.users * self.setting.active
        return Forecast(error, plan.updates, theorem.changes, noticed, [], theorem.bound >= 1, answers)


class _Tuned(Forecaster):
    """A tuned plan was chosen by a model of the error (`tuned.Design`), so that model is its forecast."""

    def error(self) -> float:
        design = tuned.Design.of(self.setting)
        return error * self.scale if (error := design.mean_error(design.best)) < tuned.LARGEST_ERROR else math.inf

    def forecast(self, plan: Plan) -> Forecast:
        design, scale = tuned.Design.of(self.setting), self.scale
        roles, waits = design.best, [wait for wait in _WAITS if wait <= design.detection.stretch or wait == 1]
        error, panel = design.mean_error(roles), design.answer_variance / design.panel_variance(roles)
        at_update = design.active(roles.estimator_slots, roles.cohorts)
        return Forecast(
            error * scale,
            plan.updates,
            plan.updates - 1,
            [Noticed(size * scale, wait) for wait in waits if (size := design.smallest_noticed(roles, wait))],
            [Noticed(size * scale, wait) for wait in waits if (size := design.panel_notices(roles, wait)) < 1],
            design.is_hopeless,
            panel + at_update * plan.updates / self.setting.epochs,
            (min(error, _steady_error(design)) * scale, max(error, _restless_error(design, panel)) * scale),
            discovered(plan, panel, at_update + panel * design.detection.stretch),
        )


class _Adaptive(Forecaster):
    """An adaptive study is taken to share its answers evenly among the stretches between changes, and to pool each's.

    Voters give no answers, and changes come at times that are not known. Both count as more stretches, though never as
    more than there are epochs.
    """

    def error(self) -> float:
        return self._error * self.scale if self._error < _LARGEST_ERROR else math.inf

    def forecast(self, plan: Plan) -> Forecast:
        design, in_an_epoch = adaptive.design_of(self.setting), self._answers / self.setting.epochs
        ends = _steady_error(design) * self.scale, _restless_error(design, _RESTLESS_SHARE * in_an_epoch) * self.scale
        found = discovered(plan, in_an_epoch, self._answers / (self._changes + 1))
        error, is_hopeless = self._error * self.scale, self._error > _HOPELESS_ERROR
        return Forecast(error, plan.updates, self._changes, [], [], is_hopeless, self._usual_answers, ends, found)

    @property
    def _usual_answers(self) -> float:
        """In an epoch. Users who are not daily answer too, if they first come early enough: taken as by halfway."""
        setting = self.setting
        reached = setting.users * (1 - math.pow(1 - setting.active, max(1, setting.epochs / 2)))
        return reached * (_ANSWERING_WITH_AN_END if setting.has_end else _ANSWERING_WITH_NO_END) / setting.epochs

    @property
    def _changes(self) -> int:
        return min(self.setting.epochs - 1, _SUPPOSED_CHANGES if self.setting.changes is None else self.setting.changes)

    @property
    def _answers(self) -> float:
        """The fewest in a horizon: one from each active user, or half that if some are kept for later horizons."""
        return self.setting.users * self.setting.active * (1 if self.setting.has_end else 1 / 2)

    @property
    def _error(self) -> float:
        stretches = min(self.setting.epochs, _COST_OF_UNKNOWN_CHANGES * (self._changes + 1) / (1 - MOST_VOTERS))
        return _error_of_mean(adaptive.design_of(self.setting), self._answers / stretches)


FORECASTERS: dict[str, type[Forecaster]] = {"paper": _Paper, "tuned": _Tuned, "adaptive": _Adaptive}


def forecast(study: Study, metric: Metric) -> Forecast:
    """Return what to expect of one of a study's metrics, if the study's guesses are right."""
    forecaster = FORECASTERS[study.calibration](study.setting_of(metric), metric.statistic.width)
    return forecaster.forecast(study.alone(metric).plan())


@dataclass(frozen=True)
class Outlook:
    """A metric's forecasts, by the whole study's number of users, the fewest first."""

    metric: Metric
    by_users: dict[int, Forecast]

    @classmethod
    def of(cls, study: Study, metric: Metric) -> "Outlook":
        """Return the forecast for the study's own size or, if it gives none, for several."""
        sizes = [study.users] if study.users else _SUPPOSED_USERS
        return cls(metric, {users: forecast(study.with_users(users), metric) for users in sizes})

    def sufficiency(self, study: Study, plan: Plan, users: int) -> Sufficiency:
        """Return what one epoch's figure is expected to rest on, at one of the sizes."""
        expected, setting = self.by_users[users], study.with_users(users).setting_of(self.metric)
        # The paper's error is a bound, which says nothing of the usual interval.
        deviation = expected.error / self.metric.statistic.width / _MEAN_OF_ABSOLUTE
        width = min(1.0, 2 * Z_95 * deviation) if expected.error_range else None
        usual = EpochSample(1, setting.users * setting.active, expected.answers_per_epoch, width)
        found = Sufficiency.of(self.metric.name, plan, [usual])
        assert found
        return found

    @property
    def middle(self) -> Forecast:
        """The forecast for the only size, or for the middle one."""
        return list(self.by_users.values())[len(self.by_users) // 2]


def _steady_error(design: tuned.Design) -> float:
    """Return a lucky error on a signal that holds still, so that every user's answer is pooled."""
    return _LUCKY_SHARE * _error_of_mean(design, design.setting.users)


def _restless_error(design: tuned.Design, answers: float) -> float:
    """Return the error from one epoch's answers alone, if users differ as much as they can."""
    variance = design.answer_variance + _LARGEST_VARIANCE
    if isinstance(randomizer := design.randomizer, MeanRandomizer):
        variance = float(randomizer.probabilities(np.array([0.0, 1.0])).mean(axis=1) @ (randomizer.debiased - 0.5) ** 2)
    return _error_of_mean(design, answers * design.answer_variance / variance)


def _error_of_mean(design: tuned.Design, answers: float) -> float:
    """Return the mean absolute error of the mean of some answers, as a share of the range."""
    return min(_LARGEST_ERROR, _MEAN_OF_ABSOLUTE * math.sqrt(design.answer_variance / max(answers, 1e-9)))
