"""The workloads: made-up telemetry with a known truth, each a shape of change that a method should follow.

Users are in three equal groups. A shape gives each group's rate in each epoch, and a user's events are drawn at its
group's rate. `WORKLOADS`, at the end, names the shapes, with the sizes at which the benchmarks run them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ldpstream.analysis.simulation.churn import ChurningUsers
from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.calibrations.adaptive import design_of
from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.calibrations.tuned import GUESSED_DRIFT
from ldpstream.protocol.user.activity import Activity

_START = np.array([0.3, 0.2, 0.4])
"""Each group's rate in the first epoch."""
_LARGE_STEP, _SMALL_STEP, _INCIDENT_RISE = (0.15, 0.25), (0.03, 0.06), (0.2, 0.3)
"""The ranges from which the size of a change is drawn."""
_LONE_STEP_FACTOR = 1.5
"""A step that moves one group alone is this much larger."""
_EDGE_ROOM = 0.02
"""A step that would end nearer than this to 0 or 1 goes whichever way has more room."""
_INCIDENTS, _INCIDENT_EPOCHS = 3, (6, 25)
_DRIFT_AMPLITUDE = 0.12


class RateUsers:
    """User i is in group i mod 3, and each of its events is 1 with the group's rate plus its own offset."""

    watched = None

    def __init__(self, rates: Floats, users: int, events: float, active: float, spread: float, seed: int) -> None:
        self.users, self._everyone = users, np.arange(users)
        self._rates, self._events, self._active = rates, events, active
        self._random = np.random.default_rng([seed, 1])
        self._offsets = self._random.normal(0, spread, users)
        self._is_uneven = spread > 0 or events != round(events)

    @cached_property
    def truth(self) -> Floats:
        """For each epoch, the mean of the users' rates, each clipped to [0, 1].

        With a group's offsets in order, those that are clipped lie at the two ends, and the rest are summed at once.
        """
        truth = np.zeros(len(self._rates))
        for group in range(len(_START)):
            offsets = np.sort(self._offsets[group :: len(_START)])
            sums, rates = np.r_[0, offsets.cumsum()], self._rates[:, group]
            low, high = offsets.searchsorted(-rates), offsets.searchsorted(1 - rates)
            truth += (high - low) * rates + sums[high] - sums[low] + len(offsets) - high
        return truth / self.users

    @cached_property
    def changes(self) -> Ints:
        """The first epoch, and each in which the true rates change."""
        return np.flatnonzero(np.diff(self._rates, axis=0, prepend=-1).any(axis=1)) + 1

    def active(self, epoch: int) -> int:
        """Return about how many are active in an epoch."""
        with_events = 1 - np.exp(-self._events) if self._is_uneven else 1
        return max(1, round(self.users * self._active * with_events))

    def present(self, epoch: int) -> Ints:
        """Return the numbers of the users who are active in an epoch."""
        if self.active(epoch) == self.users:
            return self._everyone
        return np.flatnonzero(self._random.random(self.users) < self.active(epoch) / self.users)

    def draw(self, epoch: int, users: Ints, *, are_present: bool = False) -> Activity:
        """Return the activity of those among `users` who are active."""
        random = self._random
        events = random.poisson(self._events, len(users)) if self._is_uneven else np.full(len(users), int(self._events))
        events = np.maximum(events, 1) if are_present else events
        is_sure = are_present or self._active == 1
        present = events > 0 if is_sure else (events > 0) & (random.random(len(users)) < self._active)
        users, events = users[present], events[present]
        rates = np.clip(self._rates[epoch - 1, users % len(_START)] + self._offsets[users], 0, 1)
        return Activity(users, events.astype(np.float64), random.binomial(events, rates) / events)


def _steps(random: np.random.Generator, epochs: int, count: int, sizes: tuple[float, float], lone: int) -> Floats:
    """Return rates with `count` steps at random times. Of those, `lone` move one group, and the rest move all."""
    rates = np.tile(_START, (epochs, 1))
    times = np.sort(random.choice(np.arange(1, epochs), min(count, epochs - 1), replace=False))
    for time, is_lone in zip(times, random.permutation(count) < lone, strict=False):
        moved = random.integers(len(_START), size=1) if is_lone else np.arange(len(_START))
        step = random.uniform(*sizes) * (_LONE_STEP_FACTOR if is_lone else 1) * random.choice([-1, 1])
        room_up, room_down = 1 - rates[time, moved].max(), rates[time, moved].min()
        if abs(step) + _EDGE_ROOM > (room_up if step > 0 else room_down):
            step = abs(step) * (1 if room_up > room_down else -1)
        rates[time:, moved] += step
    return np.asarray(np.clip(rates, 0, 1))


def _sharp(random: np.random.Generator, epochs: int, count: int = 6) -> Floats:
    return _steps(random, epochs, count, _LARGE_STEP, lone=count // 3)


def _small(random: np.random.Generator, epochs: int) -> Floats:
    return _steps(random, epochs, 6, _SMALL_STEP, lone=0)


def _incidents(random: np.random.Generator, epochs: int) -> Floats:
    """Return steady rates with one short rise in each equal part of the study."""
    rates = np.tile(_START, (epochs, 1))
    for part in np.array_split(np.arange(1, epochs), _INCIDENTS):
        if len(part):
            start = random.choice(part[: max(1, len(part) - _INCIDENT_EPOCHS[1])])
            rates[start : min(start + random.integers(*_INCIDENT_EPOCHS), part[-1])] += random.uniform(*_INCIDENT_RISE)
    return rates


def _drift(random: np.random.Generator, epochs: int) -> Floats:
    """Return rates that follow one period of a sine over the study."""
    return np.asarray(_START + _DRIFT_AMPLITUDE * np.sin(2 * np.pi * np.arange(epochs) / epochs)[:, None])


@dataclass(frozen=True)
class Workload:
    """A shape of change, with the sizes and the `[expect]` of its standard study."""

    rates: Callable[[np.random.Generator, int], Floats]
    expect: dict[str, Any]
    users: int = 200_000
    epochs: int = 1024
    events: float = 400
    spread: float = 0.0
    """The standard deviation of users' own offsets. Such users also differ in their numbers of events."""
    has_churn: bool = False

    def population(
        self, seed: int, users: int, epochs: int, events: float, active: float = 1.0
    ) -> RateUsers | ChurningUsers:
        """Return users of this shape, at any size. With churn, who is active follows from it."""
        rates = self.rates(np.random.default_rng(seed), epochs)
        if self.has_churn:
            return ChurningUsers(rates, users, events, seed)
        return RateUsers(rates, users, events, active, self.spread, seed)

    def study_keys(self, name: str) -> dict[str, Any]:
        """Return the keys of its standard study."""
        epochs = {"rounds": int(self.events), "count": self.epochs}
        keys = {"name": name, "epsilon": 1.0, "users": self.users, "epochs": epochs}
        return keys | {"statistic": {"kind": "rate"}, "expect": self.expect}


def expected(setting: Setting) -> Workload:
    """Return a workload that does what a study's `[expect]` says: steps, and drift as a random walk."""
    design = design_of(setting)

    def rates(random: np.random.Generator, epochs: int) -> Floats:
        steps = _steps(random, epochs, design.changes, (design.sizes.min(), design.sizes.max()), lone=0)
        wander = random.normal(0, GUESSED_DRIFT / epochs**0.5 if setting.drift else 0, (epochs, 1)).cumsum(axis=0)
        return np.asarray(np.clip(steps + wander, 0, 1))

    return Workload(rates, {})


def following(series: Floats) -> Workload:
    """Return a workload in which every user has the same rate, given for each epoch."""
    return Workload(lambda random, epochs: np.tile(series[:epochs, None], len(_START)), {}, epochs=len(series))


_SHARP = {"changes": 6, "smallest_change": 0.075, "groups": 3}
WORKLOADS = {
    "sharp": Workload(_sharp, _SHARP),
    "incidents": Workload(_incidents, {"changes": 6, "smallest_change": 0.2}, users=100_000, epochs=8192),
    "small": Workload(_small, {"changes": 6, "smallest_change": 0.03}),
    "drift": Workload(_drift, {"changes": 0, "drift": True}),
    "sparse": Workload(_sharp, _SHARP, events=5, spread=0.08),
    "twice-the-changes": Workload(lambda random, epochs: _sharp(random, epochs, 12), _SHARP),
    "unannounced-drift": Workload(_drift, _SHARP),
    "churn": Workload(_sharp, _SHARP | {"active": 0.025}, users=1_468_000, epochs=365, events=20, has_churn=True),
}
