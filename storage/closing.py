"""The steps of closing epochs that read and write the private folder. They publish nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.center.bulletins import decisions_left
from ldpstream.protocol.center.center import Center, conclude
from ldpstream.protocol.messages import Bulletin, Reports, Tally
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.records import SchemaName, oracle_records, to_estimate, write_avro
from ldpstream.schemas.study import Study
from ldpstream.storage.keys import NoiseKey
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import ledger_table, table_tallies, tally_table
from ldpstream.storage.tables.shards import Shard, StoredShard, shards_for
from ldpstream.storage.tables.snapshots import snapshot_table, table_snapshot
from ldpstream.storage.tables.store import Store, Stored, Written

_RECENT_EPOCHS = 64


@dataclass(frozen=True)
class Closing:
    """One attempt to close the epochs after `closed` through `until`, and how far it has got."""

    key: NoiseKey
    shards: int
    closed: int
    until: int
    decisions: tuple[Bulletin, ...] = ()
    """The changes of bulletin that are known: updates, and revisions of the schedule."""
    is_decided: bool = False
    """Whether there are taken to be no more, so that shards answer. Until then they only vote."""
    commits: int = 0
    """Which committed state it grew from."""
    step: int = 0
    """In an unbounded job, a number that rises with every turn of the loop."""
    bulletins: dict[str, Any] | None = None
    """Where there is a schedule, what the center went by for the last decision."""

    @property
    def settled(self) -> int:
        """The last epoch through which every decision is known."""
        return max([self.closed, *(decision.epoch for decision in self.decisions)])

    @property
    def standing(self) -> Bulletin:
        """The last decision."""
        return self.decisions[-1] if self.decisions else Bulletin(self.closed)

    def as_decided(self) -> "Closing":
        """Return the closing with no more decisions to find."""
        return replace(self, is_decided=True)

    def decisions_left(self, plan: Plan) -> int:
        """Return how many more decisions might be found."""
        return 0 if self.is_decided else decisions_left(plan, self.standing.updates, self.until - self.settled)


def shards_to_close(study: Study, state: State, until: int, keep_reports: bool) -> int:
    """Return a number of shards. Kept reports have a file for each, so then it must not depend on the values."""
    if not keep_reports:
        return shards_for(state.open_rows, state.ledger_rows)
    if study.users and not study.is_adaptive:
        return shards_for(study.users * (until - state.closed), study.users)
    return shards_for(sum(state.open_turnout.values()), state.ledger_rows)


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


def write_shard(stored: StoredShard, shard: Shard, sent: list[Reports]) -> list[Written]:
    """Store a shard's ledger (first), any messages that are kept, and its share of the rows that stay open."""
    store, number = stored.store, stored.number
    written = [Written("ledger", number, store.write("ledger", [ledger_table(shard.ids, shard.population.ledger)]))]
    if sent:
        written.append(write_reports((number, shard.ids, sent), store))
    for place, file in stored.straddling[number :: stored.shards]:
        tables = (table.filter(pc.field("epoch") > stored.until) for table in store.read(file))
        written.append(Written("rest", place, store.write("source", tables)))
    return written


def write_reports(shard: tuple[int, pa.Array, list[Reports]], store: Store) -> Written:
    """Store a shard's randomized messages."""
    number, ids, sent = shard
    records = (
        {"user": user, "epoch": reports.epoch, "kind": reports.kind, "value": value}
        for reports in sent
        for user, value in zip(ids.take(reports.users).to_pylist(), reports.values.tolist(), strict=True)
    )
    return Written("reports", number, _write_avro(store, "report", records))


def _write_avro(store: Store, schema: SchemaName, records: Iterator[dict[str, Any]]) -> Stored:
    name = store.new_name(schema, "avro")
    with store.files.create(store.path(name)) as file:
        write_avro(file, schema, records, store.fingerprint)
    return Stored(name)


class EpochCloser:
    """Turns written files into the next state. It keeps the center, so each epoch is estimated once."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._center: Center | None = None
        self._stands_at: tuple[list[Stored], Stored | None] = [], None
        """The tallies and the snapshot of the state that the center is in."""

    def closed(
        self, state: State, store: Store, written: Sequence[Written], decisions: Sequence[Bulletin], until: int
    ) -> State:
        """Return the state in which the epochs through `until` are closed."""

        def files(kind: str) -> dict[int, Stored]:
            return {file.number: file.stored for file in sorted(written, key=lambda f: f.number) if file.kind == kind}

        center, earlier = self._center_for(state, store)
        tables = (table for stored in [*earlier, files("tallies")[0]] for table in store.read(stored))
        tallies = (tally for table in tables for tally in table_tallies(table))
        readings = [reading for reading in conclude(center, tallies, decisions, until) if reading.epoch > state.closed]

        span = f"epochs-{state.closed + 1:06}-{until:06}"
        deliveries = {stored.name: f"public/reports/{span}-part-{n:04}.avro" for n, stored in files("reports").items()}
        if state.plan.listing and any(reading.tally.estimates.total for reading in readings):
            schema: SchemaName = "weighted_oracle" if self._study.is_adaptive else "oracle"
            oracles = _write_avro(store, schema, oracle_records(reading.tally for reading in readings))
            deliveries[oracles.name] = f"public/oracles/{span}.avro"
        turnout = state.open_turnout
        rest: dict[int, list[Stored]] = defaultdict(list)
        for file in written:
            rest[file.number] += [file.stored] * (file.kind == "rest")
        state = replace(
            state,
            estimates=state.estimates + [to_estimate(self._study, reading) for reading in readings],
            past_turnout=state.past_turnout | {e: turnout.get(e, 0) for e in range(state.closed + 1, until + 1)},
            gaps=state.gaps.after(until),
            tallies=[*state.tallies, files("tallies")[0]],
            ledgers=list(files("ledger").values()),
            pending=[
                replace(
                    source, turnout=later, events=source.events.after(until), summaries=rest[number] or source.summaries
                )
                for number, source in enumerate(state.pending)
                if (later := source.turnout.after(until)).sketches
            ],
            cursors={name: replace(c, passed=c.passed.after(until)) for name, c in state.cursors.items()},
            deliveries=state.deliveries | deliveries,
        )
        if snapshot := center.snapshot():
            state = _bounded(state, center.memory(), store.write("center", [snapshot_table(snapshot)]), store)
        self._center, self._stands_at = center, (state.tallies, state.center)
        return state

    def _center_for(self, state: State, store: Store) -> tuple[Center, list[Stored]]:
        """Return a center, and the tallies that it must close again to be as it was in a state."""
        center, self._center = self._center, None
        if center and self._stands_at == (state.tallies, state.center):
            return center, []
        center = Center(state.plan, self._study.statistic.dictionary)
        if state.bulletins and state.center:
            center.restore(state.bulletins, table_snapshot(*store.read(state.center)))
        return center, state.tallies


def _bounded(state: State, bulletins: dict[str, Any], center: Stored, store: Store) -> State:
    """Return the state without what would grow with the study's age."""
    archive, estimates = state.archive.absorbing(state.estimates, store)
    recent = {epoch: users for epoch, users in state.past_turnout.items() if epoch > state.closed - _RECENT_EPOCHS}
    return replace(
        state, tallies=[], bulletins=bulletins, center=center, archive=archive, estimates=estimates, past_turnout=recent
    )
