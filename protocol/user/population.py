"""Users with their recorded activity, and the loops that take them through it."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.messages import Bulletin, Counts, Reports, Tally, Turns
from ldpstream.protocol.noise import Digests, Noise
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown, SegmentCounts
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
    turns: Turns | None = None
    breakdowns: tuple[Breakdown, ...] = ()

    @classmethod
    def after(cls, users: Users, votes: Reports, decision: Bulletin, activity: Activity) -> "Exchange":
        """Tell users the decision that followed their votes, and collect their estimate messages."""
        return cls.of_called(users, votes, decision, activity, len(activity), users.take_turn(decision, activity.users))

    @classmethod
    def of_called(
        cls, users: Users, votes: Reports, decision: Bulletin, activity: Activity, active: int, turns: Turns | None
    ) -> "Exchange":
        """The same, once users have taken their turn. `activity` need only hold those who are called."""
        users.anchor(decision, activity)
        estimates, is_cover = users.estimate(decision, activity), not users.plan.roles.wants_truth(decision)
        breakdowns = by_segment(users, activity, votes, estimates)
        return cls(active, votes, estimates, is_cover, turns, breakdowns)

    def tally(self) -> Tally:
        """Count the messages."""
        estimates = Counts() if self.is_cover else Counts.of(self.estimates)
        return Tally(
            self.votes.epoch, self.active, Counts.of(self.votes), estimates, self.turns, breakdowns=self.breakdowns
        )


def by_segment(users: Users, activity: Activity, votes: Reports, estimates: Reports | None) -> tuple[Breakdown, ...]:
    """Count the active users and their messages by each segment column. Before the decision there are only votes."""
    if activity.segments is None:
        return ()

    def counted(keys: Ints, sent: Reports | None) -> SegmentCounts:
        senders, values = (sent.users, sent.values) if sent else (keys[:0], keys[:0])
        return SegmentCounts.of(keys[activity.users.searchsorted(senders)], values)

    strata = users.strata(activity.users)
    return tuple(
        Breakdown(SegmentCounts.of(keys, strata), counted(keys, votes), counted(keys, estimates))
        for keys in activity.segments.T
    )


@dataclass(frozen=True)
class Population:
    """Some users, their ledger as it stands, and their activity in epochs that are not yet closed."""

    digests: Digests
    ledger: Ledger
    history: History

    def copy(self) -> "Population":
        """Return the same users with a ledger of their own to spend."""
        return Population(self.digests, deepcopy(self.ledger), self.history)

    def voters(self, plan: Plan, bulletin: Bulletin) -> "Population":
        """Return a copy of those who vote under a bulletin, where roles are fixed in advance."""
        chosen = plan.roles.voting(plan.roles.assign(self.digests, plan.fingerprint), bulletin)
        return Population(self.digests[chosen], self.ledger.copy_of(chosen), self.history.of_users(chosen))

    def between(self, after: int, through: int) -> "Population":
        """Return the same users and ledger, with the activity of some of the epochs."""
        return replace(self, history=self.history.between(after, through))

    def answer(self, plan: Plan, noise: Noise, decisions: Sequence[Bulletin]) -> Iterator[Exchange]:
        """Yield all messages, given the decisions that changed the bulletin. The ledger is spent."""
        users = Users(plan, noise, self.digests, self.ledger)
        for bulletin, decision, activity in self._epochs(decisions):
            yield Exchange.after(users, users.vote(bulletin, activity), decision, activity)

    def foresee(self, plan: Plan, noise: Noise, decisions: Sequence[Bulletin]) -> Iterator[Tally]:
        """Yield the votes that follow the last of `decisions`, supposing that no other comes.

        The earlier epochs are replayed first, so counters are as they stood at that update. Votes after
        the next update are never really sent: these tallies serve to find it, and must not be published.
        """
        users = Users(plan, noise, self.digests, self.ledger)
        for bulletin, decision, activity in self._epochs(decisions):
            votes = users.vote(bulletin, activity)
            users.anchor(decision, activity)
            if votes.epoch > decisions[-1].epoch:
                yield Tally(votes.epoch, votes=Counts.of(votes))

    def foresee_turns(self, plan: Plan, noise: Noise, decisions: Sequence[Bulletin], last: int) -> Iterator[Tally]:
        """The same where there is a reserve, whose decisions go by all the messages before the vote of `last`."""
        users = Users(plan, noise, self.digests, self.ledger)
        for bulletin, decision, activity in self._epochs(decisions):
            votes = users.vote(bulletin, activity)
            if votes.epoch < last:
                yield Exchange.after(users, votes, decision, activity).tally()
            else:
                breakdowns = by_segment(users, activity, votes, None)
                yield Tally(votes.epoch, len(activity), Counts.of(votes), breakdowns=breakdowns)

    def _epochs(self, decisions: Sequence[Bulletin]) -> Iterator[tuple[Bulletin, Bulletin, Activity]]:
        """Yield what users hear before and after each vote, and what they did."""
        told = {decision.epoch: decision for decision in decisions}
        for epoch in self.history.active_epochs():
            earlier = bisect_left(decisions, epoch, key=lambda decision: decision.epoch)
            bulletin = replace(decisions[earlier - 1], epoch=epoch) if earlier else Bulletin(epoch)
            yield bulletin, told.get(epoch, bulletin), self.history.at(epoch)
