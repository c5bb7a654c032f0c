"""What to expect of a study before it runs, from the model that its plan was chosen by."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ldpstream.analysis.discovery import smallest_discovered
from ldpstream.protocol.calibrations import adaptive, paper, tuned
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.parts.reserve import MOST_VOTERS
from ldpstream.protocol.plan import Plan, Setting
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


@dataclass(frozen=True)
class Needs:
    """Each of these alone reaches a wanted error. None means that no amount of it does."""

    users: int | None
    epsilon: float | None
    epoch_factor: int | None
    """Make epochs this many times as long, and as few."""
    events_per_epoch: int | None
    """The paper's ℓ, with the number of epochs as it is."""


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
    error, panel = design.mean_error(roles), design.report_variance / design.panel_variance(roles)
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
    variance = design.report_variance
    if isinstance(randomizer := design.estimate, MeanRandomizer):
        variance = float(randomizer.probabilities(np.array([0.0, 1.0])).mean(axis=1) @ (randomizer.debiased - 0.5) ** 2)
    else:
        variance += 0.25
    return _error_of(design, reports * design.report_variance / variance)


def _error_of(design: tuned.Design, reports: float) -> float:
    """Return the mean absolute error of the mean of some reports."""
    return min(_WORST, _MEAN_OF_ABSOLUTE * math.sqrt(design.report_variance / max(reports, 1e-9)))


def _discovered(plan: Plan, in_an_epoch: float, in_a_stretch: float) -> Discovered | None:
    if not getattr(plan.estimate, "longest", 0):
        return None
    return Discovered(smallest_discovered(plan, in_an_epoch), smallest_discovered(plan, in_a_stretch))


def needs(study: Study, target: float) -> Needs:
    """Return what would bring the forecast error down to `target`."""
    if not 0 < target < math.inf:
        raise InputError(f"--target-error should be above 0, not {target}.")
    setting = study.setting
    events = setting.events_per_epoch or tuned.GUESSED_EVENTS

    def error(changed: Setting) -> float:
        with suppress(InputError):
            if study.calibration == "paper":
                paper.calibrate(changed)
                return paper.theorem(changed).bound * study.statistic.width
            if study.is_adaptive:
                return _adaptive_error(changed) * study.statistic.width
            design = tuned.Design.of(changed)
            return design.mean_error(design.best) * study.statistic.width
        return math.inf

    def least(change: Callable[[float], Setting], low: float, high: float) -> float | None:
        """Go up in doublings, since the paper's plan exists only within a band, and then bisect."""
        while error(change(low)) > target:
            if low >= high:
                return None
            low = min(high, 2 * low)
        low, enough = low / 2, low
        for _ in range(6):
            middle = math.sqrt(low * enough)
            low, enough = (low, middle) if error(change(middle)) <= target else (middle, enough)
        return enough

    def longer(factor: float) -> Setting:
        times = math.ceil(factor)
        return replace(setting, epochs=math.ceil(setting.epochs / times), events_per_epoch=events * times)

    users = least(lambda users: replace(setting, users=math.ceil(users)), 16, 1e11)
    if not setting.users:
        return Needs(None if users is None else math.ceil(users), None, None, None)
    epsilon = least(lambda epsilon: replace(setting, epsilon=epsilon), 1 / 64, 16)
    # With fewer epochs than changes there would be nothing left to track.
    factor = least(longer, 1, max(1, setting.epochs // (2 * ((setting.changes or 0) + 1))))
    ell = least(lambda ell: replace(setting, events_per_epoch=math.ceil(ell)), 1, 1e10)
    return Needs(
        None if users is None else math.ceil(users),
        None if epsilon is None else math.ceil(epsilon * 100) / 100,
        None if factor is None else math.ceil(factor),
        None if ell is None else math.ceil(ell),
    )
