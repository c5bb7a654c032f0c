"""Blurs what a device says of its past, so that its reports of different epochs cannot be matched with each other.

The center needs only sums of its users' turns, ages and chances (`TurnSums`). So each number is rounded to a coarse
grid, up or down at random and without bias, with a new draw in each epoch. None of them depends on a value.

| number | is sent as |
| --- | --- |
| the turn's number | itself if it begins a turn class; otherwise the second or the last number of its class |
| the epochs without a turn since the first | 0 or a power of two; the age follows from these two |
| the chance of being called now | a power of two, without bias in its inverse, unless it has to weight an answer |
| the chance of not having been called | 0 or 1 |
"""

from typing import NamedTuple

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.messages import RESERVE_UNITS, STRATA
from ldpstream.protocol.noise import TICKS, Draw
from ldpstream.protocol.parts.reserve import INVERSE_CHANCES
from ldpstream.protocol.user.turns import TurnLedger, in_reserve_units

_STRATA_IN_AN_OCTAVE = 8


class Past(NamedTuple):
    """What users say of the turn that they have just taken. These are fields of a device's report."""

    number: Ints
    age: Ints
    stratum: Ints
    reserve: Ints


def exact_past(ledger: TurnLedger, epoch: int) -> Past:
    """Return the past of users who have just taken a turn, as it is."""
    number, first, stratum = (each.astype(np.int64) for each in (ledger.turns, ledger.first_turn, ledger.stratum))
    return Past(number, epoch - first, stratum, in_reserve_units(ledger.uncalled))


def coarsened(past: Past, epoch: int, has_answer: Flags, draw: Draw) -> Past:
    """Return a past that is rounded at random. No user is said to be older than the study."""
    first = _power_of_two_below(past.number)
    second, last = np.minimum(past.number, first + 1), np.minimum(2 * first - 1, epoch)
    number = np.where(_rounds_up(past.number, second, last, draw("number")), last, second)

    idle = np.minimum(past.age + 1 - past.number, epoch - number)
    fewer = _power_of_two_below(idle)
    more = np.minimum(2 * fewer, epoch - number)
    age = number - 1 + np.where(_rounds_up(idle, fewer, more, draw("age")), more, fewer)

    likelier = past.stratum - past.stratum % _STRATA_IN_AN_OCTAVE
    rarer = np.minimum(likelier + _STRATA_IN_AN_OCTAVE, STRATA - 1)
    is_rarer = _rounds_up(
        INVERSE_CHANCES[past.stratum], INVERSE_CHANCES[likelier], INVERSE_CHANCES[rarer], draw("stratum")
    )
    stratum = np.where(has_answer, past.stratum, np.where(is_rarer, rarer, likelier))
    return Past(number, age, stratum, RESERVE_UNITS * (draw("reserve") / TICKS * RESERVE_UNITS < past.reserve))


def _power_of_two_below(numbers: Ints) -> Ints:
    """Return the largest power of two that is not above each number, or 0 for 0."""
    return np.asarray((1 << np.frexp(numbers)[1].astype(np.int64)) >> 1)


def _rounds_up(numbers: Ints | Floats, low: Ints | Floats, high: Ints | Floats, draws: Ints) -> Flags:
    return np.asarray(draws / TICKS * (high - low) < numbers - low)
