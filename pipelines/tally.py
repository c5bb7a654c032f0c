"""`ldpstream tally`: counts the reports that collectors forward to Kafka, and writes the bulletin.

Each phase is one bounded Beam job over the offsets that its epoch added. The job sees only randomized reports.
"""

import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.devices.collector.phases import Count, Phases, refusals
from ldpstream.devices.collector.report_stores import GRACE
from ldpstream.pipelines.launch import run_job
from ldpstream.pipelines.sources.base import MOST_MESSAGES
from ldpstream.pipelines.sources.kafka_topic import Topic
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.messages import Counts, Reports, Tally
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.schemas.wire import REPORT, Notice
from ldpstream.storage.closing import write_reports, write_tallies
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.cursors import Cursor
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import table_tallies
from ldpstream.storage.tables.shards import shards_for
from ldpstream.storage.tables.store import Store, Written
from ldpstream.transforms.beam_files import durable_files
from ldpstream.transforms.center import SumTallies
from ldpstream.transforms.hints import Keyed

_PAUSE = 0.05
_Range = tuple[int, int, int]
_Piece = tuple[tuple[int, int], list[tuple[str, int]]]


@dataclass(frozen=True)
class KafkaReportCounter:
    """A topic of reports."""

    topic: Topic
    store_for: Callable[[int], Store]
    options: PipelineOptions
    keep_reports: bool

    def count(self, notice: Notice, state: State) -> Count:
        partitions = self.topic.partitions()
        unread = {name: self.topic.unread(n, state.cursors.get(name, Cursor())) for name, n in partitions.items()}
        cursors = {name: Cursor(each.end, origin=each.topic_id) for name, each in unread.items()}
        if notice.phase == "vote":
            cursors = {}  # the panel's estimates lie among the votes, so these offsets are read again
        ranges = [(partitions[name], each.start, each.end) for name, each in unread.items() if each.start < each.end]
        if not ranges:
            return Count(Counts(), cursors=cursors)
        store = self.store_for(state.runs)
        written = run_job(self.options, store, Written, lambda job: self._build(job, ranges, state.plan, notice, store))
        ((tally,),) = (table_tallies(next(store.read(f.stored))) for f in written if f.kind == "tallies")
        return Count(tally.estimates, [file for file in written if file.kind == "reports"], cursors)

    def _build(
        self, pipeline: beam.Pipeline, ranges: Sequence[_Range], plan: Plan, notice: Notice, store: Store
    ) -> Any:
        shards = shards_for(sum(end - start for _, start, end in ranges))
        firsts = (
            pipeline
            | "Offsets" >> beam.Create(ranges)
            | "Read" >> beam.FlatMap(_read, self.topic, plan, notice, shards).with_output_types(Keyed)
            | "By shard" >> beam.GroupByKey()
            | "One for each device" >> beam.Map(_firsts, notice)
        )
        tallies = (
            firsts
            | "Count" >> beam.Map(lambda shard: Tally(estimates=Counts.of(shard[2][0])))
            | "Sum" >> beam.CombineGlobally(SumTallies())
            | "Write" >> beam.Map(lambda tallies: write_tallies(tallies or [Tally()], store))
        )
        kept = (
            [firsts | "Keep" >> beam.MapTuple(lambda n, ids, sent: write_reports(n, [(ids, sent)], store))]
            if self.keep_reports
            else []
        )
        return [tallies, *kept] | beam.Flatten()


def _read(offsets: _Range, topic: Topic, plan: Plan, notice: Notice, shards: int) -> Iterator[tuple[int, _Piece]]:
    partition, offset, end = offsets
    while offset < end:
        place, (values, offset) = (partition, offset), topic.read(partition, offset, end, MOST_MESSAGES)
        if offset == place[1]:
            raise Unreachable(f"Partition {partition} of {topic.name} gives nothing at offset {offset}.")
        reports, by_shard = [], defaultdict(list)
        for value in values:
            with suppress(ValueError):
                reports.append(REPORT.validate_json(value))
        for report, refusal in zip(reports, refusals(plan, notice, reports), strict=True):
            if refusal is None and report["kind"] == notice.phase:
                by_shard[zlib.crc32(report["user"].encode()) % shards].append((report["user"], report["value"]))
        yield from ((shard, (place, sent)) for shard, sent in by_shard.items())


def _firsts(shard: tuple[int, Iterable[_Piece]], notice: Notice) -> tuple[int, pa.Array, list[Reports]]:
    first: dict[str, int] = {}
    for _, sent in sorted(shard[1]):
        for user, value in sent:
            first.setdefault(user, value)
    users = sorted(first)
    values = np.array([first[user] for user in users], np.int64)
    reports = Reports(notice.epoch, "vote" if notice.phase == "vote" else "estimate", np.arange(len(users)), values)
    return shard[0], pa.array(users), [reports]


def run_tally(
    study: Study,
    topic: Topic,
    out: str,
    phase: timedelta | None,
    keep_reports: bool,
    options: PipelineOptions,
    closed: Callable[[Sequence[Estimate]], None],
    troubled: Callable[[str], None],
    clock: Callable[[], float] = time.time,
) -> None:
    """Return when the study's last epoch is closed."""
    study.require_fit_for_devices()
    try:
        topic.partitions()
    except Unreachable as error:
        raise InputError(str(error)) from None
    folder = Folder(durable_files(out), out, study)
    with folder.opened(study.plan(), None, None) as state:
        phases = Phases(study, folder, state, KafkaReportCounter(topic, folder.store_for, options, keep_reports), phase)
        deadline: float | None = 0.0
        while deadline is not None:
            before, now = phases.state.closed, clock() - GRACE
            try:
                deadline = phases.advance(now).deadline if deadline <= now else deadline
            except Unreachable as error:
                troubled(str(error))
            closed(phases.state.estimates[before:])
            time.sleep(_PAUSE)
