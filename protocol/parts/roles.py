"""Roles that are given out beforehand: who is called when, and what each user may spend.

Roles depend on ids, never on values. `reserve.py` has the same methods for roles that are given out as a study goes.
"""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.noise import Digests, Noise

SLOTS = 1000
"""Shares of users are whole numbers out of this."""

_VOTER, _RESPONDENT, _PANEL = range(3)


@dataclass(frozen=True)
class Budget:
    """How many truthful messages a user in one role may send in the whole study."""

    role: str
    share: float
    yes_votes: int
    estimates: int
    """Answers, under the name that `audit --json` gives them."""


@dataclass(frozen=True)
class Assignments:
    """Each user's role, and when it plays it."""

    role: Ints
    """An index into the budgets."""
    cohort: Ints
    """The number of the update, or of the epoch, at which it is called. Both count from 1."""

    def of(self, users: Ints) -> "Assignments":
        """Return the assignments of some users."""
        return Assignments(self.role[users], self.cohort[users])


@dataclass(frozen=True)
class Everyone:
    """The paper's arrangement: every user sends a vote and an answer in every epoch."""

    yes_votes: int
    estimates: int
    """How many of a user's answers may be truthful."""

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

    def answering(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who sends an answer."""
        return np.ones(len(assignments.role), bool)

    def wants_truth(self, bulletin: Bulletin) -> bool:
        """Return whether this epoch's answers carry values. If not, they are cover: noise that stands for no value."""
        return bulletin.is_update

    def active_users(self, bulletin: Bulletin, votes: int, answers: int) -> float:
        """Return about how many users were active, given how many messages came."""
        return max(1, votes, answers)


@dataclass(frozen=True)
class Cohorts:
    """Divides users instead of ε: each has one role, and spends the whole ε in it.

    Cohort j of the respondents answers at update j, and cohort j of the voters votes from then until update j + 1.
    Everyone else is in the panel of one epoch. A user who is idle when it is called never answers: calling it in a
    later epoch instead would over-represent users who are seldom active.
    """

    cohorts: int
    panels: int
    voter_slots: int
    estimator_slots: int
    """Of the respondents, whom stored plans and `audit` call estimators."""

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
        cohorts = np.where(role == _PANEL, self.panels, self.cohorts)
        return Assignments(role, lots.draw(users, 0, "cohort") % cohorts + 1)

    def voting(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who votes under a bulletin."""
        return np.asarray((assignments.role == _VOTER) & (assignments.cohort == bulletin.updates))

    def answering(self, assignments: Assignments, bulletin: Bulletin) -> Flags:
        """Return who sends an answer."""
        called = self.in_panel(assignments, bulletin.epoch)
        if bulletin.is_update:
            called |= (assignments.role == _RESPONDENT) & (assignments.cohort == bulletin.updates)
        return called

    def in_panel(self, assignments: Assignments, epoch: int) -> Flags:
        """Return who answers in an epoch however its vote goes, and so need not wait for it."""
        return np.asarray((assignments.role == _PANEL) & (assignments.cohort == epoch))

    def wants_truth(self, bulletin: Bulletin) -> bool:
        """Return True: whoever is called is wanted."""
        return True

    def active_users(self, bulletin: Bulletin, votes: int, answers: int) -> float:
        """Return about how many users were active, given how many messages came."""
        voters, respondents, panel = (budget.share for budget in self.budgets)
        earlier_updates = bulletin.updates - 1 if bulletin.is_update else bulletin.updates
        in_cohorts = (voters if earlier_updates else 0) + (respondents if bulletin.is_update else 0)
        return max(1, votes + answers) / (in_cohorts / self.cohorts + panel / self.panels)
