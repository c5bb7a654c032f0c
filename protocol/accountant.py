"""The worst-case privacy loss of a plan, over all inputs and all that a center might say.

A user has one role, whose budget caps its yeses and its truthful answers. Its loss is the sum, over those and over any
polls, of the log of the largest factor by which its values can change a message's probability. The factors are exact
fractions of the integers that the randomizers use, and every rounding is upward. docs/privacy.md has the proof.
"""

import math
import sys
from bisect import bisect_right
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache
from typing import Protocol

from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.noise import TICKS
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer
from ldpstream.protocol.parts.randomizers import Poll, VoteRandomizer
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.parts.roles import Budget, Cohorts, Everyone


class Spending(Protocol):
    """The parts of a plan that cost privacy."""

    @property
    def roles(self) -> Everyone | Cohorts | Reserve: ...
    @property
    def vote(self) -> VoteRandomizer: ...
    @property
    def randomizer(self) -> AnswerRandomizer: ...
    @property
    def poll(self) -> Poll | None: ...


@dataclass(frozen=True)
class RoleLoss:
    """The most that a user in one role can lose. Each figure is rounded up."""

    budget: Budget
    from_votes: float
    from_estimates: float
    """From its answers, under the name that `audit --json` gives that."""
    polls: int
    from_polls: float
    total: float


@dataclass(frozen=True)
class Audit:
    """The loss of each role that anyone has. A user has one role for life."""

    roles: tuple[RoleLoss, ...]

    @property
    def epsilon_spent(self) -> float:
        """The most that any user can lose."""
        return max(role.total for role in self.roles)


def audit(plan: Spending) -> Audit:
    """Return the exact worst case for the whole study, from the integers that the randomizers use."""
    return _audit(plan, sys.maxsize, sys.maxsize, len(plan.poll.epochs) if plan.poll else 0)


def odometer(plan: Spending, bulletin: Bulletin) -> float:
    """Return the most that any user can have lost by the end of an epoch, if the center was honest."""
    polls = bisect_right(plan.poll.epochs, bulletin.epoch) if plan.poll else 0
    # A yes needs an anchor from an earlier epoch, and only the panel answers outside an update.
    asked = bulletin.updates if isinstance(plan.roles, Everyone) else 1
    return _audit(plan, bulletin.epoch - 1, asked, polls).epsilon_spent if bulletin.updates else 0.0


def _audit(plan: Spending, voting_epochs: int, asked: int, polls: int) -> Audit:
    """Return the loss after this many epochs in which a yes was possible, calls for an answer, and polls."""
    vote, roles = plan.vote, []
    one_way = max(Fraction(vote.yes_ticks, vote.no_ticks), Fraction(TICKS - vote.no_ticks, TICKS - vote.yes_ticks))
    for budget in plan.roles.budgets:
        if budget.share > 0:
            # Each yes takes two epochs to lose in full: one for each of the two inputs.
            pairs = min(budget.yes_votes, voting_epochs // 2)
            votes = pairs * _log(vote.worst_ratio)
            if pairs < budget.yes_votes and voting_epochs % 2:
                votes += _log(one_way)
            answers = min(budget.estimates, asked) * _log(plan.randomizer.worst_ratio)
            polled = polls if budget.yes_votes else 0
            replies = polled * _log(plan.poll.response.worst_ratio) if plan.poll else Fraction(0)
            total = _round_up(votes + answers + replies)
            roles.append(RoleLoss(budget, _round_up(votes), _round_up(answers), polled, _round_up(replies), total))
    return Audit(tuple(roles))


def rounded_up(loss: float) -> str:
    """Return a loss for people to read, in five figures and never less than it is."""
    return f"{float(Context(prec=5, rounding=ROUND_CEILING).create_decimal(repr(loss))):g}"


@lru_cache
def _log(ratio: Fraction) -> Fraction:
    """Return an upper bound on ln(ratio) that is good to 50 places."""
    with localcontext(prec=60):
        return Fraction((Decimal(ratio.numerator) / ratio.denominator).ln()) + Fraction(1, 10**50)


def _round_up(exact: Fraction) -> float:
    nearest = float(exact)
    return nearest if nearest >= exact else math.nextafter(nearest, math.inf)
