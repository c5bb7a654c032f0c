"""The `paper` calibration: Thresh with the published a, b and τ. docs/paper.md lists the corrections."""

import math
from dataclasses import dataclass

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.holding import HoldModel
from ldpstream.protocol.ladders import PaperLadder
from ldpstream.protocol.plan import Plan, Setting
from ldpstream.protocol.randomizers import MeanRandomizer, VoteRandomizer
from ldpstream.protocol.roles import Everyone
from ldpstream.protocol.triggers import HoeffdingTrigger

_NOISE_FACTOR = 3 / math.sqrt(2)
_OR_TUNED = 'Or use calibration = "tuned".'


@dataclass(frozen=True)
class Theorem:
    """Theorem 4.3: with probability 1 − δ, the error is within `bound` while changes ≤ `changes`."""

    bound: float
    changes: int


def calibrate(setting: Setting) -> Plan:
    """Return the paper's plan, or refuse a setting that its analysis does not cover."""
    vote_level, estimate_level = _vote_level(setting), _estimate_level(setting)
    yes_votes = math.floor(setting.epsilon / (4 * vote_level))
    updates = _updates(setting)
    vote = VoteRandomizer.symmetric(vote_level)
    log_term, top = _log_term(setting), _top_rung(setting)
    signal = setting.smallest_group * (vote.chance(1) - vote.chance(0))
    bound = theorem(setting).bound
    warning = (
        f"The paper's error bound for this study is {bound:.3g} times the whole range, so it promises "
        f"nothing. It falls with the square root of the events per epoch. {_OR_TUNED}"
    )
    return Plan(
        fingerprint=setting.fingerprint,
        epsilon=setting.epsilon,
        epochs=setting.epochs,
        updates=updates,
        roles=Everyone(yes_votes, updates),
        ladder=PaperLadder(_radius(setting), top),
        vote=vote,
        trigger=HoeffdingTrigger(vote.chance(0), log_term),
        estimate=MeanRandomizer.at(estimate_level),
        model=HoldModel(
            log_term,
            unnoticed=2 * (top + 2) * _radius(setting),
            quorum=math.ceil(2 * log_term / signal**2),
            sure_changes=yes_votes,
        ),
        warnings=(warning,) if bound > 1 else (),
    )


def theorem(setting: Setting) -> Theorem:
    """Return what the paper promises in this setting, less the update that epoch 1 spends."""
    users = _users(setting)
    by_votes = setting.smallest_group * users / (8 * math.sqrt(2) * _vote_noise(setting)) - 1
    by_estimates = (math.log2(setting.epochs) * math.sqrt(users / _events(setting)) - 1) / math.sqrt(2)
    fewer_than = setting.epsilon / 4 * min(by_votes, by_estimates)
    changes = max(0, min(math.ceil(fewer_than), _updates(setting)) - 1)
    return Theorem(4 * (_top_rung(setting) + 2) * _radius(setting), changes)


def _users(setting: Setting) -> float:
    """The paper's n: the users of one epoch."""
    return max(1.0, setting.users * setting.active)


def _events(setting: Setting) -> float:
    """The paper's ℓ."""
    if setting.events_per_epoch is None:
        raise InputError(
            'calibration = "paper" needs the number of events that a user has in an epoch. '
            "Set events_per_epoch under [expect]."
        )
    return setting.events_per_epoch


def _top_rung(setting: Setting) -> int:
    return setting.epochs.bit_length() - 1


def _log_term(setting: Setting, times: float = 1) -> float:
    return math.log(12 * times * setting.epochs / setting.delta)


def _radius(setting: Setting) -> float:
    """How far a user's mean may stray from its expectation."""
    return math.sqrt(_log_term(setting, _users(setting)) / (2 * _events(setting)))


def _vote_noise(setting: Setting) -> float:
    return math.sqrt(_users(setting) * _log_term(setting, setting.groups))


def _vote_level(setting: Setting) -> float:
    """The paper's a."""
    group, noise = setting.smallest_group * _users(setting), _vote_noise(setting)
    assumed = (_NOISE_FACTOR + math.sqrt(32) / setting.epsilon) * noise
    affordable = (_NOISE_FACTOR + 4 * math.sqrt(32) / setting.epsilon) * noise
    level = math.sqrt(32) * noise / (group - _NOISE_FACTOR * noise) if group > _NOISE_FACTOR * noise else None
    if level is not None and 4 * level <= setting.epsilon:
        return level
    if group <= assumed:
        cause = (
            f"This study breaks the paper's Assumption 4.2: its smallest group has {group:,.0f} active users "
            f"and needs more than {assumed:,.0f}, or {affordable:,.0f} for anyone to afford a vote."
        )
    else:
        cause = f"No user could afford a vote: one costs a = {level:.3g}, and votes get a quarter of epsilon."
    fix = f"Raise users to at least {math.floor(_users(setting) * (affordable / group) ** 2 / setting.active) + 1:,}"
    if level is not None:
        fix += f" or epsilon to at least {_rounded_up(4 * level)}"
    raise InputError(f"{cause} {fix}. {_OR_TUNED}")


def _estimate_level(setting: Setting) -> float:
    """The paper's b."""
    if setting.epochs == 1:
        raise InputError(f'calibration = "paper" needs epochs.count of at least 2. {_OR_TUNED}')
    sampling = math.sqrt(_log_term(setting) / (2 * _users(setting)))
    allowed = math.log2(setting.epochs) * _radius(setting)
    level = math.sqrt(2) * sampling / (allowed - sampling) if allowed > sampling else None
    if level is not None and 4 * level <= setting.epsilon:
        return level
    most_events = _events(setting) * (allowed / (sampling * (1 + 4 * math.sqrt(2) / setting.epsilon))) ** 2
    fix = f"Lower the events per epoch to at most {math.floor(most_events):,}, or raise users"
    if level is None:
        raise InputError(f"The paper's estimate noise level b is not positive here. {fix}. {_OR_TUNED}")
    raise InputError(
        f"No user could afford an estimate: one costs b = {level:.3g}, and estimates get a quarter of "
        f"epsilon. {fix}, or raise epsilon to at least {_rounded_up(4 * level)}. {_OR_TUNED}"
    )


def _updates(setting: Setting) -> int:
    return min(setting.epochs, math.floor(setting.epsilon / (4 * _estimate_level(setting))))


def _rounded_up(number: float) -> str:
    return f"{math.floor(number * 100 + 1) / 100:g}"
