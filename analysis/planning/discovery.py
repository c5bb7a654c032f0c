"""How large a share an item needs to be listed when there is no dictionary."""

import math
from dataclasses import dataclass

from scipy.optimize import brentq
from scipy.stats import binom

from ldpstream.protocol.estimators.leaders import false_alarm
from ldpstream.protocol.hashing.prefixes import slice_shares
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.plan import Plan

_SUCCESS = 0.9
_STRAY_LETTERS = 2
"""A letter is found if noise lifts at most about this many of the 256 as high."""


@dataclass(frozen=True)
class Discovered:
    """The smallest share of events at which an item is listed nine times in ten. None means that no share is enough."""

    at_once: float | None
    """From one epoch's answers."""
    lasting: float | None
    """From the answers of all the epochs between two changes."""


def discovered(plan: Plan, in_an_epoch: float, in_a_stretch: float) -> Discovered | None:
    """Return what these numbers of answers can discover, or None if the plan has no items to discover."""
    if not (isinstance(randomizer := plan.randomizer, HadamardRandomizer) and randomizer.longest and plan.listing):
        return None
    chance = max(1e-15, false_alarm(plan.listing, plan.horizon) / randomizer.family.cells)
    return Discovered(*(_smallest_share(randomizer, chance, answers) for answers in (in_an_epoch, in_a_stretch)))


def _smallest_share(randomizer: HadamardRandomizer, false_chance: float, answers: float) -> float | None:
    """Solve for the share at which an item is found with a chance of _SUCCESS.

    Some answers are about an item's hash, its root, and others about one byte of its spelling. The root's count must
    pass a bar that noise alone passes with `false_chance`, and each byte's must stand out among the other bytes'. The
    counts are binomial and independent, and the item is taken to be half as long as the longest.
    """
    stray, signal = randomizer.stray_chance, randomizer.hit_chance - randomizer.stray_chance
    for_root, for_letter = (math.floor(answers * share) for share in slice_shares(randomizer.longest))
    root_bar = binom.isf(false_chance, for_root, stray)
    letter_bar = binom.isf(_STRAY_LETTERS / 256, for_letter, stray)

    def margin(share: float) -> float:
        chance = stray + share * signal
        letters = binom.sf(letter_bar, for_letter, chance) ** math.ceil(randomizer.longest / 2)
        return float(binom.sf(root_bar, for_root, chance) * letters) - _SUCCESS

    return float(brentq(margin, 0, 1)) if for_letter and margin(1) > 0 else None
