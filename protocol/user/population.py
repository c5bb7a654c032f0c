"""Users whose activity has been recorded, taken through many epochs under bulletins that are already known."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

from ldpstream.protocol.messages import Bulletin, Tally, bulletins_of
from ldpstream.protocol.noise import Digests, Noise
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.activity import History
from ldpstream.protocol.user.users import EpochMessages, Ledger, Users


@dataclass(frozen=True)
class Population:
    """Some users, their ledger as it stands, and their activity in the epochs that the ledger has not been through.

    In each method, `bulletins` begins with the one that stood before those epochs, and has one for each decision since.
    """

    digests: Digests
    ledger: Ledger
    history: History

    def copy(self) -> "Population":
        """Return the same users with a ledger of their own to spend."""
        return replace(self, ledger=deepcopy(self.ledger))

    def between(self, after: int, through: int) -> "Population":
        """Return the same users and ledger, with the activity of only some of the epochs."""
        return replace(self, history=self.history.between(after, through))

    def send(self, plan: Plan, noise: Noise, bulletins: Sequence[Bulletin]) -> Iterator[EpochMessages]:
        """Yield the messages of every epoch in which any of these users was active. The ledger is spent."""
        users = Users(plan, noise, self.digests, self.ledger)
        for epoch in self.history.active_epochs():
            before, after = bulletins_of(bulletins, epoch)
            yield users.run_epoch(before, self.history.at(epoch), lambda _, after=after: after)  # type: ignore[misc]

    def look_ahead(
        self, plan: Plan, noise: Noise, bulletins: Sequence[Bulletin], until: int
    ) -> tuple[list[Tally], "Population"]:
        """Return the tallies from which the center can find its next decision, and the users to look ahead from then.

        Users act as if the last of `bulletins` were the last decision (`schedule/decisions.py`). Messages after the
        next one are never really sent, so these tallies must not be published. This population is left as it is.

        Only what a decision can go by is worked out. Before the first, that is whether anyone is active. With fixed
        roles it is the votes. A schedule also learns from turns and answers, but need look no further than its review.
        """
        standing = bulletins[-1]
        if not standing.updates:
            first = self.history.active_epochs()[:1]
            if first and plan.focus_at(first[0]):
                return list(self.between(0, first[0])._votes(plan, noise, standing)), self
            return [Tally(epoch, len(self.history.at(epoch))) for epoch in first], self
        settled = self.copy() if standing.schedule else self._voters()
        tallies = [sent.tally for sent in settled.between(0, standing.epoch).send(plan, noise, bulletins)][-1:]
        settled = settled.between(standing.epoch, until)
        last = min(standing.next_decision, until) if standing.schedule else until
        in_full = last - 1 if standing.schedule else standing.epoch
        ahead = settled.copy()
        tallies += [sent.tally for sent in ahead.between(0, in_full).send(plan, noise, bulletins)]
        return [*tallies, *ahead.between(in_full, last)._votes(plan, noise, standing)], settled

    def _voters(self) -> "Population":
        """Return a copy of those who ever vote, where roles are fixed in advance."""
        chosen = self.ledger.slots >= 0
        return Population(self.digests[chosen], self.ledger.copy_of(chosen), self.history.of_users(chosen))

    def _votes(self, plan: Plan, noise: Noise, standing: Bulletin) -> Iterator[Tally]:
        """Yield the tally of each epoch's votes, with no decision and no answers."""
        users = Users(plan, noise, self.digests, self.ledger)
        for epoch in self.history.active_epochs():
            activity = self.history.at(epoch)
            yield users.tally(activity, users.vote(replace(standing, epoch=epoch), activity))
