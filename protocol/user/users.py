"""The users' side: Vote and Est, with the counters that cap them, for many users at once."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints, Memory, NarrowInts
from ldpstream.protocol.messages import STRATA, Bulletin, Reports, Turns
from ldpstream.protocol.noise import TICKS, Digests, Noise
from ldpstream.protocol.parts.reserve import VOTER, Reserve
from ldpstream.protocol.parts.roles import Assignments
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user import randomizers
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.local_tests import blank_memory, observe
from ldpstream.protocol.user.turns import TurnLedger, take_turn


@dataclass
class Ledger:
    """All that users remember, a row each. It depends on their values, so it is never public."""

    yes_votes: NarrowInts
    """Yes votes spent (the paper's c^V / a)."""
    estimates: NarrowInts
    """Estimates spent (c^E / b)."""
    anchored_at: NarrowInts
    """The epoch that `memory` dates from, or 0."""
    slots: NarrowInts
    """Each user's row of `memory`, or −1 for those who are not voters."""
    memory: Memory
    turns: TurnLedger | None = None
    """Where there is a reserve."""

    @classmethod
    def blank(cls, plan: Plan, digests: Digests) -> "Ledger":
        """Return the ledger of users who have done nothing yet."""
        caps = np.array([budget.yes_votes for budget in plan.roles.budgets])
        votes = caps[plan.roles.assign(digests, plan.fingerprint).role] > 0
        yes_votes, estimates, anchored_at = np.zeros((3, len(digests)), np.int32)
        turns = TurnLedger.blank(len(digests)) if isinstance(plan.roles, Reserve) else None
        return cls(yes_votes, estimates, anchored_at, _slots(votes), blank_memory(plan.ladder, int(votes.sum())), turns)

    def enlist(self) -> None:
        """Give a row of memory to each user who has been called from the reserve as a voter, and has none."""
        if self.turns and len(new := np.flatnonzero((self.turns.role == VOTER) & (self.slots < 0))):
            self.slots[new] = len(self.memory) + np.arange(len(new))
            self.memory = np.concatenate([self.memory, np.zeros((len(new), self.memory.shape[1]), self.memory.dtype)])

    def copy_of(self, users: Ints | Flags) -> "Ledger":
        """Return a copy of some users' rows."""
        slots = self.slots[users]
        counters = self.yes_votes[users], self.estimates[users], self.anchored_at[users]
        return Ledger(
            *counters, _slots(slots >= 0), self.memory[slots[slots >= 0]], self.turns and self.turns.copy_of(users)
        )


def _slots(votes: Flags) -> NarrowInts:
    return np.where(votes, np.cumsum(votes, dtype=np.int32) - 1, -1)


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
        turns = ledger.turns
        self.assignments = (
            Assignments(turns.role, turns.called_at) if turns else plan.roles.assign(digests, plan.fingerprint)
        )
        self._vote_caps = np.array([budget.yes_votes for budget in plan.roles.budgets])
        self._estimate_caps = np.array([budget.estimates for budget in plan.roles.budgets])
        self._answered = {"vote": 0, "turn": 0, "estimate": 0}

    def vote(self, bulletin: Bulletin, activity: Activity) -> Reports:
        """Return the noisy votes of the active users who are called."""
        self._refuse_replay("vote", bulletin.epoch)
        voters = self._voters(bulletin, activity)
        users = voters.users
        if not len(users):
            return Reports(bulletin.epoch, "vote", users, users)
        caps = self._vote_caps[self.assignments.role[users]]
        yes = self._observe(bulletin, voters) & (self._ledger.yes_votes[users] < caps)
        self._ledger.yes_votes[users] += yes
        draw = partial(self._noise.draw, self._digests[users], bulletin.epoch)
        values = randomizers.noisy_votes(self.plan.vote, yes, draw("vote"))
        if poll := self.plan.poll_in(bulletin.epoch):
            values += randomizers.noisy_poll_answers(poll, self._ledger.yes_votes[users] < caps, draw("poll"))
        return Reports(bulletin.epoch, "vote", users, values)

    def take_turn(self, decision: Bulletin, active: Ints) -> Turns | None:
        """Where there is a reserve, give roles to those of the active users whom the schedule calls."""
        if not (isinstance(self.plan.roles, Reserve) and self._ledger.turns):
            return None
        self._refuse_replay("turn", decision.epoch)
        turns = take_turn(self.plan.roles, self._ledger.turns, self._lots, decision, active)
        if decision.anchored_at == decision.epoch:
            self._ledger.enlist()
        return turns

    def strata(self, users: Ints) -> Ints:
        """Return the stratum of some users' latest turns."""
        return (
            self._ledger.turns.stratum[users].astype(np.int64) if self._ledger.turns else np.zeros(len(users), np.int64)
        )

    @cached_property
    def _lots(self) -> Floats:
        return Noise.public(self.plan.fingerprint).draw(self._digests, 0, "role") / TICKS

    def anchor(self, decision: Bulletin, activity: Activity) -> None:
        """Let new voters start from this epoch. Idle ones start when next active."""
        if decision.anchored_at == decision.epoch:
            self._observe(decision, self._voters(decision, activity))

    def estimate(self, decision: Bulletin, activity: Activity) -> Reports:
        """Return the noisy estimates of the active users who are called."""
        self._refuse_replay("estimate", decision.epoch)
        roles = self.plan.roles
        chosen = np.flatnonzero(roles.estimating(self.assignments.of(activity.users), decision))
        wants_truth = roles.wants_truth(decision)
        if wants_truth:
            # Cover would bias the estimate, and silence reveals nothing: this counter never depends on values.
            rows = activity.users[chosen]
            chosen = chosen[self._ledger.estimates[rows] < self._estimate_caps[self.assignments.role[rows]]]
        called = activity.where(chosen).within(self.plan.user_range)
        users = called.users
        truthful = np.full(len(users), wants_truth)
        self._ledger.estimates[users] += truthful
        draw = partial(self._noise.draw, self._digests[users], decision.epoch)
        values = randomizers.noisy_estimates(self.plan.estimate, called, truthful, draw)
        if self._ledger.turns:
            values = values * STRATA + self.strata(users)
        return Reports(decision.epoch, "estimate", users, values)

    def _voters(self, bulletin: Bulletin, activity: Activity) -> Activity:
        return activity.where(np.flatnonzero(self.plan.roles.voting(self.assignments.of(activity.users), bulletin)))

    def _observe(self, bulletin: Bulletin, voters: Activity) -> Flags:
        ledger, users = self._ledger, voters.users
        memory = ledger.memory[ledger.slots[users]]
        memory[ledger.anchored_at[users] != bulletin.anchored_at] = 0
        salts = self._digests[users].view("<i8")[::2]
        wants_yes = observe(
            self.plan.ladder, memory, voters.within(self.plan.user_range), bulletin, salts, self._padded_keys
        )
        ledger.memory[ledger.slots[users]] = memory
        ledger.anchored_at[users] = bulletin.anchored_at
        return wants_yes

    def _refuse_replay(self, kind: str, epoch: int) -> None:
        """Two messages from one draw could prove which way a value moved."""
        if epoch <= self._answered[kind]:
            raise ValueError(f"These users have already sent their {kind} for epoch {epoch} or a later one.")
        self._answered[kind] = epoch
