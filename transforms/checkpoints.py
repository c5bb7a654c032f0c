"""Where the search for decisions has left a shard's users, so that neither its next turn nor the answer starts over.

Loading a shard adds up its rows and hashes its ids, and users' messages are final through the last decision that is
known. A checkpoint is only a shortcut: without one, the same draws on the same data give the same messages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.noise import Digests
from ldpstream.protocol.user.activity import History
from ldpstream.protocol.user.population import Population
from ldpstream.protocol.user.users import Ledger
from ldpstream.storage.tables.shards import Shard, Shards
from ldpstream.transforms.shard_cache import Cache


@dataclass(frozen=True)
class _Loaded:
    """What no turn changes about one metric's users."""

    ids: pa.Array
    digests: Digests
    history: History
    segment_names: dict[int, str]

    @classmethod
    def of(cls, shard: Shard) -> "_Loaded":
        return cls(shard.ids, shard.population.digests, shard.population.history, shard.segment_names)

    def resumed(self, ledger: Ledger, next_epoch: int | None) -> Shard:
        last = int(self.history.epochs[-1:].sum())
        left = self.history.between(next_epoch - 1 if next_epoch else last, last)
        return Shard(self.ids, Population(self.digests, ledger, left), self.segment_names)


@dataclass(frozen=True)
class _Checkpoint:
    ledgers: list[Ledger]
    """One for each metric, as is the next."""
    next_epochs: list[int | None]
    """The first epoch with activity that the ledger has not been through, if there is one."""


@dataclass(frozen=True)
class Checkpoints:
    """One shard's, in the cache of one closing."""

    cache: Cache
    shard: int

    def start(self, users: Shards) -> None:
        """Keep the users as they were loaded."""
        self.cache.put(("loaded", self.shard), [_Loaded.of(shard) for shard in users])
        self._keep_ledgers(0, [shard.population for shard in users])

    def keep(self, turn: int, users: Sequence[Population], tallies: list[Tally]) -> None:
        """Keep the users as a turn left them, and the tallies that became final in it. Turns count from 0."""
        # Each turn's tallies are kept apart, so that they are written once.
        self.cache.put(("tallies", self.shard, turn), tallies)
        self._keep_ledgers(turn + 1, users)

    def users(self) -> Shards | None:
        """Return the users as the last turn left them, if there has been a start."""
        if (checkpoint := self.cache.get(("checkpoint", self.shard))) is None:
            return None
        parts = zip(self.cache.get(("loaded", self.shard)), checkpoint.ledgers, checkpoint.next_epochs, strict=True)
        return tuple(loaded.resumed(ledger, next_epoch) for loaded, ledger, next_epoch in parts)

    def tallies(self) -> list[Tally]:
        """Return the tallies of all the epochs that those users have been through."""
        turns = self.cache.get(("turns", self.shard)) or 0
        return [tally for turn in range(turns) for tally in self.cache.get(("tallies", self.shard, turn)) or ()]

    def _keep_ledgers(self, turns: int, users: Sequence[Population]) -> None:
        next_epochs = [int(each.history.epochs[0]) if len(each.history.epochs) else None for each in users]
        self.cache.put(("checkpoint", self.shard), _Checkpoint([each.ledger for each in users], next_epochs))
        self.cache.put(("turns", self.shard), turns)  # apart, so that `tallies` need not read the ledgers back
