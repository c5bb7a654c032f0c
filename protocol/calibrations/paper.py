"""The `paper` calibration: Thresh and HeavyThresh with the published a, b and τ.

The numbers in its formulas are the paper's own. docs/paper.md lists the corrections.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.item_randomizers import Projection, ProjectionRandomizer
from ldpstream.protocol.parts.models import LastUpdateModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer, Poll, VoteRandomizer
from ldpstream.protocol.parts.roles import Everyone
from ldpstream.protocol.parts.thresholds import HeavyThreshTest, HoeffdingTrigger, ThreshTest
from ldpstream.protocol.plan import Plan

_NOISE_FACTOR = 3 / math.sqrt(2)
_MOST_HEAVY_USERS = 100_000
_OR_ADAPTIVE = 'Or use calibration = "adaptive".'


@dataclass(frozen=True)
class Theorem:
    """Theorem 4.3, or its twin for frequencies: the error is within `bound` for up to `changes` changes."""

    bound: float
    changes: int


def calibrate(setting: Setting) -> Plan:
    """Return the paper's plan, or refuse a setting that its analysis does not cover."""
    vote_level, answer_level = _vote_level(setting), _answer_level(setting)
    yes_votes = math.floor(setting.epsilon / (4 * vote_level))
    updates = _updates(setting)
    vote = VoteRandomizer.symmetric(vote_level)
    rungs = ThreshTest(_radius(setting), _top_rung(setting), _tolerance(setting))
    response = MeanRandomizer.at(answer_level)
    projection = Projection(int(setting.fingerprint[:13], 16), _width(setting))
    log_term = _heavy_log(setting) if setting.items else _log_term(setting)
    signal = setting.smallest_group * (vote.chance(1) - vote.chance(0))
    return Plan(
        fingerprint=setting.fingerprint,
        epsilon=setting.epsilon,
        epochs=setting.epochs,
        updates=updates,
        roles=Everyone(yes_votes, updates),
        ladder=HeavyThreshTest(rungs, projection) if setting.items else rungs,
        vote=vote,
        trigger=HoeffdingTrigger(vote.chance(0), log_term),
        estimate=ProjectionRandomizer(response, projection) if setting.items else response,
        model=LastUpdateModel(
            log_term,
            unnoticed=unnoticed(setting),
            quorum=math.ceil(2 * log_term / signal**2),
            sure_changes=yes_votes,
        ),
        listing=setting.listing,
        poll=Poll.spread(setting.polls, setting.epochs, setting.epsilon),
        warnings=tuple(_warnings(setting)),
    )


def theorem(setting: Setting) -> Theorem:
    """Return what the paper promises in this setting, less the update that epoch 1 spends."""
    users, log_epochs = _users(setting), math.log2(setting.epochs)
    by_votes = setting.smallest_group * users / (8 * math.sqrt(2) * _vote_noise(setting)) - 1
    if setting.items:
        size, log_rows = _dictionary_size(setting), _heavy_log(setting, _width(setting))
        bound = 4 * (log_epochs + 2) * _radius(setting) + math.sqrt(_heavy_log(setting, users * size) / users)
        by_answers = (
            log_epochs * _radius(setting) * math.sqrt(users / 20)
            - math.sqrt(_heavy_log(setting, size) / 10)
            - 2 * log_rows * math.sqrt(5 / users)
        ) / (math.sqrt(log_rows) * (1 + 20 / math.sqrt(users)))
    else:
        bound = 4 * (_top_rung(setting) + 2) * _radius(setting)
        by_answers = (log_epochs * math.sqrt(users / _events(setting)) - 1) / math.sqrt(2)
    fewer_than = setting.epsilon / 4 * min(by_votes, by_answers)
    return Theorem(bound + _tolerance(setting), max(0, min(math.ceil(fewer_than), _updates(setting)) - 1))


def unnoticed(setting: Setting) -> float:
    """Return the largest change that need not cause an update."""
    return 2 * (_top_rung(setting) + 2) * _radius(setting) + _tolerance(setting)


def _tolerance(setting: Setting) -> float:
    """A share that moves between two items moves a row of the hashed histogram by twice as much."""
    return setting.tolerance * (2 if setting.items else 1)


def _warnings(setting: Setting) -> Iterator[str]:
    """These are part of the plan, and so of public/study.json, whose words stay as they were released."""
    or_tuned = 'Or use calibration = "tuned".'
    if (bound := theorem(setting).bound) > 1:
        yield (
            f"The paper's error bound for this study is {bound:.3g} times the whole range, so it promises "
            f"nothing. It falls with the square root of the events per epoch. {or_tuned}"
        )
    if setting.items and _users(setting) > _MOST_HEAVY_USERS:
        yield (
            f"HeavyThresh's work grows with the square of the users, and beyond {_MOST_HEAVY_USERS:,} "
            f"it may never finish. Lower users. {or_tuned}"
        )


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
    """⌊log2 T⌋."""
    return setting.epochs.bit_length() - 1


def _log_term(setting: Setting, times: float = 1) -> float:
    """ln(12T/δ), with T multiplied by the size of a union bound."""
    return math.log(12 * times * setting.epochs / setting.delta)


def _heavy_log(setting: Setting, times: float = 1) -> float:
    """ln(16T/δ), its twin in HeavyThresh."""
    return math.log(16 * times * setting.epochs / setting.delta)


def _width(setting: Setting) -> int:
    """The paper's w."""
    return round(20 * _users(setting))


def _dictionary_size(setting: Setting) -> int:
    """The paper's d."""
    if setting.items is None or setting.items.dictionary_size is None:
        raise InputError(f'calibration = "paper" cannot discover items. Set statistic.dictionary. {_OR_ADAPTIVE}')
    return setting.items.dictionary_size


def _radius(setting: Setting) -> float:
    """How far a user's mean, or √w times a row of its hashed histogram, may stray from its expectation."""
    if setting.items:
        return math.sqrt(2 * _heavy_log(setting, _width(setting) * _users(setting)) / _events(setting))
    return math.sqrt(_log_term(setting, _users(setting)) / (2 * _events(setting)))


def _vote_noise(setting: Setting) -> float:
    """√(n ln(12mT/δ)), the scale of the noise in a count of votes."""
    return math.sqrt(_users(setting) * _log_term(setting, setting.groups))


def _vote_level(setting: Setting) -> float:
    """The paper's a: the privacy level of a vote. Refuses a setting in which no user could afford one."""
    group, noise = setting.smallest_group * _users(setting), _vote_noise(setting)
    assumed = (_NOISE_FACTOR + math.sqrt(32) / setting.epsilon) * noise
    affordable = (_NOISE_FACTOR + 4 * math.sqrt(32) / setting.epsilon) * noise
    level = math.sqrt(32) * noise / (group - _NOISE_FACTOR * noise) if group > _NOISE_FACTOR * noise else None
    if level is not None and 4 * level <= setting.epsilon:
        return level
    if group <= assumed:
        cause = (
            f'There are too few users for calibration = "paper". The smallest group that changes together has '
            f"{group:,.0f} active users. It needs more than {assumed:,.0f} (the paper's Assumption 4.2), and "
            f"{affordable:,.0f} for anyone to afford to signal a change."
        )
    else:
        cause = (
            f"No user could afford to signal a change: that costs {level:.3g} (the paper's a), and "
            'calibration = "paper" allows it a quarter of epsilon.'
        )
    fix = f"Raise users to at least {math.floor(_users(setting) * (affordable / group) ** 2 / setting.active) + 1:,}"
    if level is not None:
        fix += f" or epsilon to at least {_rounded_up(4 * level)}"
    raise InputError(f"{cause} {fix}. {_OR_ADAPTIVE}")


def _answer_terms(setting: Setting) -> tuple[float, float, float]:
    """The paper's b is noise / (allowed − sampling). Only `allowed` depends on ℓ, as 1/√ℓ."""
    users, log_epochs = _users(setting), math.log2(setting.epochs)
    if not setting.items:
        sampling = math.sqrt(_log_term(setting) / (2 * users))
        return math.sqrt(2) * sampling, log_epochs * _radius(setting), sampling
    width = _width(setting)
    log_rows = _heavy_log(setting, width)
    crowding = log_rows * math.sqrt(width) / users**2
    return (
        2 * (math.sqrt(log_rows / (users * width)) + crowding),
        2 * (log_epochs + 2) * _radius(setting) / math.sqrt(width),
        2 * math.sqrt(_heavy_log(setting, _dictionary_size(setting)) / (2 * width * users)) + crowding,
    )


def _answer_level(setting: Setting) -> float:
    """The paper's b: the privacy level of an answer. Refuses a setting in which no user could afford one."""
    noise, allowed, sampling = _answer_terms(setting)
    if allowed == 0:
        raise InputError(f'calibration = "paper" needs epochs.count of at least 2. {_OR_ADAPTIVE}')
    level = noise / (allowed - sampling) if allowed > sampling else None
    if level is not None and 4 * level <= setting.epsilon:
        return level
    most_events = _events(setting) * (allowed / (sampling + 4 * noise / setting.epsilon)) ** 2
    fix = f"Lower the events per epoch to at most {math.floor(most_events):,}, or raise users"
    if level is None:
        raise InputError(
            'With so many events, calibration = "paper" aims at an error that these users are too few to reach '
            f"(the paper's b is not positive). {fix}. {_OR_ADAPTIVE}"
        )
    raise InputError(
        f"No user could afford to send a value: that costs {level:.3g} (the paper's b), and "
        f'calibration = "paper" allows it a quarter of epsilon. {fix}, '
        f"or raise epsilon to at least {_rounded_up(4 * level)}. {_OR_ADAPTIVE}"
    )


def _updates(setting: Setting) -> int:
    """How many answers a quarter of ε pays for."""
    return min(setting.epochs, math.floor(setting.epsilon / (4 * _answer_level(setting))))


def _rounded_up(number: float) -> str:
    return f"{math.floor(number * 100 + 1) / 100:g}"
