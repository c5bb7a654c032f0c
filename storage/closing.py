"""The steps of closing epochs that read and write the private folder. They publish nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.center.bulletins import decisions_left
from ldpstream.protocol.messages import Bulletin, Reports, Tally
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.records import SchemaName, write_avro
from ldpstream.schemas.study import Study
from ldpstream.storage.keys import NoiseKey
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import tally_table
from ldpstream.storage.tables.shards import Shards, StoredShard, ledger_tables, shards_for
from ldpstream.storage.tables.store import Store, Stored, Written

_LONG_REPLAY, _FEW_USERS = 16, 10_000
_MOST_MERGED = 4
Sent: TypeAlias = list[tuple[pa.Array, list[Reports]]]
"""For each metric, its users' ids and their messages."""


@dataclass(frozen=True)
class Search:
    """How far the search for one metric's decisions has got."""

    decisions: tuple[Bulletin, ...] = ()
    """The changes of bulletin that are known: updates, and revisions of the schedule."""
    bulletins: dict[str, Any] | None = None
    """Where there is a schedule, what the center went by for the last decision."""
    is_decided: bool = False
    """Whether there are taken to be no more."""

    @property
    def standing(self) -> Bulletin:
        """The last decision."""
        return self.decisions[-1] if self.decisions else Bulletin(0)


@dataclass(frozen=True)
class Closing:
    """One attempt to close the epochs after `closed` through `until`, and how far it has got."""

    key: NoiseKey
    shards: int
    closed: int
    until: int
    searches: tuple[Search, ...]
    """One for each metric."""
    commits: int = 0
    """Which committed state it grew from."""
    step: int = 0
    """In an unbounded job, a number that rises with every turn of the loop."""

    @property
    def is_decided(self) -> bool:
        """Whether all decisions are taken to be known, so that shards answer. Until then they only vote."""
        return all(search.is_decided for search in self.searches)

    @property
    def decisions(self) -> list[tuple[Bulletin, ...]]:
        """Each metric's."""
        return [search.decisions for search in self.searches]

    @property
    def settled(self) -> int:
        """The last epoch through which every decision is known."""
        return min(self.until if search.is_decided else self.settled_in(search) for search in self.searches)

    def settled_in(self, search: Search) -> int:
        """Return the epoch of a search's last decision, or the last closed one."""
        return max(self.closed, search.standing.epoch)

    def as_decided(self) -> "Closing":
        """Return the closing with no more decisions to find."""
        return replace(self, searches=tuple(replace(search, is_decided=True) for search in self.searches))

    def decisions_left(self, plan: Plan) -> int:
        """Return how many more decisions might be found for any one metric."""
        return max(self.left_in(search, plan) for search in self.searches)

    def left_in(self, search: Search, plan: Plan) -> int:
        """Return the same for one."""
        epochs = self.until - self.settled_in(search)
        return 0 if search.is_decided else decisions_left(plan, search.standing.updates, epochs)


def shards_to_close(study: Study, state: State, until: int, keep_reports: bool) -> int:
    """Return a number of shards. Kept reports have a file for each, so then it must not depend on the values."""
    if not keep_reports:
        # A shard costs a fixed time for each count that it makes, which is most of a long replay of few users.
        counts = (until - state.closed) * len(study.statistics) * (1 + len(study.segments))
        is_narrow = study.is_adaptive and counts > max(_LONG_REPLAY, state.open_rows / _FEW_USERS)
        return shards_for(*_size_to_load(state), fewest=1 if is_narrow else 4)
    if study.users and not study.is_adaptive:
        return shards_for(study.users * (until - state.closed), study.users)
    return shards_for(sum(state.open_turnout.values()), state.ledger_rows)


def _size_to_load(state: State) -> tuple[float, int]:
    """Return about how many summaries and users the shards will hold.

    A user's summaries of one epoch become one as they are loaded, unless they are of different items. Until then they
    take memory too, so they are never counted as fewer than a part of those that are stored.
    """
    if any(plan.listing for plan in state.plan.per_metric):
        return state.open_rows, state.ledger_rows
    turnout = state.pending_turnout
    merged = max(sum(turnout.counts.values()), state.open_rows / _MOST_MERGED)
    return merged, max(turnout.users, state.ledger_rows)


def stored_shard(state: State, store: Store, until: int) -> StoredShard:
    """Return all users as one shard: the ledgers, and the summaries that have rows through `until`."""
    due = [(n, record) for n, record in enumerate(state.pending) if any(epoch <= until for epoch in record.open_epochs)]
    summaries = [stored for _, record in due for stored in record.summaries]
    straddling = [
        (n, stored) for n, record in due if record.turnout.after(until).sketches for stored in record.summaries
    ]
    return StoredShard(store, state.ledgers, summaries, straddling, state.plan, until)


def write_tallies(tallies: Sequence[Tally], store: Store) -> Written:
    """Store the epochs' tallies."""
    return Written("tallies", 0, store.write("tallies", [tally_table(sorted(tallies, key=lambda t: t.epoch))]))


def write_shard(stored: StoredShard, shards: Shards, sent: Sent) -> list[Written]:
    """Store a shard's ledger (first), any messages that are kept, and its share of the rows that stay open."""
    store, number = stored.store, stored.number
    written = [Written("ledger", number, store.write("ledger", ledger_tables(shards)))]
    if any(messages for _, messages in sent):
        written.append(write_reports(number, sent, store))
    for place, file in stored.straddling[number :: stored.shards]:
        tables = (table.filter(pc.field("epoch") > stored.until) for table in store.read(file))
        written.append(Written("rest", place, store.write("source", tables)))
    return written


def write_reports(number: int, sent: Sent, store: Store) -> Written:
    """Store a shard's randomized messages in the order of their ids, which hides the order of the input."""
    records = (
        {"user": user, "epoch": reports.epoch, "kind": reports.kind, "value": value}
        for ids, messages in sent
        for reports in messages
        for user, value in sorted(zip(ids.take(reports.users).to_pylist(), reports.values.tolist(), strict=True))
    )
    return Written("reports", number, stored_avro(store, "report", records))


def stored_avro(store: Store, schema: SchemaName, records: Iterator[dict[str, Any]]) -> Stored:
    """Store records that a commit will publish."""
    name = store.new_name(schema, "avro")
    with store.files.create(store.path(name)) as file:
        write_avro(file, schema, records, store.fingerprint)
    return Stored(name)
