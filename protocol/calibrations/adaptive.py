"""The `adaptive` calibration: one reserve of users, divided as the study goes. Guesses only start it off."""

import math

from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.calibrations.tuned import Design
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.randomizers import VoteRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.thresholds import BinomialTrigger
from ldpstream.protocol.plan import Plan

_STRAY_YESES = 0.1
"""How many yeses a voter may lose to chance on one span, over a horizon."""
_SMALLEST_GROUP = 1 / 3
"""A full cohort is large enough to cause an update if this share of its voters say yes at once."""
_SCORE = 6.2
"""By this many standard deviations, which passes the trigger even once some have spent their yes by chance."""
_QUIET_WEIGHT, _LOUD_WEIGHT = 0.7, 0.3
"""That deviation is a mean of a vote's with no change and with one. Most of the score goes to avoiding false alarms."""
_FEWEST_VOTES, _MOST_VOTES = 60, 1e12
_GUESSED_STRETCHES = 7
"""Unless the study expects otherwise, a horizon is first taken to hold this many stretches between changes."""


def design_of(setting: Setting) -> Design:
    """Return the randomizers and tests, which are those of `tuned`."""
    return Design(setting, _STRAY_YESES)


def calibrate(setting: Setting) -> Plan:
    """Return the plan. It does not depend on `setting.users`."""
    design, horizon, last_epoch = design_of(setting), setting.epochs, setting.last_epoch or setting.epochs
    detection = design.detection
    roles = Reserve(
        horizon,
        has_end=setting.has_end,
        cohort=_cohort(detection.vote, detection.trigger),
        first_gap=round(1 / setting.active, 3),
        first_stretch=round(horizon / (_GUESSED_STRETCHES if setting.changes is None else setting.changes + 1), 3),
    )
    return Plan(
        fingerprint=setting.fingerprint,
        epsilon=setting.epsilon,
        epochs=last_epoch,
        updates=roles.most_updates(last_epoch),
        roles=roles,
        ladder=detection.local_test,
        vote=detection.vote,
        trigger=detection.trigger,
        estimate=design.randomizer,
        model=AdaptiveModel(horizon, setting.epochs_in_a_day),
        listing=setting.listing,
    )


def _cohort(vote: VoteRandomizer, trigger: BinomialTrigger) -> int:
    """Return how many votes a full cohort sends in an epoch."""
    quiet, loud = trigger.quiet_chance, vote.chance(_SMALLEST_GROUP)
    spread = math.sqrt(quiet * (1 - quiet)) * _QUIET_WEIGHT + math.sqrt(loud * (1 - loud)) * _LOUD_WEIGHT
    return max(_FEWEST_VOTES, math.ceil(min(_MOST_VOTES, (_SCORE * spread / max(loud - quiet, 1e-12)) ** 2)))
