"""Made-up users for small_team.py: who comes on which day, and what their values are.

Each statistic has a usual distribution of values and a raised one. A course says who is active in an epoch, and which
of them have the raised one. The truth is the mean of the active users' expected values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import lognorm

from ldpstream.protocol.items import Items
from ldpstream.protocol.user.activity import ONE, Activity, History

DAYS = 365
ALL_USERS = 10
"""For each one who is active in a day."""
DAILY_SHARE = 0.2
"""Of a day's users. The others come at random."""
LOYAL_SHARE, CHURN_HORIZON = 0.1, 60
"""Under churn, this share of a day's users stay for ever, and so outstay the horizon. The others come once."""
OUTAGES, HOLIDAY, HOLIDAY_TURNOUT = 0.08, range(200, 214), 0.1
SEGMENTS = {"large": 0.7, "medium": 0.25, "small": 0.05}
EDGES, ITEMS = [50, 100, 150, 200, 300, 400, 800], list("abcdefgh")
COURSES = ("still", "stepping", "churning", "gaps")


@dataclass(frozen=True)
class Kind:
    """A statistic's keys, and its users' values."""

    keys: dict
    expected: np.ndarray
    """The usual figures (first row) and the raised ones: a mean, or the share of each bin or item."""
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], Activity]
    """Is given users, and the expected figures of each."""


def _sessions(random, users, expected):
    sessions = 1 + random.poisson(2, len(users))
    return Activity(users, sessions.astype(float), random.binomial(sessions, expected[:, 0]) / sessions)


def _numbers(random, users, expected):
    return Activity(users, np.full(len(users), 5.0), random.beta(12 * expected[:, 0], 12 * (1 - expected[:, 0])))


def _items(random, users, expected):
    owners, shares = np.repeat(users, 3), np.repeat(expected, 3, axis=0)
    keys = 1 + (random.random(len(owners))[:, None] > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
    activity = History.of(np.ones_like(owners), owners, np.full(len(owners), ONE), Items(keys)).activity
    return Activity(users, activity.events, activity.values)


def _rate(usual: float, raised: float) -> Kind:
    return Kind({"kind": "rate"}, np.array([[usual], [raised]]), _sessions)


_LATENCIES = np.diff([lognorm.cdf([0, *EDGES, np.inf], 0.6, scale=median) for median in (150, 300)])
_PAGES = np.array([[40, 25, 15, 10, 5, 3, 1, 1], [25, 20, 15, 10, 5, 3, 1, 21]]) / 100
KINDS = {
    "0.1%": _rate(0.001, 0.02),
    "2%": _rate(0.02, 0.12),
    "30%": _rate(0.3, 0.5),
    "mean": Kind({"kind": "mean", "range": [0, 1]}, np.array([[0.3], [0.5]]), _numbers),
    "bins": Kind({"kind": "distribution", "edges": EDGES}, _LATENCIES, _items),
    "items": Kind({"kind": "frequency", "dictionary": ITEMS}, _PAGES, _items),
}


class TeamUsers:
    """The users of one of COURSES, as `run_protocol` takes them.

    still      nothing changes
    stepping   everyone's values are raised for about a third of the year
    churning   the loyal few have raised values, and everyone else comes once
    gaps       nobody comes at weekends or during outages, and few do in a holiday
    """

    def __init__(self, kind: Kind, daily: int, course: str, seed: int, days: int = DAYS) -> None:
        self._kind, self._daily, self._course = kind, daily, course
        self._random = random = np.random.default_rng(seed)
        self._regulars = round(daily * (LOYAL_SHARE if course == "churning" else DAILY_SHARE))
        self.users = self._regulars + (daily - self._regulars) * days if course == "churning" else ALL_USERS * daily
        self._raised = range(*(round(days * random.uniform(third, third + 1) / 3.5) for third in (0.5, 2)))
        self._turnout = np.ones(days + 1)
        if course == "gaps":
            self._turnout[(np.arange(days + 1) % 7 < 2) | (random.random(days + 1) < OUTAGES)] = 0
            self._turnout[HOLIDAY.start : HOLIDAY.stop] *= HOLIDAY_TURNOUT

    def segments(self, users: np.ndarray) -> np.ndarray:
        """Return each user's place in SEGMENTS. Any run of a hundred users has them in their shares."""
        return np.searchsorted(np.cumsum(list(SEGMENTS.values())), (users * 37 % 100 + 0.5) / 100)

    def active(self, epoch: int) -> int:
        return round(self._daily * self._turnout[epoch])

    def present(self, epoch: int) -> np.ndarray:
        others = self._daily - self._regulars
        if self._course == "churning":
            return np.r_[: self._regulars, self._regulars + others * (epoch - 1) + np.arange(others)]
        steps = self._random.geometric(others / (self.users - self._regulars), 2 * others + 100)
        visitors = self._regulars - 1 + steps.cumsum()
        users = np.r_[: self._regulars, visitors[visitors < self.users]]
        return users[self._random.random(len(users)) < self._turnout[epoch]]

    def draw(self, epoch: int, users: np.ndarray, *, are_present: bool = True) -> Activity:
        return self._kind.draw(self._random, users, self._kind.expected[self._are_raised(epoch, users).astype(int)])

    def truth(self, epoch: int) -> np.ndarray:
        """Return the expected figures, which are the same in every segment."""
        raised = self._are_raised(epoch, np.arange(self._daily)).mean()
        return np.array([1 - raised, raised]) @ self._kind.expected

    def _are_raised(self, epoch: int, users: np.ndarray) -> np.ndarray:
        if self._course == "churning":
            return users < self._regulars
        return np.full(len(users), self._course == "stepping" and epoch in self._raised)
