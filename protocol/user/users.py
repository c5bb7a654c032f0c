"""The users' side: Vote and Est, with the counters that cap them, for many users at once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ldpstream.protocol.arrays import Flags, Ints, Memory
from ldpstream.protocol.messages import Bulletin, Reports
from ldpstream.protocol.noise import Digests, Noise
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user import randomizers
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.local_tests import blank_memory, observe


@dataclass(frozen=True)
class Ledger:
    """All that users remember, a row each. It depends on their values, so it is never public."""

    yes_votes: Ints
    """Yes votes spent (the paper's c^V / a)."""
    estimates: Ints
    """Estimates spent (c^E / b)."""
    anchored_at: Ints
    """The update that `memory` dates from, as an epoch, or 0."""
    slots: Ints
    """Each user's row of `memory`, or −1 for those who never vote."""
    memory: Memory

    @classmethod
    def blank(cls, plan: Plan, digests: Digests) -> "Ledger":
        """Return the ledger of users who have done nothing yet."""
        caps = np.array([budget.yes_votes for budget in plan.roles.budgets])
        votes = caps[plan.roles.assign(digests, plan.fingerprint).role] > 0
        yes_votes, estimates, anchored_at = np.zeros((3, len(digests)), np.int64)
        return cls(yes_votes, estimates, anchored_at, _slots(votes), blank_memory(plan.ladder, int(votes.sum())))

    def copy_of(self, users: Ints | Flags) -> "Ledger":
        """Return a copy of some users' rows."""
        slots = self.slots[users]
        counters = self.yes_votes[users], self.estimates[users], self.anchored_at[users]
        return Ledger(*counters, _slots(slots >= 0), self.memory[slots[slots >= 0]])


def _slots(votes: Flags) -> Ints:
    return np.where(votes, np.cumsum(votes) - 1, -1)


class Users:
    """Runs the randomizers of some users, and keeps their ledger up to date in place.

    Who sends a message depends only on who is active and on the bulletin. Caps are checked before
    spending, whatever the bulletin says; a voter who has no yes left goes on sending noisy noes.
    """

    def __init__(self, plan: Plan, noise: Noise, digests: Digests, ledger: Ledger, padded_keys: int = 0) -> None:
        self.plan = plan
        self._padded_keys = padded_keys
        self._noise = noise
        self._digests = digests
        self._ledger = ledger
        self._assignments = plan.roles.assign(digests, plan.fingerprint)
        self._vote_cap = np.array([budget.yes_votes for budget in plan.roles.budgets])[self._assignments.role]
        self._estimate_cap = np.array([budget.estimates for budget in plan.roles.budgets])[self._assignments.role]
        self._answered = {"vote": 0, "estimate": 0}

    def vote(self, bulletin: Bulletin, activity: Activity) -> Reports:
        """Return the noisy votes of the active users who are called."""
        self._refuse_replay("vote", bulletin.epoch)
        voters = self._voters(bulletin, activity)
        users = voters.users
        if not len(users):
            return Reports(bulletin.epoch, "vote", users, users)
        yes = self._observe(bulletin, voters) & (self._ledger.yes_votes[users] < self._vote_cap[users])
        self._ledger.yes_votes[users] += yes
        draw = partial(self._noise.draw, self._digests[users], bulletin.epoch)
        values = randomizers.noisy_votes(self.plan.vote, yes, draw("vote"))
        if poll := self.plan.poll_in(bulletin.epoch):
            values += randomizers.noisy_poll_answers(
                poll, self._ledger.yes_votes[users] < self._vote_cap[users], draw("poll")
            )
        return Reports(bulletin.epoch, "vote", users, values)

    def anchor(self, decision: Bulletin, activity: Activity) -> None:
        """At an update, let the next voters start from this epoch. Idle ones start when next active."""
        if decision.is_update:
            self._observe(decision, self._voters(decision, activity))

    def estimate(self, decision: Bulletin, activity: Activity) -> Reports:
        """Return the noisy estimates of the active users who are called."""
        self._refuse_replay("estimate", decision.epoch)
        roles = self.plan.roles
        chosen, wants_truth = (
            roles.estimating(self._assignments.of(activity.users), decision),
            roles.wants_truth(decision),
        )
        if wants_truth:
            # Cover would bias the estimate, and silence reveals nothing: this counter never depends on values.
            chosen &= self._ledger.estimates[activity.users] < self._estimate_cap[activity.users]
        called = activity.where(chosen)
        users = called.users
        truthful = np.full(len(users), wants_truth)
        self._ledger.estimates[users] += truthful
        draw = partial(self._noise.draw, self._digests[users], decision.epoch)
        return Reports(
            decision.epoch, "estimate", users, randomizers.noisy_estimates(self.plan.estimate, called, truthful, draw)
        )

    def _voters(self, bulletin: Bulletin, activity: Activity) -> Activity:
        return activity.where(self.plan.roles.voting(self._assignments.of(activity.users), bulletin.updates))

    def _observe(self, bulletin: Bulletin, voters: Activity) -> Flags:
        ledger, users = self._ledger, voters.users
        memory = ledger.memory[ledger.slots[users]]
        memory[ledger.anchored_at[users] != bulletin.last_update] = 0
        salts = self._digests[users].view("<i8")[::2]
        wants_yes = observe(self.plan.ladder, memory, voters, bulletin, salts, self._padded_keys)
        ledger.memory[ledger.slots[users]] = memory
        ledger.anchored_at[users] = bulletin.last_update
        return wants_yes

    def _refuse_replay(self, kind: str, epoch: int) -> None:
        """Two messages from one draw could prove which way a value moved."""
        if epoch <= self._answered[kind]:
            raise ValueError(f"These users have already sent their {kind} for epoch {epoch} or a later one.")
        self._answered[kind] = epoch
