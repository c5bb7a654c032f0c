"""The steps of closing epochs that read and write the private folder. They publish nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.center.center import Center, conclude
from ldpstream.protocol.messages import Reports, Tally
from ldpstream.schemas.records import oracle_records, to_estimate, write_avro
from ldpstream.schemas.study import Study
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import table_tallies, tally_table
from ldpstream.storage.tables.shards import StoredShard, shards_for
from ldpstream.storage.tables.store import Store, Stored, Written


def shards_to_close(study: Study, state: State, until: int, keep_reports: bool) -> int:
    """Return a number of shards. Kept reports have a file for each, so then it must not depend on the values."""
    if keep_reports:
        return shards_for(study.users * (until - state.closed), study.users)
    return shards_for(state.open_rows, state.ledger_rows)


def whole_shard(state: State, store: Store, until: int) -> StoredShard:
    """Return all users as one shard: the ledgers, and the summaries that have rows through `until`."""
    due = [source for source in state.pending if any(epoch <= until for epoch in source.open_epochs)]
    files = [*state.ledgers, *(stored for source in due for stored in source.summaries)]
    return StoredShard(store, files, state.plan, until, number=0, shards=1)


def straddling_files(state: State, until: int) -> list[tuple[int, Stored]]:
    """Return the summaries that have rows both through `until` and after it, each with its source's number."""
    return [
        (number, stored)
        for number, source in enumerate(state.pending)
        if any(epoch <= until for epoch in source.open_epochs) and source.turnout.after(until).sketches
        for stored in source.summaries
    ]


def write_tallies(tallies: Sequence[Tally], store: Store) -> Written:
    """Store the epochs' tallies."""
    return Written("tallies", 0, store.write("tallies", [tally_table(sorted(tallies, key=lambda t: t.epoch))]))


def write_ledger(shard: tuple[int, pa.Table], store: Store) -> Written:
    """Store a shard's ledger."""
    return Written("ledger", shard[0], store.write("ledger", [shard[1]]))


def write_rest(source: tuple[int, Stored], store: Store, until: int) -> Written:
    """Store what a file of summaries has after `until`."""
    tables = (table.filter(pc.field("epoch") > until) for table in store.read(source[1]))
    return Written("rest", source[0], store.write("source", tables))


def write_reports(shard: tuple[int, pa.Array, list[Reports]], store: Store) -> Written:
    """Store a shard's randomized messages."""
    number, ids, sent = shard
    records = (
        {"user": user, "epoch": reports.epoch, "kind": reports.kind, "value": value}
        for reports in sent
        for user, value in zip(ids.take(reports.users).to_pylist(), reports.values.tolist(), strict=True)
    )
    return Written("reports", number, _write_avro(store, "report", records))


def _write_avro(store: Store, schema: Literal["oracle", "report"], records: Iterator[dict[str, Any]]) -> Stored:
    name = store.new_name(schema, "avro")
    with store.files.create(store.path(name)) as file:
        write_avro(file, schema, records, store.fingerprint)
    return Stored(name)


class EpochCloser:
    """Turns written files into the next state. It keeps the center, so each epoch is estimated once."""

    def __init__(self, study: Study, store: Store) -> None:
        self._study = study
        self._store = store
        self._center: Center | None = None
        self._has_seen: list[Stored] = []

    def closed(self, state: State, written: Sequence[Written], updates: Sequence[int], until: int) -> State:
        """Return the state in which the epochs through `until` are closed."""

        def files(kind: str) -> dict[int, Stored]:
            return {file.number: file.stored for file in sorted(written, key=lambda f: f.number) if file.kind == kind}

        center, self._center = self._center, None
        if center is None or self._has_seen != state.tallies:
            center, self._has_seen = Center(state.plan, self._study.statistic.dictionary), []
        tally_files = [*state.tallies, files("tallies")[0]]
        tables = (table for stored in tally_files[len(self._has_seen) :] for table in self._store.read(stored))
        tallies = (tally for table in tables for tally in table_tallies(table))
        readings = [reading for reading in conclude(center, tallies, updates, until) if reading.epoch > state.closed]
        self._center, self._has_seen = center, tally_files

        span = f"epochs-{state.closed + 1:06}-{until:06}"
        deliveries = {stored.name: f"public/reports/{span}-part-{n:04}.avro" for n, stored in files("reports").items()}
        if state.plan.listing and any(reading.tally.estimates.total for reading in readings):
            oracles = _write_avro(self._store, "oracle", oracle_records(reading.tally for reading in readings))
            deliveries[oracles.name] = f"public/oracles/{span}.avro"
        turnout = state.open_turnout
        rest: dict[int, list[Stored]] = defaultdict(list)
        for file in written:
            rest[file.number] += [file.stored] * (file.kind == "rest")
        return replace(
            state,
            estimates=state.estimates + [to_estimate(self._study, reading) for reading in readings],
            past_turnout=state.past_turnout | {e: turnout.get(e, 0) for e in range(state.closed + 1, until + 1)},
            tallies=tally_files,
            ledgers=list(files("ledger").values()),
            pending=[
                replace(source, turnout=later, summaries=rest[number] or source.summaries)
                for number, source in enumerate(state.pending)
                if (later := source.turnout.after(until)).sketches
            ],
            cursors={name: replace(c, passed=c.passed.after(until)) for name, c in state.cursors.items()},
            deliveries=state.deliveries | deliveries,
        )
