"""Roles that are given out as a study goes: a user waits in the *reserve* until it is called, and then keeps its role.

`user/turns.py` says when a user is called, and `schedule/pacing.py` how the center steers that. The chances, and
`epochs_left`, are applied by users, and may never change.
"""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.messages import STRATA, Bulletin
from ldpstream.protocol.noise import Digests
from ldpstream.protocol.parts.roles import Assignments, Budget

UNCALLED, VOTER, RESPONDENT = range(3)
MOST_VOTERS = 0.12
"""The share of users who may be made voters, in a study or in one horizon, in cohorts of at most the usual size."""
FIRST_VOTERS = 0.06
"""This share may be at once. The rest comes evenly over the horizon."""
SMALLEST_COHORT = 0.004
"""As a share of users. It bounds the number of updates."""
USUAL_COHORT, LARGEST_COHORT = 0.01, 0.03
"""Where users are few, a cohort takes a larger share than the usual. It counts as the usual, so as many can follow."""
MOST_VOTERS_OF_FEW = MOST_VOTERS * LARGEST_COHORT / USUAL_COHORT
"""The share of users who may be made voters if every cohort is the largest."""
SHORTEST_REVIEW_GAP = 8
"""In epochs, after the first few reviews. Each review costs a gateway one more look at its users."""
FOLLOW_UPS_AT_ONCE = 3
"""This many follow-ups may come in quick succession. One more is allowed for each usual gap between reviews."""
_REVIEWS = 12
"""In a horizon, after the first few."""
_EARLY_REVIEW_FACTOR = 3
"""The first reviews come in the first, third, ninth (and so on) epoch, while turnout still has much to tell."""

_STEP_BITS, _FRACTION_BITS = 3, 52
_STEPS = 2**_STEP_BITS
CHANCES = np.array([(2 * _STEPS - n % _STEPS) / (2 * _STEPS) / 2 ** (n // _STEPS) for n in range(STRATA - 1)] + [0.0])
"""The chance of being called, in each stratum: 1, 15/16, …, 8/16, 15/32 and so on, and last 0.

A user's chance is rounded down to one of these. Each is a float with few bits, so every client gets the same, and its
number fits in an answer, from which the center weights it."""
INVERSE_CHANCES = 1 / np.maximum(CHANCES, CHANCES[-2])
"""An answer's weight, by stratum. The last stratum is never called, and gets the weight of the one before."""


def strata_of(chances: Floats) -> Ints:
    """Return the stratum with the highest chance that is not above each of these."""
    strata = _rank(np.ones(1)) - _rank(np.maximum(chances, CHANCES[-2] / 2))
    return np.asarray(np.minimum(strata, STRATA - 1))


def reweighted(strata: Ints, factors: Floats, fractions: Floats) -> Ints:
    """Return strata whose weights are on average so many times those of some, given a random fraction for each."""
    wanted = INVERSE_CHANCES[strata] * factors
    lighter = np.clip(INVERSE_CHANCES[:-1].searchsorted(wanted, side="right") - 1, 0, STRATA - 3)
    low, high = INVERSE_CHANCES[lighter], INVERSE_CHANCES[lighter + 1]
    return np.where(
        (factors == 1) | (strata == STRATA - 1), strata, lighter + (fractions * (high - low) < wanted - low)
    )


def _rank(chances: Floats) -> Ints:
    """Return the exponent of each float, followed by the first bits of its fraction, which number its step."""
    return chances.view(np.int64) >> (_FRACTION_BITS - _STEP_BITS)


@dataclass(frozen=True)
class Reserve:
    """Each user spends the whole ε on one yes vote or on one answer."""

    horizon: int
    """The study's epochs or, if it has no end, how many a user's chance of being called is spread over."""
    has_end: bool
    cohort: int
    """How many votes an epoch needs for a change to be noticed almost surely."""
    first_gap: float
    """A guess of the epochs from one of a user's turns to the next, until turnout shows it."""
    first_stretch: float
    """A guess of the epochs between changes, until some have come."""

    @property
    def budgets(self) -> tuple[Budget, ...]:
        """The budget of each role. The shares are for the most voters in cohorts of the usual size."""
        return (
            Budget("not called", 0.0, yes_votes=0, estimates=0),
            Budget("voter", MOST_VOTERS, yes_votes=1, estimates=0),
            Budget("estimator", 1 - MOST_VOTERS, yes_votes=0, estimates=1),
        )

    def epochs_left(self, epoch: int, ages: Ints) -> Floats:
        """Return over how many epochs, this one included, users who first came this long ago spread what they have.

        With no end, a user who is always there is as likely as not to be called within its first horizon. From then on
        its chance thins out, and never runs out.
        """
        if self.has_end:
            return np.full(len(ages), max(1.0, self.horizon - epoch + 1))
        return np.asarray(np.maximum(2.0 * self.horizon - ages, ages))

    def review_gap(self, age: int) -> int:
        """Return the epochs to the next review of the schedule, from one that comes this long after the first."""
        return min((_EARLY_REVIEW_FACTOR - 1) * (age + 1), self.usual_review_gap)

    @property
    def usual_review_gap(self) -> int:
        """The epochs between reviews, after the first few."""
        return max(SHORTEST_REVIEW_GAP, math.ceil(self.horizon / _REVIEWS))

    def most_updates(self, epochs: int) -> int:
        """Return the most updates that this many epochs in a row can hold."""
        refilled = 0.0 if self.has_end else (MOST_VOTERS - FIRST_VOTERS) * epochs / self.horizon
        return min(epochs, 1 + math.ceil((MOST_VOTERS + refilled) / SMALLEST_COHORT))

    def most_decisions(self, epochs: int) -> int:
        """Return the same for updates, reviews and follow-ups together."""
        early_reviews = math.ceil(math.log(self.usual_review_gap, _EARLY_REVIEW_FACTOR)) + 1
        reviews = math.ceil(epochs / self.usual_review_gap)
        follow_ups = FOLLOW_UPS_AT_ONCE + epochs // self.usual_review_gap
        return min(epochs, early_reviews + reviews + follow_ups + self.most_updates(epochs))

    def assign(self, users: Digests, fingerprint: str) -> Assignments:
        """Return the roles that users start with: none."""
        return Assignments(np.full(len(users), UNCALLED), np.zeros(len(users), np.int64))

    def voting(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who votes under a bulletin."""
        return np.asarray((assignments.role == VOTER) & (assignments.cohort == bulletin.anchored_at))

    def answering(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who sends an answer."""
        return np.asarray((assignments.role == RESPONDENT) & (assignments.cohort == bulletin.epoch))

    def wants_truth(self, bulletin: Bulletin) -> bool:
        """Return True: whoever is called is wanted."""
        return True
