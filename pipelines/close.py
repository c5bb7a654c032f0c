"""The jobs that close epochs: from stored summaries and ledgers to tallies and new ledgers."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import run_job
from ldpstream.protocol.center import Center, conclude
from ldpstream.protocol.messages import Reports, Tally
from ldpstream.schemas.records import oracle_records, to_estimate, write_avro
from ldpstream.schemas.study import Study
from ldpstream.storage.sources import Source
from ldpstream.storage.state import State
from ldpstream.storage.summaries import summary_schema
from ldpstream.storage.tables import Store, Stored, table_tallies, tally_table
from ldpstream.transforms.hints import Collection
from ldpstream.transforms.shards import ShardUsers
from ldpstream.transforms.stages import LEDGERS, REPORTS, AnswerEpochs, FindUpdates, Job, Schedule
from ldpstream.transforms.track import through

_STAGES_PER_JOB = 12


@dataclass(frozen=True)
class _Written:
    """A file that the closing job wrote, or (with no file) the updates that it found."""

    kind: Literal["ledger", "reports", "tallies", "rest", "updates"]
    number: int = 0
    stored: Stored | None = None
    updates: tuple[int, ...] = ()


@dataclass(frozen=True)
class Closing:
    """Closes the epochs after `state.closed` through `until`. It publishes nothing."""

    study: Study
    job: Job
    store: Store
    state: State
    until: int
    keep_reports: bool

    def run(self, options: PipelineOptions, progress: Callable[[str], None]) -> State:
        """Return the state in which those epochs are closed."""
        known = Schedule(self.state.updates)
        while self._stages(known) > _STAGES_PER_JOB:
            (known,) = run_job(options, self.store, Schedule, self._searcher(known))
            progress(f"Found {len(known.updates)} updates so far")
        written = run_job(options, self.store, _Written, lambda pipeline: self.build(pipeline, known))
        return self._state_after(sorted(written, key=lambda file: file.number))

    def build(self, pipeline: beam.Pipeline, known: Schedule) -> Any:
        """Add the job that finds the remaining updates and has the users answer."""
        store, schema = self.store, summary_schema(self.job.plan)
        shards = self._shards(pipeline)
        schedule = shards | FindUpdates(self.job, known, self._stages(known))
        answers = (shards, schedule) | AnswerEpochs(self.job, self.keep_reports)
        straddling = [
            (number, source.summaries)
            for number, source in enumerate(self.state.pending)
            if min(source.users) <= self.until < max(source.users)
        ]
        return (
            schedule | "Updates" >> beam.Map(lambda found: _Written("updates", updates=found.updates)),
            answers["tallies"] | beam.combiners.ToList() | "Write tallies" >> beam.Map(_write_tallies, store),
            answers[LEDGERS] | "Write ledgers" >> beam.Map(_write_ledger, store),
            answers[REPORTS] | "Write reports" >> beam.Map(_write_reports, store),
            pipeline | "Open" >> beam.Create(straddling) | "Keep" >> beam.Map(_write_rest, store, schema, self.until),
        ) | beam.Flatten()

    def _stages(self, known: Schedule) -> int:
        undecided = self.until - max([self.state.closed, *known.updates])
        return min(known.stages_left(self.job.plan), undecided)

    def _searcher(self, known: Schedule) -> Callable[[beam.Pipeline], Collection]:
        return lambda pipeline: self._shards(pipeline) | FindUpdates(self.job, known, _STAGES_PER_JOB)

    def _shards(self, pipeline: beam.Pipeline) -> Any:
        due = [source.summaries for source in self.state.pending if min(source.users) <= self.until]
        return (
            pipeline
            | "Stored" >> beam.Create([*self.state.ledgers, *due])
            | "Load" >> beam.FlatMap(_load, self.store, self.until)
            | ShardUsers(self.job.plan, self.job.shards)
        )

    def _state_after(self, written: Sequence[_Written]) -> State:
        state, until = self.state, self.until

        def files(kind: str) -> dict[int, Stored]:
            return {file.number: file.stored for file in written if file.kind == kind and file.stored}

        (updates,) = (file.updates for file in written if file.kind == "updates")
        tally_files = [*state.tallies, *files("tallies").values()]
        tallies = [t for stored in tally_files for table in self.store.read(stored) for t in table_tallies(table)]
        readings = list(conclude(Center(state.plan, self.study.statistic.dictionary), tallies, updates, until))[
            state.closed :
        ]
        span = f"epochs-{state.closed + 1:06}-{until:06}"
        deliveries = {stored.name: f"public/reports/{span}-part-{n:04}.avro" for n, stored in files("reports").items()}
        if state.plan.listing and (records := list(oracle_records(reading.tally for reading in readings))):
            name = _new_name("oracles", "avro")
            with self.store.files.create(self.store.path(name)) as file:
                write_avro(file, "oracle", records, self.store.fingerprint)
            deliveries[name] = f"public/oracles/{span}.avro"
        rest = files("rest")
        return replace(
            state,
            estimates=state.estimates + [to_estimate(self.study, reading) for reading in readings],
            tallies=tally_files,
            ledgers=list(files("ledger").values()),
            pending=[
                _after(source, until, rest.get(number, source.summaries))
                for number, source in enumerate(state.pending)
                if max(source.users) > until
            ],
            deliveries=state.deliveries | deliveries,
        )


def _after(source: Source, until: int, summaries: Stored | None) -> Source:
    users = {epoch: count for epoch, count in source.users.items() if epoch > until}
    return replace(source, users=users, summaries=summaries)


def _new_name(kind: str, suffix: str = "arrows") -> str:
    """A retried step must not write over a file that another attempt has already reported."""
    return f"{kind}-{secrets.token_hex(8)}.{suffix}"


def _load(stored: Stored, store: Store, until: int) -> Iterator[pa.Table]:
    for table in store.read(stored):
        yield through(table, until) if "epoch" in table.column_names else table


def _write_tallies(tallies: list[Tally], store: Store) -> _Written:
    table = tally_table(sorted(tallies, key=lambda tally: tally.epoch))
    return _Written("tallies", stored=store.write(_new_name("tallies"), table.schema, [table]))


def _write_ledger(shard: tuple[int, pa.Table], store: Store) -> _Written:
    number, table = shard
    return _Written("ledger", number, store.write(_new_name("ledger"), table.schema, [table]))


def _write_rest(source: tuple[int, Stored], store: Store, schema: pa.Schema, until: int) -> _Written:
    tables = (table.filter(pc.field("epoch") > until) for table in store.read(source[1]))
    return _Written("rest", source[0], store.write(_new_name("source"), schema, tables))


def _write_reports(shard: tuple[int, pa.Array, list[Reports]], store: Store) -> _Written:
    number, ids, sent = shard

    def records() -> Iterator[dict[str, Any]]:
        for reports in sent:
            for user, value in zip(ids.take(reports.users).to_pylist(), reports.values.tolist(), strict=True):
                yield {"user": user, "epoch": reports.epoch, "kind": reports.kind, "value": value}

    name = _new_name("reports", "avro")
    with store.files.create(store.path(name)) as file:
        write_avro(file, "report", records(), store.fingerprint)
    return _Written("reports", number, store.seal(name))
