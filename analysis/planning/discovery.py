"""How large a share an item needs to be listed when there is no dictionary."""

import math

from scipy.optimize import brentq
from scipy.stats import binom

from ldpstream.protocol.estimators.leaders import false_alarm
from ldpstream.protocol.hashing.prefixes import slice_shares
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.plan import Plan

_SUCCESS = 0.9
_STRAY_LETTERS = 2
"""A letter is found if noise lifts at most about this many of the 256 as high."""


def smallest_discovered(plan: Plan, reports: float) -> float | None:
    """Return the share at which this many reports list an item nine times in ten, or None if no share is enough.

    Its root must stand out among all cells, and each of its bytes, here half of the longest, among the other bytes.
    """
    randomizer = plan.randomizer
    assert isinstance(randomizer, HadamardRandomizer)
    assert plan.listing is not None
    stray, signal = randomizer.stray_chance, randomizer.hit_chance - randomizer.stray_chance
    for_root, for_letter = (math.floor(reports * share) for share in slice_shares(randomizer.longest))
    root_bar = binom.isf(max(1e-15, false_alarm(plan.listing, plan.horizon) / randomizer.family.cells), for_root, stray)
    letter_bar = binom.isf(_STRAY_LETTERS / 256, for_letter, stray)

    def margin(share: float) -> float:
        chance = stray + share * signal
        letters = binom.sf(letter_bar, for_letter, chance) ** math.ceil(randomizer.longest / 2)
        return float(binom.sf(root_bar, for_root, chance) * letters) - _SUCCESS

    return float(brentq(margin, 0, 1)) if for_letter and margin(1) > 0 else None
