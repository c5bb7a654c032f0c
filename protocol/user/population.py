"""Users with their recorded activity, and the loops that take them through it."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.messages import Bulletin, Counts, Reports, Tally
from ldpstream.protocol.noise import Digests, Noise
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import Activity, History
from ldpstream.protocol.user.users import Ledger, Users


@dataclass(frozen=True)
class Exchange:
    """Everything that some users sent in one epoch."""

    active: int
    votes: Reports
    estimates: Reports
    is_cover: bool
    """Whether everyone knows that the estimate messages carry nothing."""

    @classmethod
    def after(cls, users: Users, votes: Reports, decision: Bulletin, activity: Activity, active: int) -> "Exchange":
        """Tell users the decision that followed their votes, and collect their estimate messages."""
        users.anchor(decision, activity)
        return cls(active, votes, users.estimate(decision, activity), not users.plan.roles.wants_truth(decision))

    def tally(self) -> Tally:
        """Count the messages."""
        estimates = Counts() if self.is_cover else Counts.of(self.estimates)
        return Tally(self.votes.epoch, self.active, Counts.of(self.votes), estimates)


@dataclass(frozen=True)
class Population:
    """Some users, their ledger as it stands, and their activity in epochs that are not yet closed."""

    digests: Digests
    ledger: Ledger
    history: History

    def copy(self) -> "Population":
        """Return the same users with a ledger of their own to spend."""
        return Population(self.digests, self.ledger.copy_of(np.arange(len(self.digests))), self.history)

    def voters(self, plan: Plan, updates: int) -> "Population":
        """Return a copy of those who vote once there have been this many updates."""
        chosen = plan.roles.voting(plan.roles.assign(self.digests, plan.fingerprint), updates)
        return Population(self.digests[chosen], self.ledger.copy_of(chosen), self.history.of_users(chosen))

    def answer(self, plan: Plan, noise: Noise, updates: Sequence[int]) -> Iterator[Exchange]:
        """Yield all messages, given the epochs that are updates. The ledger is spent."""
        users = Users(plan, noise, self.digests, self.ledger)
        for bulletin, decision, activity in self._epochs(updates):
            yield Exchange.after(users, users.vote(bulletin, activity), decision, activity, len(activity))

    def foresee(self, plan: Plan, noise: Noise, updates: Sequence[int]) -> Iterator[Tally]:
        """Yield the votes that follow the last of `updates`, supposing that no other comes.

        The earlier epochs are replayed first, so counters are as they stood at that update. Votes after
        the next update are never really sent: these tallies serve to find it, and must not be published.
        """
        users = Users(plan, noise, self.digests, self.ledger)
        for bulletin, decision, activity in self._epochs(updates):
            votes = users.vote(bulletin, activity)
            users.anchor(decision, activity)
            if votes.epoch > updates[-1]:
                yield Tally(votes.epoch, votes=Counts.of(votes))

    def _epochs(self, updates: Sequence[int]) -> Iterator[tuple[Bulletin, Bulletin, Activity]]:
        """Yield what users hear before and after each vote, and what they did."""
        for epoch in self.history.active_epochs():
            earlier = bisect_left(updates, epoch)
            bulletin = Bulletin(epoch, earlier, updates[earlier - 1] if earlier else 0)
            yield bulletin, bulletin.with_update() if epoch in updates else bulletin, self.history.at(epoch)
