"""What a study would need in order to reach a wanted error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ldpstream.analysis.planning.forecast import error_at
from ldpstream.pipelines.progress import OnProgress, Progress, unwatched
from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study

FEWEST_USERS = 1000
"""For one metric. The forecast takes every sample to be a crowd, so it is not trusted with fewer."""
_MOST_USERS = 10**10
"""In all. There are not so many people."""


@dataclass(frozen=True)
class Needs:
    """Each of these alone reaches a wanted error. None means that no amount of it does."""

    users: int | None
    epsilon: float | None
    epoch_factor: int | None
    """Make epochs this many times as long, and as few."""
    events_per_epoch: int | None
    """The paper's ℓ, with the number of epochs as it is."""


def needs(study: Study, target: float, share: float = 1.0, progress: OnProgress = unwatched) -> Needs:
    """Return what would bring a metric's forecast error down to `target`, if it gets this share of the users."""
    setting = study.setting
    events = setting.events_per_epoch or GUESSED_EVENTS

    def is_enough(changed: Setting) -> bool:
        try:
            return error_at(study.calibration, changed) * study.statistic.width <= target
        except InputError:
            return False

    def are_enough_users(users: float) -> bool:
        return users >= FEWEST_USERS and is_enough(replace(setting, users=math.ceil(users)))

    def searching(done: int, what: str) -> None:
        progress(Progress(f"Working out the {what}", done, 4 if setting.users else None))

    def longer(factor: float) -> Setting:
        times = math.ceil(factor)
        return replace(setting, epochs=math.ceil(setting.epochs / times), events_per_epoch=events * times)

    searching(0, "number of users")
    own = FEWEST_USERS if are_enough_users(FEWEST_USERS) else _least(are_enough_users, 1024, _MOST_USERS * share)
    users = None if own is None else math.ceil(math.ceil(own) / share)
    if not setting.users:
        return Needs(users, None, None, None)
    searching(1, "privacy budget")
    epsilon = _least(lambda epsilon: is_enough(replace(setting, epsilon=epsilon)), 1 / 64, 16)
    searching(2, "time between estimates")
    # With fewer epochs than changes there would be nothing left to track.
    longest = max(1, setting.epochs // (2 * ((setting.changes or 0) + 1)))
    factor = _least(lambda factor: is_enough(longer(factor)), 1, longest)
    searching(3, "events for each user")
    ell = _least(lambda ell: is_enough(replace(setting, events_per_epoch=math.ceil(ell))), 1, 1e10)
    return Needs(
        users,
        None if epsilon is None else math.ceil(epsilon * 100) / 100,
        None if factor is None else math.ceil(factor),
        None if ell is None else math.ceil(ell),
    )


def _least(is_enough: Callable[[float], bool], low: float, high: float) -> float | None:
    """Go up in doublings, since the paper's plan exists only within a band, and then bisect."""
    while not is_enough(low):
        if low >= high:
            return None
        low = min(high, 2 * low)
    low, enough = low / 2, low
    for _ in range(6):
        middle = math.sqrt(low * enough)
        low, enough = (low, middle) if is_enough(middle) else (middle, enough)
    return enough
