"""Who is called when, and what each user may spend. Roles depend on ids, never on values."""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.noise import Digests, Noise

SLOTS = 1000
"""Shares of users are whole numbers out of this."""

_VOTER, _ESTIMATOR, _PANEL = range(3)


@dataclass(frozen=True)
class Budget:
    """How many truthful messages a user in one role may send in the whole study."""

    role: str
    share: float
    yes_votes: int
    estimates: int


@dataclass(frozen=True)
class Assignments:
    """For each user, a role (an index into the budgets) and a turn (an update or an epoch, from 1)."""

    role: Ints
    turn: Ints

    def of(self, users: Ints) -> "Assignments":
        """Return the assignments of some users."""
        return Assignments(self.role[users], self.turn[users])


@dataclass(frozen=True)
class Everyone:
    """The paper's arrangement: every user sends a vote and an estimate in every epoch."""

    yes_votes: int
    estimates: int

    @property
    def budgets(self) -> tuple[Budget, ...]:
        """The one budget that all users have."""
        return (Budget("every user", 1.0, self.yes_votes, self.estimates),)

    def assign(self, users: Digests, fingerprint: str) -> Assignments:
        """Give all users the same role."""
        return Assignments(np.zeros(len(users), np.int64), np.zeros(len(users), np.int64))

    def voting(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who votes under a bulletin."""
        return np.ones(len(assignments.role), bool)

    def estimating(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who sends an estimate message."""
        return np.ones(len(assignments.role), bool)

    def wants_truth(self, bulletin: Bulletin) -> bool:
        """Return whether this epoch's estimate messages carry values, or are cover."""
        return bulletin.is_update

    def active_users(self, decision: Bulletin, votes: int, estimates: int) -> float:
        """Return about how many users were active, given how many messages came."""
        return max(1, votes, estimates)


@dataclass(frozen=True)
class Cohorts:
    """Divides users instead of ε: each has one role, and spends the whole ε in it.

    Estimator cohort j answers at update j, and voter cohort j votes from then until update j + 1.
    Everyone else is in the panel of one epoch. A user who is idle at its turn misses it: moving the
    turn to a later epoch would over-represent users who are seldom active.
    """

    cohorts: int
    panels: int
    voter_slots: int
    estimator_slots: int

    @property
    def budgets(self) -> tuple[Budget, ...]:
        """The budget of each role."""
        panel_slots = SLOTS - self.voter_slots - self.estimator_slots
        return (
            Budget("voter", self.voter_slots / SLOTS, yes_votes=1, estimates=0),
            Budget("estimator", self.estimator_slots / SLOTS, yes_votes=0, estimates=1),
            Budget("panel", panel_slots / SLOTS, yes_votes=0, estimates=1),
        )

    def assign(self, users: Digests, fingerprint: str) -> Assignments:
        """Assign users by a public hash of their ids."""
        lots = Noise.public(fingerprint)
        bounds = [self.voter_slots, self.voter_slots + self.estimator_slots]
        role = np.digitize(lots.draw(users, 0, "role") % SLOTS, bounds)
        turns = np.where(role == _PANEL, self.panels, self.cohorts)
        return Assignments(role, lots.draw(users, 0, "cohort") % turns + 1)

    def voting(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who votes under a bulletin."""
        return np.asarray((assignments.role == _VOTER) & (assignments.turn == bulletin.updates))

    def estimating(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who sends an estimate message."""
        called = self.in_panel(assignments, bulletin.epoch)
        if bulletin.is_update:
            called |= (assignments.role == _ESTIMATOR) & (assignments.turn == bulletin.updates)
        return called

    def in_panel(self, assignments: Assignments, epoch: int) -> Flags:
        """Return who answers in an epoch however its vote goes, and so need not wait for it."""
        return np.asarray((assignments.role == _PANEL) & (assignments.turn == epoch))

    def wants_truth(self, bulletin: Bulletin) -> bool:
        """Return True: whoever is called is wanted."""
        return True

    def active_users(self, decision: Bulletin, votes: int, estimates: int) -> float:
        """Return about how many users were active, given how many messages came."""
        voters, estimators, panel = (budget.share for budget in self.budgets)
        in_cohorts = voters * (decision.updates > decision.is_update) + estimators * decision.is_update
        return max(1, votes + estimates) / (in_cohorts / self.cohorts + panel / self.panels)
