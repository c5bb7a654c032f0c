"""What to expect of a study before it runs, from the model that its plan was chosen by."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from ldpstream.protocol.calibrations import paper, tuned
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Setting
from ldpstream.schemas.study import Study

_WAITS = (1, 4, 16, 64)


@dataclass(frozen=True)
class Noticed:
    """Voters announce a change of this size within this many epochs, nine times in ten."""

    change: float
    epochs: int


@dataclass(frozen=True)
class Forecast:
    """Errors and changes are in the statistic's own units."""

    error: float
    """For `tuned`, the mean absolute error. For `paper`, the theorem's bound."""
    updates: int
    changes: int
    """How many changes the plan can follow."""
    noticed: list[Noticed]
    """Empty if nobody votes."""
    panel_noticed: list[Noticed]
    hopeless: bool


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
    design = tuned.Design.of(setting)
    roles, waits = design.best, [wait for wait in _WAITS if wait <= design.detection.stretch or wait == 1]
    error = design.mean_error(roles)
    return Forecast(
        error * scale,
        plan.updates,
        plan.updates - 1,
        [Noticed(size * scale, wait) for wait in waits if (size := design.smallest_noticed(roles, wait))],
        [Noticed(size * scale, wait) for wait in waits if (size := design.panel_notices(roles, wait)) < 1],
        design.is_hopeless,
    )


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
