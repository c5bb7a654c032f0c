"""Where the search for decisions has left a shard's reserve, so that neither its next turn nor the answer starts over.

Users' messages are final through the last decision that is known. A checkpoint is only a shortcut: without one, the
same draws on the same data give the same messages.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.user.population import Population
from ldpstream.protocol.user.users import Ledger
from ldpstream.transforms.shard_cache import Cache


@dataclass(frozen=True)
class _Checkpoint:
    turns: int
    """Of the search. Each one's tallies are kept apart, so that they are written once."""
    ledgers: list[Ledger]
    """One for each metric, as is the next."""
    epochs_left: list[list[int]]
    """The first epoch with activity that the ledger has not been through, if there is one."""


@dataclass(frozen=True)
class Checkpoints:
    """One shard's, in the cache of one closing."""

    cache: Cache
    shard: int

    def keep(self, turn: int, users: Sequence[Population], tallies: list[Tally]) -> None:
        """Keep the users as a turn left them, and the tallies that became final in it. Turns count from 0."""
        self.cache.put(("tallies", self.shard, turn), tallies)
        epochs_left = [each.history.epochs[:1].tolist() for each in users]
        self.cache.put(("checkpoint", self.shard), _Checkpoint(turn + 1, [each.ledger for each in users], epochs_left))

    def resumed(self, users: Sequence[Population]) -> tuple[Population, ...]:
        """Return the users as the last turn left them, given them as they were loaded."""
        return _resumed(users, self.cache.get(("checkpoint", self.shard)))

    def resumed_with_tallies(self, users: Sequence[Population]) -> tuple[tuple[Population, ...], list[Tally]]:
        """Return the same, and the tallies of all the epochs that they have been through."""
        checkpoint = self.cache.get(("checkpoint", self.shard))
        turns = range(checkpoint.turns if checkpoint else 0)
        tallies = [tally for turn in turns for tally in self.cache.get(("tallies", self.shard, turn))]
        return _resumed(users, checkpoint), tallies


def _resumed(users: Sequence[Population], checkpoint: _Checkpoint | None) -> tuple[Population, ...]:
    if checkpoint is None:
        return tuple(users)
    resumed = []
    for population, ledger, left in zip(users, checkpoint.ledgers, checkpoint.epochs_left, strict=True):
        last = int(population.history.epochs[-1:].sum())
        resumed.append(replace(population, ledger=ledger).between(left[0] - 1 if left else last, last))
    return tuple(resumed)
