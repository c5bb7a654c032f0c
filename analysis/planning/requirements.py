"""Works out what a study would need in order to reach a wanted error, by searching the forecast for each setting."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ldpstream.analysis.planning.forecast import FORECASTERS
from ldpstream.pipelines.progress import OnProgress, Progress, unwatched
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Metric, Study

FEWEST_USERS = 1000
"""For one metric. The forecast takes every sample to be a crowd, so it is not trusted with fewer."""
_FIRST_USERS, _MOST_USERS = 1024, 10**10
"""Where the search for a metric's users starts, and the most in a whole study: there are not so many people."""
_EPSILONS, _EVENTS = (1 / 64, 16), (1, 1e10)
"""The ranges that are searched."""
_BISECTIONS = 6
"""They narrow a factor of two down to about 1%."""


@dataclass(frozen=True)
class Requirements:
    """Each of these alone reaches a wanted error. None means that no amount of it does."""

    users: int | None
    epsilon: float | None = None
    epoch_factor: int | None = None
    """Make epochs this many times as long, and as few."""
    events_per_epoch: int | None = None
    """The paper's ℓ, with the number of epochs as it is."""


def requirements(study: Study, metric: Metric, target: float, progress: OnProgress = unwatched) -> Requirements:
    """Return what would bring a metric's forecast error down to `target`. With no number of users, that is all."""
    setting, forecaster = study.setting_of(metric), FORECASTERS[study.calibration]
    events = setting.events_per_epoch or GUESSED_EVENTS

    def is_enough(**changed: Any) -> bool:
        try:
            return forecaster(replace(setting, **changed), metric.statistic.width).error() <= target
        except InputError:
            return False

    def are_enough_users(users: float) -> bool:
        return users >= FEWEST_USERS and is_enough(users=math.ceil(users))

    def is_long_enough(factor: float) -> bool:
        times = math.ceil(factor)
        return is_enough(epochs=math.ceil(setting.epochs / times), events_per_epoch=events * times)

    def searching(done: int, what: str) -> None:
        progress(Progress(f"Working out the {what}", done, 4 if setting.users else None))

    searching(0, "number of users")
    most = _MOST_USERS * metric.share
    own = FEWEST_USERS if are_enough_users(FEWEST_USERS) else _least(are_enough_users, _FIRST_USERS, most)
    users = None if own is None else math.ceil(math.ceil(own) / metric.share)
    if not setting.users:
        return Requirements(users)
    searching(1, "privacy budget")
    epsilon = _least(lambda epsilon: is_enough(epsilon=epsilon), *_EPSILONS)
    searching(2, "time between estimates")
    # With fewer epochs than changes there would be nothing left to track.
    factor = _least(is_long_enough, 1, max(1, setting.epochs // (2 * ((setting.changes or 0) + 1))))
    searching(3, "events for each user")
    ell = _least(lambda ell: is_enough(events_per_epoch=math.ceil(ell)), *_EVENTS)
    whole_numbers = (None if each is None else math.ceil(each) for each in (factor, ell))
    return Requirements(users, epsilon and math.ceil(epsilon * 100) / 100, *whole_numbers)


def _least(is_enough: Callable[[float], bool], low: float, high: float) -> float | None:
    """Return about the least amount that is enough, or None if none up to `high` is.

    It goes up from `low` in doublings, and then bisects the last. Bisecting the whole range would not do, since the
    paper's plan exists only within a band.
    """
    while not is_enough(low):
        if low >= high:
            return None
        low = min(high, 2 * low)
    low, enough = low / 2, low
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * enough)
        low, enough = (low, middle) if is_enough(middle) else (middle, enough)
    return enough
