"""The `adaptive` calibration: one reserve of users, divided as the study goes. Guesses only start it off."""

import math

from ldpstream.protocol.calibrations.tuned import Design
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.randomizers import VoteRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.triggers import BinomialTrigger
from ldpstream.protocol.plan import Plan, Setting

_STRAY_YESES = 0.1
_SMALLEST_GROUP = 1 / 3
"""A cohort is large enough to hear a change that this share of users notice at once."""
_SCORE = 6.2
"""By this many standard deviations, which passes the trigger even once some have spent their yes by chance."""
_FEWEST_VOTES = 60
_GUESSED_STRETCHES = 7


def design_of(setting: Setting) -> Design:
    """Return the randomizers and tests, which are those of `tuned`."""
    return Design(setting, _STRAY_YESES)


def calibrate(setting: Setting, last_epoch: int, epochs_in_a_day: float | None) -> Plan:
    """Return the plan. `setting.epochs` is the horizon, and `setting.users` is not used."""
    design, horizon = design_of(setting), setting.epochs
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
        ladder=detection.ladder,
        vote=detection.vote,
        trigger=detection.trigger,
        estimate=design.estimate,
        model=AdaptiveModel(horizon, epochs_in_a_day),
        listing=setting.listing,
    )


def _cohort(vote: VoteRandomizer, trigger: BinomialTrigger) -> int:
    quiet, loud = trigger.quiet_chance, vote.chance(_SMALLEST_GROUP)
    spread = math.sqrt(quiet * (1 - quiet)) * 0.7 + math.sqrt(loud * (1 - loud)) * 0.3
    return max(_FEWEST_VOTES, math.ceil(min(1e12, (_SCORE * spread / max(loud - quiet, 1e-12)) ** 2)))
