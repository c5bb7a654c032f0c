"""The `tuned` calibration: cohorts and a panel, sized by a model of the error."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ldpstream.protocol.filtering import FilterModel
from ldpstream.protocol.ladders import WindowLadder
from ldpstream.protocol.plan import Plan, Setting
from ldpstream.protocol.randomizers import MeanRandomizer, VoteRandomizer
from ldpstream.protocol.roles import SLOTS, Cohorts
from ldpstream.protocol.triggers import BinomialTrigger

_SPANS = (1, 4, 16, 64)
_SIZES = (0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3)
_MOST_UPDATES = 64
_MOST_LEVELS = 16
_LEAST_PANEL_SLOTS = 150
"""The panel is all that is left when the guesses are wrong, so it never gets less."""
_STRAY_YESES = 0.08
"""The share of voters that one rung may lose to chance over the whole study."""
_RESTLESS_USERS = 0.01
"""The share of users whose values may change in an epoch without causing an update."""
_GUESSED_EVENTS = 100
_GUESSED_DRIFT = 0.1
"""How far a drifting statistic is taken to wander over the whole study."""


def calibrate(setting: Setting) -> Plan:
    """Return the plan with the least expected squared error."""
    design = _Design(setting)
    roles = min(design.candidates(), key=design.squared_error)
    error = math.sqrt(design.squared_error(roles))
    warning = (
        f"Expect errors of about {min(error, 1):.0%} of the range: that is few users for this epsilon. "
        "Use fewer, longer epochs, or more users."
    )
    return Plan(
        fingerprint=setting.fingerprint,
        epsilon=setting.epsilon,
        epochs=setting.epochs,
        updates=roles.cohorts,
        roles=roles,
        ladder=design.ladder,
        vote=design.vote,
        trigger=design.trigger,
        estimate=design.estimate,
        model=FilterModel(
            epochs=setting.epochs,
            jump_chance=min(0.5, (design.changes + 1) / setting.epochs),
            small_jump=min(0.1, setting.smallest_change, 0.5 / math.sqrt(design.events)),
            noticed=next((size for size in _SIZES if design.voter_delay(roles, size) == 0), None),
            quorum=max(1, design.active(roles.voter_slots, roles.cohorts) / 2),
            drift_chance=0.9 if setting.drift else 0.1,
        ),
        warnings=(warning,) if error > 0.15 else (),
    )


def _worst_variance(randomizer: MeanRandomizer) -> float:
    means = np.linspace(0, 1, 61)
    return float((randomizer.debiased**2 @ randomizer.probabilities(means) - means**2).max())


@dataclass(frozen=True)
class _Design:
    """The parts that do not depend on how users are divided, and the error of each division."""

    setting: Setting

    @cached_property
    def changes(self) -> int:
        guess = self.setting.changes
        return min(self.setting.epochs - 1, math.ceil(self.setting.epochs**0.5 / 2) if guess is None else guess)

    @cached_property
    def events(self) -> float:
        return self.setting.events_per_epoch or _GUESSED_EVENTS

    @cached_property
    def estimate(self) -> MeanRandomizer:
        """More levels round less and are flipped more; a larger ε affords more."""
        options = (MeanRandomizer.at(self.setting.epsilon, k) for k in range(2, _MOST_LEVELS + 1))
        return min(options, key=_worst_variance)

    @cached_property
    def report_variance(self) -> float:
        """The randomizer's variance, and that of values spread evenly over the range."""
        return _worst_variance(self.estimate) + 1 / 12

    @cached_property
    def vote(self) -> VoteRandomizer:
        return VoteRandomizer.for_rare_yes(self.setting.epsilon)

    @cached_property
    def stray_chances(self) -> dict[int, float]:
        """For each span, the chance that one try says yes when nothing has changed."""
        epochs = self.setting.epochs
        return {span: min(0.01, _STRAY_YESES * span / epochs) for span in _SPANS if span <= max(1, epochs / 2)}

    @cached_property
    def ladder(self) -> WindowLadder:
        thresholds = (round(float(ndtri(chance / 2)) ** 2, 3) for chance in self.stray_chances.values())
        return WindowLadder(tuple(self.stray_chances), tuple(thresholds))

    @cached_property
    def quiet_share(self) -> float:
        """The share of yeses that is no news. With few events, strays exceed their nominal chance."""
        return _RESTLESS_USERS + 2 * sum(self.stray_chances.values())

    @cached_property
    def trigger(self) -> BinomialTrigger:
        return BinomialTrigger(self.vote.chance(self.quiet_share), self.setting.delta / self.setting.epochs)

    def candidates(self) -> list[Cohorts]:
        """Return the divisions worth trying, starting with the panel alone."""
        epochs = self.setting.epochs
        cohorts = min(epochs, _MOST_UPDATES, self.changes + 2 + self.changes // 8)
        shares = itertools.product((5, 10, 20, 35, 50, 75, 100, 150, 200, 300, 400), range(50, SLOTS, 50))
        return [Cohorts(1, epochs, 0, 0)] + [
            Cohorts(cohorts, epochs, voters, estimators)
            for voters, estimators in shares
            if voters + estimators <= SLOTS - _LEAST_PANEL_SLOTS
        ]

    def active(self, slots: int, turns: int) -> float:
        return self.setting.users * self.setting.active * slots / SLOTS / turns

    def voter_delay(self, roles: Cohorts, change: float) -> float:
        """Return about how many epochs pass before the voters announce a change of this size."""
        voters = self.active(roles.voter_slots, roles.cohorts)
        quiet = self.trigger.quiet_chance
        bar = quiet * voters - ndtri(self.trigger.false_alarm) * math.sqrt(voters * quiet * (1 - quiet)) + 1
        stretch = self.setting.epochs / (self.changes + 1)
        delay, missed = 0.0, 1.0
        for span, threshold in zip(self.ladder.spans, self.ladder.thresholds, strict=True):
            recent = 1 + (span - 1) * self.setting.active
            score = 2 * change * math.sqrt(self.events / (1 / recent + 1 / max(1, stretch / 2)))
            # By the time of a change, some voters have spent their yes or have no anchor.
            chance = self.vote.chance(0.75 * float(ndtr(score - math.sqrt(threshold))))
            heard = float(ndtr((chance * voters - bar) / math.sqrt(voters * chance * (1 - chance) + 1e-9)))
            if span == 1 and heard > 0.999:
                return 0
            delay += missed * heard * min(stretch, 0 if span == 1 else span)
            missed *= 1 - heard
        return delay + missed * stretch

    def squared_error(self, roles: Cohorts) -> float:
        """Return the mean squared error over a stretch between two changes: noise, plus lag."""
        epochs = self.setting.epochs
        stretch = math.ceil(epochs / (self.changes + 1))
        panel_slots = SLOTS - roles.voter_slots - roles.estimator_slots
        panel = self.report_variance / self.active(panel_slots, epochs)
        drift = _GUESSED_DRIFT**2 / epochs if self.setting.drift else 0.0
        served = min(1, roles.cohorts / (self.changes + 1))
        update = self.active(roles.estimator_slots, roles.cohorts) / self.report_variance
        errors = []
        for change in (self.setting.smallest_change, min(1, 2 * self.setting.smallest_change)):
            panel_delay = min(stretch, 2 * math.log(1 + stretch) * panel / change**2)
            alone = _noise(0, panel, drift, stretch, change) + change**2 * panel_delay / 2 / stretch
            alone = min(alone, panel)
            late = min(1, self.voter_delay(roles, change) / max(1, panel_delay / 2)) if roles.voter_slots else 1
            helped = served * (1 - late)
            errors.append(helped * _noise(update, panel, drift, stretch, 1) + (1 - helped) * alone)
        return sum(errors) / len(errors)


def _noise(update: float, panel: float, drift: float, stretch: int, prior: float) -> float:
    """Return a Kalman filter's mean variance over a stretch that starts with precision `update`."""
    start = update + 1 / prior**2
    pooled = panel / stretch * math.log1p(stretch / (start * panel + 0.5))
    return pooled + min(math.sqrt(drift * panel), drift * stretch / 2)
