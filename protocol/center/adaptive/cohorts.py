"""How many voters are recruited at once, and how strictly their votes are tested.

A full cohort hears a change in a third of the users almost surely. Where users are few, it would leave too few to
estimate with. A thin one costs less, still hears a change in all users, and is tested leniently to hear most others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldpstream.protocol.parts.reserve import LARGEST_COHORT, SMALLEST_COHORT, USUAL_COHORT, Reserve
from ldpstream.protocol.parts.triggers import BinomialTrigger

_THINNEST = 0.08
"""With less than this share of a full cohort, even a change in all users may not be heard."""
_THINNEST_UNDER_TURNOVER = 0.5
"""A study with no end runs short of users who stay, and spends none on a cohort that hears only large changes."""
_MOST_LENIENCY = 50


@dataclass(frozen=True)
class Cohort:
    """The voters who would be recruited now."""

    turns: int
    """Only users who have had this many turns are eligible."""
    hazard: float
    cost: float
    """What it takes from the share of users who may be made voters."""
    votes: float
    """How many it is meant to send in an epoch."""
    fullness: float
    """Its size, as a share of a full cohort's."""

    def is_full_enough(self, turnover: float) -> bool:
        """Return whether it would hear enough, given the share of users who have left a study with no end."""
        return self.fullness >= _THINNEST + (_THINNEST_UNDER_TURNOVER - _THINNEST) * turnover


def cohort_among(users: Sequence[int], reserve: Sequence[float], active: int, full: int, usual_gap: float) -> Cohort:
    """Return the cohort, given the turnout and the reserve in each turn class, and the votes of a full one.

    Voters are drawn from the half of the active users who have come most often, and are likeliest to stay. If a full
    cohort would take more than the usual share of them, it gets the geometric mean of the two shares.
    """
    median = int(np.searchsorted(np.cumsum(users), sum(users) / 2))
    scale = active / sum(users)
    eligible, uncalled = (max(1e-9, scale * sum(column[median:])) for column in (users, reserve))
    needed = full / eligible
    share = max(SMALLEST_COHORT, min(needed, math.sqrt(needed * USUAL_COHORT), LARGEST_COHORT))
    return Cohort(
        turns=2**median,
        hazard=share * eligible * usual_gap / uncalled,
        cost=min(share, USUAL_COHORT),
        votes=min(full, share * eligible),
        fullness=share / needed,
    )


def lenient(trigger: BinomialTrigger, roles: Reserve, votes: int) -> BinomialTrigger:
    """Return the test for this many votes. A false alarm costs a cohort, and a missed change spoils a whole stretch."""
    leniency = min((roles.cohort / max(1, votes)) ** 4, _MOST_LENIENCY, roles.horizon / 2)
    return replace(trigger, false_alarm=trigger.false_alarm * max(1, leniency))
