"""The `tuned` calibration: cohorts and a panel, sized by a model of the error.

Users are divided among voters, respondents at updates, and a panel (`parts/roles.py`). For each division on a grid, the
model gives the mean squared error under the study's guesses: the noise of the filter between changes, plus the size of
a change for as long as it goes unnoticed (`detection_model.py`). The plan takes the division with the least.
`benchmarks/forecasts.py` compares the model with simulation.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import betaincinv, ndtri

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.calibrations.detection_model import DetectionModel
from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.parts.domains import item_variance
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.models import FilterModel
from ldpstream.protocol.parts.randomizers import POLL_SHARE, MeanRandomizer, Poll, VoteRandomizer
from ldpstream.protocol.parts.roles import SLOTS, Cohorts
from ldpstream.protocol.parts.thresholds import BinomialTrigger, WindowTest
from ldpstream.protocol.plan import Plan

_SPANS = (1, 4, 16, 64)
"""Of the local test, in epochs."""
_BUCKETS = 32
"""Into which the local test hashes a voter's items."""
_MOST_UPDATES = 64
_VOTING_MUST_WIN_BY = 0.8
"""Voting rests on more guesses than the panel alone, so it is used only if its squared error is below this share."""
_PANEL_STEP = 50
_LEAST_PANEL_SLOTS = 100
"""The panel is all that is left when the guesses are wrong, so it never gets less."""
_VOTER_SLOTS = (5, 10, 20, 35, 50, 75, 100, 125, 150, 200, 300, 400)
_LEAST_POLLED_SLOTS = 100
"""A poll of fewer voters would say little."""
_STRAY_YESES = (0.08, 0.25, 0.8)
"""How many yeses a voter may lose to chance on one span, over the whole study. With more, voters notice a change
sooner, and fewer still have their yes by then."""
_MOST_STRAY_CHANCE = 0.01
"""Of a yes by chance, each time that a span is tried."""
_RESTLESS_USERS = 0.01
"""The share of users whose values may change in an epoch without causing an update."""
GUESSED_EVENTS = 100
GUESSED_DRIFT = 0.1
"""How far a drifting statistic is taken to wander over the whole study."""
LARGEST_ERROR = 0.25
"""Clipping keeps the mean absolute error within about this share of the range."""
_HOPELESS_ERROR = 0.15
"""A study with a larger mean error is warned of, however large the changes that it expects."""
_TYPICAL_MEAN, _OWN_SPREAD, _MOST_SPREAD = 0.35, 0.05, 0.9
"""Users' means are taken to have a beta distribution around this mean. Its variance, as a share of the largest
possible, is that of their few events plus this much for their own natures, and at most this."""
_UNIFORM_PRECISION = 12
"""One over the variance of a level that may be anywhere in [0, 1]."""
_Z_90 = 1.28
_QUANTILES = (np.arange(64) + 0.5) / 64
_SIZES = np.geomspace(0.002, 0.8, 53).round(4).tolist()
"""The sizes of change among which the smallest that voters notice is looked for."""


def calibrate(setting: Setting) -> Plan:
    """Return the plan with the least expected squared error."""
    design = Design.of(setting)
    roles = design.best
    error = design.mean_error(roles)
    warning = (
        f"Expect errors of about {error:.1%} of the range, which is as large as the changes to be tracked. "
        "That is too few users for this epsilon; `ldpstream plan --target-error` says what would do."
    )
    undetected = design.undetected(roles)
    return Plan(
        fingerprint=setting.fingerprint,
        epsilon=setting.epsilon,
        epochs=setting.epochs,
        updates=roles.cohorts,
        roles=roles,
        ladder=design.detection.local_test,
        vote=design.detection.vote,
        trigger=design.detection.trigger,
        estimate=design.randomizer,
        model=FilterModel(
            epochs=setting.epochs,
            jump_chance=min(0.5, (design.changes + 1) / setting.epochs),
            expected_jump=round(min(0.5, float(design.sizes.mean())), 9),
            drift_chance=0.9 if setting.drift else 0.1,
            noticed=design.smallest_noticed(roles, within=16),
            missed=round(float(undetected[:, -1].mean()), 6),
            lag=round(float(np.mean(design.sizes**2 * design.delays(roles))), 9),
            tolerance=setting.tolerance,
            quorum=max(1, design.active(roles.voter_slots, roles.cohorts) / 2),
        ),
        listing=setting.listing,
        poll=Poll.spread(setting.polls, setting.epochs, setting.epsilon) if roles.voter_slots else None,
        warnings=(warning,) if design.is_hopeless else (),
    )


@dataclass(frozen=True)
class Design:
    """The parts of a plan that do not depend on how users are divided, and the error of each division."""

    setting: Setting
    strays: float
    """One of _STRAY_YESES."""

    @classmethod
    @lru_cache(maxsize=8)
    def of(cls, setting: Setting) -> "Design":
        """Return the design whose best division has the least error."""
        return min((cls(setting, strays) for strays in _STRAY_YESES), key=lambda each: each.squared_error(each.best))

    @cached_property
    def changes(self) -> int:
        """How many changes are expected."""
        guess, epochs = self.setting.changes, self.setting.epochs
        return min(epochs - 1, math.ceil(epochs**0.5 / 2) if guess is None else guess)

    @cached_property
    def randomizer(self) -> MeanRandomizer | HadamardRandomizer:
        """The randomizer of answers, which spends the whole ε."""
        return self.setting.domain.randomizer(self.setting.epsilon)

    @cached_property
    def answer_variance(self) -> float:
        """The variance of one debiased answer. For a mean, users differ by chance, and a little by nature."""
        if isinstance(self.randomizer, HadamardRandomizer):
            return item_variance(self.randomizer)
        spread = min(_MOST_SPREAD, 1 / (self.setting.events_per_epoch or GUESSED_EVENTS) + _OWN_SPREAD)
        means = betaincinv(_TYPICAL_MEAN * (1 / spread - 1), (1 - _TYPICAL_MEAN) * (1 / spread - 1), _QUANTILES)
        chances = self.randomizer.probabilities(means).mean(axis=1)
        return float(chances @ (self.randomizer.debiased - means.mean()) ** 2)

    @cached_property
    def detection(self) -> DetectionModel:
        """The local test, the vote and GlobalUpdate."""
        setting, buckets = self.setting, _BUCKETS if self.setting.items else 1
        spans = tuple(span for span in _SPANS if span <= max(1, setting.epochs / 2))
        strays = [min(_MOST_STRAY_CHANCE, self.strays * span / setting.epochs) for span in spans]
        thresholds = tuple(round(float(ndtri(chance / 2 / buckets)) ** 2, 3) for chance in strays)
        vote = VoteRandomizer.for_rare_yes(setting.epsilon * (1 - POLL_SHARE) if setting.polls else setting.epsilon)
        # With few events, stray yeses exceed their nominal chance.
        quiet_chance = vote.chance(_RESTLESS_USERS + 2 * sum(strays))
        return DetectionModel(
            WindowTest(spans, thresholds, buckets, setting.tolerance),
            vote,
            BinomialTrigger(quiet_chance, setting.delta / setting.epochs),
            setting.events_per_epoch or GUESSED_EVENTS,
            setting.active,
            stretch=setting.epochs / (self.changes + 1),
        )

    @cached_property
    def _scenarios(self) -> list[tuple[float, float]]:
        """Changes to plan for, as (size, share of users moved): the smallest, in one group, and larger ones."""
        smallest = self.setting.smallest_change
        return [(smallest, self.setting.smallest_group), (min(1, 1.5 * smallest), 1.0), (min(1, 2 * smallest), 1.0)]

    @cached_property
    def sizes(self) -> Floats:
        """The sizes of the changes that are planned for."""
        return np.array([size for size, _ in self._scenarios])

    @cached_property
    def _yes_shares(self) -> list[Floats]:
        return [self.detection.yes_shares(*scenario) for scenario in self._scenarios]

    @cached_property
    def _undetected(self) -> dict[tuple[int, int], Floats]:
        return {}

    def undetected(self, roles: Cohorts) -> Floats:
        """Return, for each change planned for (rows), the chance that it is undetected after each epoch."""
        key = roles.voter_slots, roles.cohorts
        if key not in self._undetected:
            self._undetected[key] = np.array(
                [self.detection.undetected(s, self.active(*key)) for s in self._yes_shares]
            )
        return self._undetected[key]

    def smallest_noticed(self, roles: Cohorts, within: int) -> float | None:
        """Return the smallest change that causes an update within this many epochs nine times in ten."""
        voters = self.active(roles.voter_slots, roles.cohorts)
        chances = (self.detection.undetected(self.detection.yes_shares(size), voters)[:within][-1] for size in _SIZES)
        return next((size for size, undetected in zip(_SIZES, chances, strict=True) if undetected < 0.1), None)

    def active(self, slots: int, cohorts: int) -> float:
        """Return how many users of one cohort are active in an epoch, for a role with this many slots and cohorts."""
        return self.setting.users * self.setting.active * slots / SLOTS / cohorts

    @cached_property
    def best(self) -> Cohorts:
        """The division with the least error. It has a few cohorts more than the changes that are expected."""
        epochs = self.setting.epochs
        cohorts = min(epochs, _MOST_UPDATES, self.changes + 2 + self.changes // 8)
        least_voters = _LEAST_POLLED_SLOTS if self.setting.polls else 0
        candidates = [
            Cohorts(cohorts, epochs, voters, SLOTS - voters - panel)
            for voters, panel in itertools.product(_VOTER_SLOTS, range(_LEAST_PANEL_SLOTS, SLOTS, _PANEL_STEP))
            if voters + panel < SLOTS and voters >= least_voters
        ]
        voting, panel_alone = min(candidates, key=self.squared_error), Cohorts(1, epochs, 0, 0)
        is_better = self.squared_error(voting) < _VOTING_MUST_WIN_BY * self.squared_error(panel_alone)
        return voting if is_better else panel_alone

    def panel_variance(self, roles: Cohorts) -> float:
        """Return the variance of one epoch's panel."""
        slots = SLOTS - roles.voter_slots - roles.estimator_slots
        return self.answer_variance / self.active(slots, self.setting.epochs)

    def panel_delays(self, roles: Cohorts) -> Floats:
        """Return about how many epochs the panel alone takes to see each change planned for."""
        stretch = self.detection.stretch
        return np.minimum(stretch, math.log(1 + stretch) * self.panel_variance(roles) / self.sizes**2)

    def delays(self, roles: Cohorts) -> Floats:
        """Return the mean wait for each change that the voters announce, unless the panel sees it first."""
        undetected = self.undetected(roles)
        waiting = np.arange(undetected.shape[1]) < self.panel_delays(roles)[:, None]
        return np.asarray(((undetected - undetected[:, -1:]) * waiting).sum(axis=1))

    def panel_notices(self, roles: Cohorts, within: int) -> float:
        """Return the smallest change that the panel shows within this many epochs, nine times in ten."""
        score = math.sqrt(2 * math.log(1 + self.detection.stretch)) + _Z_90
        return score * math.sqrt(self.panel_variance(roles) / within)

    @property
    def is_hopeless(self) -> bool:
        """Whether the error would be as large as the changes that the study is meant to show."""
        return self.mean_error(self.best) > min(_HOPELESS_ERROR, self.setting.smallest_change)

    def squared_error(self, roles: Cohorts) -> float:
        """Return the mean squared error over the study."""
        return self._error(roles, 2)

    def mean_error(self, roles: Cohorts) -> float:
        """Return the mean absolute error over the study."""
        return min(LARGEST_ERROR, self._error(roles, 1))

    def _error(self, roles: Cohorts, power: int) -> float:
        """Return the mean of |error|^power over a stretch between two changes: noise, plus lag.

        A stretch begins with an update, if voters announce its change and the plan has an update left. It is then off
        by the change until they do. Otherwise the panel is left to find the change alone.
        """
        stretch, panel = self.detection.stretch, self.panel_variance(roles)
        drift = GUESSED_DRIFT**2 / self.setting.epochs if self.setting.drift else 0.0
        epochs, costs = self.setting.epochs, self.sizes**power / stretch

        def noise(precision: float, wander: float, length: float) -> float:
            variances = _kalman(1 / (precision + 1 / panel), wander, panel, (length - 1) * _QUANTILES)
            return float(np.mean(variances if power == 2 else np.sqrt(2 / math.pi * variances)))

        update = _UNIFORM_PRECISION + self.active(roles.estimator_slots, roles.cohorts) / self.answer_variance
        fresh, later = noise(update, drift, stretch), self.changes / (self.changes + 1)
        # Without voters, the filter either finds each jump, or follows them all as if they were drift.
        found = np.array([noise(size**-2, drift, stretch) for size in self.sizes]) + costs * self.panel_delays(roles)
        alone = min(float(found.mean()), noise(update, drift + later * float(np.mean(self.sizes**2)) / stretch, epochs))
        served = min(1, roles.cohorts / (self.changes + 1))
        announced = served * (1 - self.undetected(roles)[:, -1])
        after_change = announced * fresh + served * costs * self.delays(roles) + (1 - announced) * alone
        return float(later * after_change.mean() + (1 - later) * fresh)


def _kalman(start: float, wander: float, noise: float, ages: Floats) -> Floats:
    """Return a Kalman filter's variance, some epochs after it was `start`, on a random walk."""
    if wander == 0:
        return start / (1 + start * ages / noise)
    steady = (math.sqrt(wander**2 + 4 * wander * noise) - wander) / 2
    settled = np.tanh(ages * math.sqrt(wander / noise))
    return np.asarray(steady * (start + steady * settled) / (steady + start * settled))
