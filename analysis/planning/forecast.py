"""What to expect of a study before it runs, from the model that its plan was chosen by."""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.analysis.planning.discovery import smallest_discovered
from ldpstream.protocol.calibrations import adaptive, paper, tuned
from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.parts.reserve import MOST_VOTERS
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.study import Study

_WAITS = (1, 4, 16, 64)
_MEAN_OF_ABSOLUTE = math.sqrt(2 / math.pi)
_WORST = 0.35
"""Estimates are clipped to the range, so this is about as wrong as they get."""
_LUCK = 0.5
"""On a steady signal all epochs share one error, which is often this much of its mean."""
_HINDSIGHT = 2.2
"""Not knowing when changes come multiplies the variance by about this."""
_ADAPTIVE_CHANGES = 6
_SMALLEST_PACE = 0.7
"""The share of the reserve that is left to a restless signal, after voters and bursts that did not pay."""


@dataclass(frozen=True)
class Noticed:
    """Voters announce a change of this size within this many epochs, nine times in ten."""

    change: float
    epochs: int


@dataclass(frozen=True)
class Forecast:
    """Errors and changes are in the statistic's own units."""

    error: float
    """The mean absolute error, with the changes that are expected. For `paper`, the theorem's bound."""
    updates: int
    changes: int
    """How many changes the plan can follow."""
    noticed: list[Noticed]
    """Empty if nobody votes."""
    panel_noticed: list[Noticed]
    hopeless: bool
    error_range: tuple[float, float] | None = None
    """The mean absolute error on a signal that holds still, and on one that moves in every epoch."""
    discovered: "Discovered | None" = None


@dataclass(frozen=True)
class Discovered:
    """With no dictionary, the smallest share that is listed nine times in ten. None means that none is."""

    at_once: float | None
    """From one epoch's reports."""
    lasting: float | None
    """From the reports of all the epochs between two changes."""


def forecast(study: Study) -> Forecast:
    """Return what to expect if the study's guesses are right."""
    setting, plan, scale = study.setting, study.plan(), study.statistic.width
    if study.calibration == "paper":
        promise = paper.theorem(setting)
        noticed = [Noticed(paper.unnoticed(setting) * scale, 1)] if paper.unnoticed(setting) < 1 else []
        return Forecast(promise.bound * scale, plan.updates, promise.changes, noticed, [], promise.bound >= 1)
    if study.is_adaptive:
        return _adaptive_forecast(setting, plan, scale)
    design = tuned.Design.of(setting)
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
        (min(error, _steady(design)) * scale, max(error, _restless(design, panel)) * scale),
        _discovered(plan, panel, at_update + panel * design.detection.stretch),
    )


def error_at(calibration: str, setting: Setting) -> float:
    """Return the forecast error as a share of the range, or infinity where the model only gives its ceiling."""
    if calibration == "paper":
        paper.calibrate(setting)
        return paper.theorem(setting).bound
    if calibration == "adaptive":
        error, ceiling = _adaptive_error(setting), _WORST
    else:
        design = tuned.Design.of(setting)
        error, ceiling = design.mean_error(design.best), tuned.LARGEST_ERROR
    return error if error < ceiling else math.inf


def _adaptive_forecast(setting: Setting, plan: Plan, scale: float) -> Forecast:
    design, error = adaptive.design_of(setting), _adaptive_error(setting)
    in_an_epoch = _adaptive_reports(setting) / setting.epochs
    return Forecast(
        error * scale,
        plan.updates,
        _adaptive_changes(setting),
        [],
        [],
        error > 0.15,
        (_steady(design) * scale, _restless(design, _SMALLEST_PACE * in_an_epoch) * scale),
        _discovered(plan, in_an_epoch, _adaptive_reports(setting) / (_adaptive_changes(setting) + 1)),
    )


def _adaptive_changes(setting: Setting) -> int:
    return min(setting.epochs - 1, _ADAPTIVE_CHANGES if setting.changes is None else setting.changes)


def _adaptive_reports(setting: Setting) -> float:
    """Return how many reports the study is worth at least. It is more if the same users are not always the active."""
    return setting.users * setting.active * (1 if setting.has_end else 1 / 2)


def _adaptive_error(setting: Setting) -> float:
    stretches = min(setting.epochs, _HINDSIGHT * (_adaptive_changes(setting) + 1) / (1 - MOST_VOTERS))
    return _error_of(adaptive.design_of(setting), _adaptive_reports(setting) / stretches)


def _steady(design: tuned.Design) -> float:
    return _LUCK * _error_of(design, design.setting.users)


def _restless(design: tuned.Design, reports: float) -> float:
    """Real users may differ as much as they can: half have the lowest value, and half the highest."""
    variance = design.answer_variance
    if isinstance(randomizer := design.randomizer, MeanRandomizer):
        variance = float(randomizer.probabilities(np.array([0.0, 1.0])).mean(axis=1) @ (randomizer.debiased - 0.5) ** 2)
    else:
        variance += 0.25
    return _error_of(design, reports * design.answer_variance / variance)


def _error_of(design: tuned.Design, reports: float) -> float:
    """Return the mean absolute error of the mean of some reports."""
    return min(_WORST, _MEAN_OF_ABSOLUTE * math.sqrt(design.answer_variance / max(reports, 1e-9)))


def _discovered(plan: Plan, in_an_epoch: float, in_a_stretch: float) -> Discovered | None:
    if not getattr(plan.randomizer, "longest", 0):
        return None
    return Discovered(smallest_discovered(plan, in_an_epoch), smallest_discovered(plan, in_a_stretch))
