"""The users' side of an epoch: the paper's Vote and Est, with the counters that cap them, for many users at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints, Memory, NarrowInts
from ldpstream.protocol.messages import STRATA, Bulletin, Counts, Messages, Tally, TurnSums
from ldpstream.protocol.noise import TICKS, Digests, Noise
from ldpstream.protocol.parts.reserve import VOTER, Reserve
from ldpstream.protocol.parts.roles import Assignments
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown, SegmentCounts, reserve_by_segment
from ldpstream.protocol.user import randomizers
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.local_tests import blank_memory, observe
from ldpstream.protocol.user.turns import TurnLedger, boosts_of, in_reserve_units, take_turn


@dataclass
class Ledger:
    """All that users remember, a row each: privacy counters and anchors. It depends on values, so it is private."""

    yes_votes: NarrowInts
    """Yes votes spent (the paper's c^V / a)."""
    answers: NarrowInts
    """Truthful answers spent (c^E / b)."""
    anchored_at: NarrowInts
    """The epoch that `memory` dates from, or 0."""
    slots: NarrowInts
    """Each user's row of `memory`, or −1 for those who are not voters."""
    memory: Memory
    """What the local test keeps of each voter's earlier values."""
    turns: TurnLedger | None = None
    """Where there is a reserve."""

    @classmethod
    def blank(cls, plan: Plan, digests: Digests) -> "Ledger":
        """Return the ledger of users who have done nothing yet."""
        caps = np.array([budget.yes_votes for budget in plan.roles.budgets])
        is_voter = caps[plan.roles.assign(digests, plan.fingerprint).role] > 0
        yes_votes, answers, anchored_at = np.zeros((3, len(digests)), np.int32)
        memory = blank_memory(plan.local_test, int(is_voter.sum()))
        turns = TurnLedger.blank(len(digests)) if plan.has_reserve else None
        return cls(yes_votes, answers, anchored_at, _slots(is_voter), memory, turns)

    def enlist(self) -> None:
        """Give a row of memory to each user who has been called from the reserve as a voter, and has none."""
        if self.turns and len(new := np.flatnonzero((self.turns.role == VOTER) & (self.slots < 0))):
            self.slots[new] = len(self.memory) + np.arange(len(new))
            self.memory = np.concatenate([self.memory, np.zeros((len(new), self.memory.shape[1]), self.memory.dtype)])

    def copy_of(self, users: Ints | Flags) -> "Ledger":
        """Return a copy of some users' rows."""
        slots = self.slots[users]
        counters = self.yes_votes[users], self.answers[users], self.anchored_at[users]
        return Ledger(
            *counters, _slots(slots >= 0), self.memory[slots[slots >= 0]], self.turns and self.turns.copy_of(users)
        )


def _slots(is_voter: Flags) -> NarrowInts:
    return np.where(is_voter, np.cumsum(is_voter, dtype=np.int32) - 1, -1)


class EpochActivity(Protocol):
    """What users did in one epoch. Who was active is public, and the values of those who are called can be asked for.

    A recorded `Activity` has everyone's values at hand. A device reads its own only if it is called, so that its timing
    tells nothing, and a simulation draws only those that are needed.
    """

    def __len__(self) -> int:
        """Return how many users were active."""

    @property
    def users(self) -> Ints:
        """Their row numbers, in order. They are asked for only where there is a reserve."""

    @property
    def segments(self) -> Ints | None:
        """Their key in each segment column, if messages are to be counted by segment."""

    def of_voters(self, bulletin: Bulletin) -> Activity:
        """Return the activity of at least those who vote under a bulletin."""

    def of_called(self, bulletin: Bulletin) -> Activity:
        """Return the activity of at least those whom a bulletin asks to answer, or to take an anchor."""


@dataclass(frozen=True)
class EpochMessages:
    """Everything that some users sent in one epoch, and its tally."""

    votes: Messages
    answers: Messages
    tally: Tally


class Users:
    """Runs the randomizers of some users, and keeps their ledger up to date in place.

    Who sends a message depends only on who is active and on the bulletin. Caps are checked before spending, whatever
    the bulletin says; a voter who has no yes left goes on sending noisy noes.

    `padded_keys` is for a device, whose local test must take the same time whatever its values (`local_tests.observe`).
    So is `lot_source`, which draws the lots in the place of the public hash.
    """

    def __init__(
        self,
        plan: Plan,
        noise: Noise,
        digests: Digests,
        ledger: Ledger,
        padded_keys: int = 0,
        lot_source: Noise | None = None,
    ) -> None:
        self.plan, self._lot_source = plan, lot_source or Noise.public(plan.fingerprint)
        self._noise, self._digests, self._ledger, self._padded_keys = noise, digests, ledger, padded_keys
        turns = ledger.turns
        self.assignments = (
            Assignments(turns.role, turns.called_at) if turns else plan.roles.assign(digests, plan.fingerprint)
        )
        self._vote_caps = np.array([budget.yes_votes for budget in plan.roles.budgets])
        self._answer_caps = np.array([budget.estimates for budget in plan.roles.budgets])
        self._last_epochs = {"vote": 0, "turn": 0, "answer": 0}

    def run_epoch(
        self, bulletin: Bulletin, activity: EpochActivity, decide: Callable[[Tally], Bulletin]
    ) -> EpochMessages:
        """Take the users through one epoch: they vote, the center decides, and they answer.

        Args:
            bulletin: What they hear before the vote.
            activity: What they did in the epoch.
            decide: Is given the tally of their votes, and returns what they hear after it. That is the center's own
                `Scheduler.decide` where these are all the users. A shard or a device looks up what was decided.
        """
        votes = self.vote(bulletin, activity.of_voters(bulletin))
        voted = self.tally(activity, votes)
        bulletin = decide(voted)
        turns = self.take_turn(bulletin, activity.users, activity.segments) if self._ledger.turns else None
        answers = self.answer(bulletin, activity.of_called(bulletin))
        counts = Counts.of(answers) if self.plan.roles.wants_truth(bulletin) else Counts()
        breakdowns = self._with_answers(voted.breakdowns, activity, answers)
        tally = Tally(bulletin.epoch, voted.active, voted.votes, counts, turns, breakdowns=breakdowns)
        return EpochMessages(votes, answers, tally)

    def tally(self, activity: EpochActivity, votes: Messages) -> Tally:
        """Return an epoch's tally as it stands after the vote: all that a decision goes by."""
        return Tally(votes.epoch, len(activity), Counts.of(votes), breakdowns=self._breakdowns(activity, votes))

    def vote(self, bulletin: Bulletin, activity: Activity) -> Messages:
        """The paper's Vote: return the noisy votes of the active users who are voters under a bulletin."""
        self._refuse_replay("vote", bulletin.epoch)
        voters = self._voters(bulletin, activity)
        users = voters.users
        if not len(users):
            return Messages(bulletin.epoch, "vote", users, users)
        caps = self._vote_caps[self.assignments.role[users]]
        yes = self._observe(bulletin, voters) & (self._ledger.yes_votes[users] < caps)
        self._ledger.yes_votes[users] += yes
        draw = partial(self._noise.draw, self._digests[users], bulletin.epoch)
        values = randomizers.noisy_votes(self.plan.vote, yes, draw("vote"))
        if poll := self.plan.poll_in(bulletin.epoch):
            values += randomizers.noisy_poll_replies(poll, self._ledger.yes_votes[users] < caps, draw("poll"))
        return Messages(bulletin.epoch, "vote", users, values)

    def take_turn(self, bulletin: Bulletin, active: Ints, segments: Ints | None = None) -> TurnSums | None:
        """Where there is a reserve, give roles to those of the active users whom the bulletin's schedule calls."""
        plan = self.plan.at(bulletin.epoch)
        if not (isinstance(plan.roles, Reserve) and self._ledger.turns):
            return None
        self._refuse_replay("turn", bulletin.epoch)
        boosts = boosts_of(bulletin.schedule, plan.segments, segments)
        turns = take_turn(plan.roles, self._ledger.turns, self._lots, bulletin, active, boosts)
        if bulletin.anchored_at == bulletin.epoch:
            self._ledger.enlist()
        return turns

    def answer(self, bulletin: Bulletin, activity: Activity) -> Messages:
        """The paper's Est: return the noisy answers of the active users whom the bulletin after the vote calls.

        If that bulletin starts new voters off, they take this epoch as their anchor. Idle ones do when next active.
        """
        self._refuse_replay("answer", bulletin.epoch)
        if bulletin.anchored_at == bulletin.epoch:
            self._observe(bulletin, self._voters(bulletin, activity))
        roles = self.plan.roles
        chosen = np.flatnonzero(roles.answering(self.assignments.of(activity.users), bulletin))
        if wants_truth := roles.wants_truth(bulletin):
            # Cover would bias the estimate, and silence reveals nothing: this counter never depends on values.
            rows = activity.users[chosen]
            chosen = chosen[self._ledger.answers[rows] < self._answer_caps[self.assignments.role[rows]]]
        if not len(chosen):
            return Messages(bulletin.epoch, "estimate", chosen, chosen)
        called = activity.where(chosen).as_tracked(self.plan)
        if self.plan.private_filter:
            called = called.with_none(self.plan.randomizer)
        users = called.users
        truthful = np.full(len(users), wants_truth)
        self._ledger.answers[users] += truthful
        draw = partial(self._noise.draw, self._digests[users], bulletin.epoch)
        values = randomizers.noisy_answers(self.plan.randomizer, called, truthful, draw)
        if self._ledger.turns:
            values = values * STRATA + self._ledger.turns.stratum[users]
        return Messages(bulletin.epoch, "estimate", users, values)

    @cached_property
    def _lots(self) -> Floats:
        """Each user's lot in [0, 1), which decides the turn in which it is called from the reserve."""
        return self._lot_source.draw(self._digests, 0, "role") / TICKS

    def _voters(self, bulletin: Bulletin, activity: Activity) -> Activity:
        return activity.where(np.flatnonzero(self.plan.roles.voting(self.assignments.of(activity.users), bulletin)))

    def _observe(self, bulletin: Bulletin, voters: Activity) -> Flags:
        """Run the local test on voters' activity, and return who wants to say yes. Older memory is wiped first."""
        ledger, users = self._ledger, voters.users
        if not len(users):
            return np.zeros(0, bool)
        memory = ledger.memory[ledger.slots[users]]
        memory[ledger.anchored_at[users] != bulletin.anchored_at] = 0
        salts, values = self._digests[users].view("<i8")[::2], voters.as_tracked(self.plan)
        wants_yes = observe(self.plan.local_test, memory, values, bulletin, salts, self._padded_keys)
        ledger.memory[ledger.slots[users]] = memory
        ledger.anchored_at[users] = bulletin.anchored_at
        return wants_yes

    def _breakdowns(self, activity: EpochActivity, votes: Messages) -> tuple[Breakdown, ...]:
        """Count the votes by each segment column and, in one that has a focus, the users who are left to call."""
        if activity.segments is None or self._ledger.turns is None:
            return ()
        focused, breakdowns = {focus.column for focus in self.plan.focus_at(votes.epoch).values()}, []
        for column, keys in zip(self.plan.at(votes.epoch).segments, activity.segments.T, strict=True):
            reserve = SegmentCounts()
            if column.name in focused:
                reserve = reserve_by_segment(keys, in_reserve_units(self._ledger.turns.uncalled[activity.users]))
            breakdowns.append(Breakdown(votes=_by_segment(activity, keys, votes), reserve=reserve))
        return tuple(breakdowns)

    def _with_answers(
        self, breakdowns: tuple[Breakdown, ...], activity: EpochActivity, answers: Messages
    ) -> tuple[Breakdown, ...]:
        """Add to breakdowns the counts of the answers, and of all users' strata, which weight them."""
        if activity.segments is None or self._ledger.turns is None:
            return ()
        strata = self._ledger.turns.stratum[activity.users].astype(np.int64)
        return tuple(
            replace(own, strata=SegmentCounts.of(keys, strata), answers=_by_segment(activity, keys, answers))
            for own, keys in zip(breakdowns, activity.segments.T, strict=True)
        )

    def _refuse_replay(self, kind: str, epoch: int) -> None:
        """Two messages from one draw could prove which way a value moved."""
        if epoch <= self._last_epochs[kind]:
            raise ValueError(f"These users have already sent their {kind} for epoch {epoch} or a later one.")
        self._last_epochs[kind] = epoch


def _by_segment(activity: EpochActivity, keys: Ints, sent: Messages) -> SegmentCounts:
    """Count messages by their senders' segments, given each active user's key."""
    return SegmentCounts.of(keys[activity.users.searchsorted(sent.users)], sent.values)
