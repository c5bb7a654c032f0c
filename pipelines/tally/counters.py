"""Each count is one bounded Beam job over some offsets. The job sees only randomized reports."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.devices.collector.open_epochs import TurnCount
from ldpstream.devices.collector.phases import Count, refusals
from ldpstream.devices.collector.turns import Row, first_rows, messages_in, tallies_of, turn_refusals
from ldpstream.pipelines.launch import run_job
from ldpstream.pipelines.sources.kafka_topic import Topic
from ldpstream.pipelines.tally.offsets import Offsets, Range, Select, in_order, read_range, reports_in
from ldpstream.protocol.messages import Counts, Messages, Tally
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import AdaptiveBulletin, PhaseBulletin
from ldpstream.schemas.wire import REPORT, TURN_REPORT
from ldpstream.storage.closing import KeptMessages, write_messages
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import read_tallies, write_tallies
from ldpstream.storage.tables.store import ClosingFile, Store
from ldpstream.transforms.closing.combine import SumTallies
from ldpstream.transforms.job import Keyed

_Counted = tuple[list[Tally], KeptMessages]
_SHARED_FOLDER_DELAY = 1.0
"""Seconds for every collector to see that an epoch has left the bulletin."""


@dataclass(frozen=True)
class KafkaReportCounter:
    """A topic of reports."""

    topic: Topic
    store_for: Callable[[int], Store]
    options: PipelineOptions
    keep_reports: bool

    def count(self, notice: PhaseBulletin, state: State) -> Count:
        offsets = Offsets.after(state.cursors, self.topic)
        select = partial(_of_phase, state.plan, notice)
        tallies, written = self._run(offsets, state, select, partial(_count_phase, notice))
        # The panel's estimates lie among the votes, so those offsets are read again.
        return Count(Tally.sum(tallies).answers, written, {} if notice.phase == "vote" else offsets.ends)

    def count_turns(self, notice: AdaptiveBulletin, closing: int, state: State) -> TurnCount:
        if closing > state.closed:
            time.sleep(_SHARED_FOLDER_DELAY)
        offsets = Offsets.after(state.cursors, self.topic)
        select = partial(_of_open_epochs, state.plan, notice)
        return TurnCount(
            *self._run(offsets, state, select, partial(_count_turns, offsets.shards, closing)), offsets.ends
        )

    def _run(
        self, offsets: Offsets, state: State, select: Select, count: Callable[[list[Any]], _Counted]
    ) -> tuple[list[Tally], list[ClosingFile]]:
        if not offsets.ranges:
            return [], []
        store, topic, keep_reports = self.store_for(state.runs), self.topic, self.keep_reports

        def read(part: Range) -> Iterator[Any]:
            return read_range(part, topic, select, offsets.shards)

        def count_shard(number: int, pieces: Any) -> Iterator[Any]:
            tallies, sent = count(in_order(pieces))
            yield from tallies
            if keep_reports and sent:
                yield beam.pvalue.TaggedOutput("kept", write_messages(number, sent, store))

        def build(pipeline: beam.Pipeline) -> Any:
            counted = (
                pipeline
                | "Offsets" >> beam.Create(offsets.ranges)
                | "Read" >> beam.FlatMap(read).with_output_types(Keyed)
                | "By shard" >> beam.GroupByKey()
                | "Count" >> beam.FlatMapTuple(count_shard).with_outputs("kept", main="tallies")
            )
            summed = (
                counted.tallies
                | "Sum" >> beam.CombineGlobally(SumTallies())
                | "Write" >> beam.Map(write_tallies, store)
            )
            return [summed, counted.kept] | beam.Flatten()

        written = run_job(self.options, store, ClosingFile, build)
        return read_tallies(written, store), [file for file in written if file.kind == "reports"]


def _of_phase(plan: Plan, notice: PhaseBulletin, values: list[bytes]) -> Iterator[tuple[str, tuple[str, int]]]:
    reports = reports_in(values, REPORT)
    for report, refusal in zip(reports, refusals(plan, notice, reports), strict=True):
        if refusal is None and report["kind"] == notice.phase:
            yield report["user"], (report["user"], report["value"])


def _count_phase(notice: PhaseBulletin, sent: list[tuple[str, int]]) -> _Counted:
    first = dict(reversed(sent))
    users = sorted(first)
    values = np.array([first[user] for user in users], np.int64)
    reports = Messages(notice.epoch, "vote" if notice.phase == "vote" else "estimate", np.arange(len(users)), values)
    return [Tally(answers=Counts.of(reports))], [(pa.array(users), [reports])]


def _of_open_epochs(plan: Plan, notice: AdaptiveBulletin, values: list[bytes]) -> Iterator[tuple[str, Row]]:
    reports = reports_in(values, TURN_REPORT)
    for report, refusal in zip(reports, turn_refusals(plan, notice, reports), strict=True):
        if refusal is None:
            yield report["user"], Row.of(report, plan)


def _count_turns(shards: int, closing: int, sent: list[Row]) -> _Counted:
    rows = first_rows(sent)
    return list(tallies_of(rows, shards)), messages_in([row for row in rows if row.epoch <= closing])
