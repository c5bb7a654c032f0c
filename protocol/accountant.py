"""The worst-case privacy loss of a plan, over all inputs and all that a center might say."""

import math
from dataclasses import dataclass
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import TYPE_CHECKING

from ldpstream.protocol.roles import Budget

if TYPE_CHECKING:
    from ldpstream.protocol.plan import Plan


@dataclass(frozen=True)
class RoleLoss:
    """The most that a user in one role can lose. Each figure is rounded up."""

    budget: Budget
    from_votes: float
    from_estimates: float
    total: float


@dataclass(frozen=True)
class Audit:
    """The loss of each role that anyone has. A user has one role for life."""

    roles: tuple[RoleLoss, ...]

    @property
    def epsilon_spent(self) -> float:
        """The most that any user can lose."""
        return max(role.total for role in self.roles)


def audit(plan: "Plan") -> Audit:
    """Return the exact worst case, from the integers that the randomizers use."""
    per_yes, per_estimate = _log(plan.vote.worst_ratio), _log(plan.estimate.worst_ratio)
    roles = []
    for budget in plan.roles.budgets:
        if budget.share > 0:
            votes, estimates = budget.yes_votes * per_yes, budget.estimates * per_estimate
            roles.append(RoleLoss(budget, *map(_round_up, (votes, estimates, votes + estimates))))
    return Audit(tuple(roles))


def _log(ratio: Fraction) -> Fraction:
    """Return an upper bound on ln(ratio) that is good to 50 places."""
    with localcontext(prec=60):
        return Fraction((Decimal(ratio.numerator) / ratio.denominator).ln()) + Fraction(1, 10**50)


def _round_up(exact: Fraction) -> float:
    nearest = float(exact)
    return nearest if nearest >= exact else math.nextafter(nearest, math.inf)
