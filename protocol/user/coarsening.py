"""Blurs what a device says of its past, so that its reports of different epochs cannot be matched with each other.

The center needs only sums of its users' turns, ages and chances (`TurnSums`). So each number is rounded to a coarse
grid: all but the first up or down at random, without bias, and with a new draw in each epoch. None depends on a value.

| number | is sent as |
| --- | --- |
| the turn's number | itself if it begins a turn class; otherwise the second number of its class |
| the mean gap between turns | a power of 16; the age follows from these two |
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
_GAP_BITS = 4
"""Gaps are rounded to powers of 2 to this. With 1, `benchmarks/unlinked.py` follows several times as many devices."""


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
    number = np.minimum(past.number, (1 << _log2(past.number)) + 1)

    gaps = past.age / np.maximum(1, past.number - 1)
    younger = (number - 1) << _log2(np.maximum(1, gaps)) // _GAP_BITS * _GAP_BITS
    older = np.minimum(younger << _GAP_BITS, epoch - 1)
    age = np.where(_rounds_up((number - 1) * gaps, younger, older, draw("age")), older, younger)

    likelier = past.stratum - past.stratum % _STRATA_IN_AN_OCTAVE
    rarer = np.minimum(likelier + _STRATA_IN_AN_OCTAVE, STRATA - 1)
    is_rarer = _rounds_up(
        INVERSE_CHANCES[past.stratum], INVERSE_CHANCES[likelier], INVERSE_CHANCES[rarer], draw("stratum")
    )
    stratum = np.where(has_answer, past.stratum, np.where(is_rarer, rarer, likelier))
    return Past(number, age, stratum, RESERVE_UNITS * (draw("reserve") / TICKS * RESERVE_UNITS < past.reserve))


def _log2(numbers: Ints | Floats) -> Ints:
    """Return the exponent of the largest power of two that is not above each number."""
    return np.frexp(numbers)[1].astype(np.int64) - 1


def _rounds_up(numbers: Ints | Floats, low: Ints | Floats, high: Ints | Floats, draws: Ints) -> Flags:
    return np.asarray(draws / TICKS * (high - low) < numbers - low)
