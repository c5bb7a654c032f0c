"""How many voters are recruited at once from the reserve, and how strictly their votes are tested.

A *full* cohort notices a change in a third of the users almost surely. Where users are few, it would leave too few to
answer. A *thin* one costs less, still notices a change in all users, and is tested leniently to notice most others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldpstream.protocol.parts.reserve import LARGEST_COHORT, SMALLEST_COHORT, USUAL_COHORT, Reserve
from ldpstream.protocol.parts.thresholds import BinomialTrigger
from ldpstream.protocol.schedule import tuning

_NEARLY_NOBODY = 1e-9
"""Stands for a number of users that is 0, where it is divided by."""


@dataclass(frozen=True)
class Cohort:
    """The voters who would be recruited now."""

    turns: int
    """Only users who have had this many turns are eligible."""
    hazard: float
    """The chance with which an eligible user who has no role is made a voter."""
    cost: float
    """What the cohort takes from the share of users who may be made voters."""
    votes: float
    """How many votes it is meant to send in an epoch."""
    fullness: float
    """Its size, as a share of a full cohort's."""

    def is_full_enough(self, turnover: float) -> bool:
        """Return whether it would notice enough, given the share of users who have left a study with no end."""
        least = tuning.THINNEST_COHORT + (tuning.THINNEST_UNDER_TURNOVER - tuning.THINNEST_COHORT) * turnover
        return self.fullness >= least


def cohort_among(users: Sequence[int], uncalled: Sequence[float], active: int, full: int, usual_gap: float) -> Cohort:
    """Return the cohort to recruit from an epoch's active users.

    Voters are drawn from the half of them who have come most often, and so are likeliest to stay. If a full cohort
    would take more than the usual share of those, it gets the geometric mean of the two shares.

    Args:
        users: A recent epoch's turnout, by turn class.
        uncalled: How many of those users had no role yet.
        active: This epoch's turnout, to which both are scaled.
        full: The votes in an epoch from a full cohort.
        usual_gap: The epochs between a user's turns. One vote in every epoch takes this many voters.
    """
    median = int(np.searchsorted(np.cumsum(users), sum(users) / 2))
    scale = active / sum(users)
    eligible, free = (max(_NEARLY_NOBODY, scale * sum(column[median:])) for column in (users, uncalled))
    needed = full / eligible
    share = max(SMALLEST_COHORT, min(needed, math.sqrt(needed * USUAL_COHORT), LARGEST_COHORT))
    return Cohort(
        turns=2**median,
        hazard=share * eligible * usual_gap / free,
        cost=min(share, USUAL_COHORT),
        votes=min(full, share * eligible),
        fullness=share / needed,
    )


def lenient(trigger: BinomialTrigger, reserve: Reserve, votes: int) -> BinomialTrigger:
    """Return the test for this many votes. A false alarm costs one cohort, but a missed change spoils a stretch."""
    leniency = min(
        (reserve.cohort / max(1, votes)) ** tuning.LENIENCY_POWER,
        tuning.MOST_LENIENCY,
        reserve.horizon * tuning.MOST_LENIENCY_IN_A_HORIZON,
    )
    return replace(trigger, false_alarm=trigger.false_alarm * max(1, leniency))
