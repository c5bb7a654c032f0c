"""Counts the reports on a topic. Each count is one bounded Beam job, which sees only randomized messages.

The job reads from the state's cursors to the topic's present end. It checks every report again, since anything may be
on a topic. It then groups them into shards by device, so that a report that two collectors forwarded counts once.
"""

import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.devices.collector.interface import Count, Exchange, ReportRules, accepted
from ldpstream.pipelines.launch import run_job
from ldpstream.pipelines.sources.base import MOST_MESSAGES
from ldpstream.pipelines.sources.kafka import Topic, Unread
from ldpstream.protocol.errors import Unreachable
from ldpstream.storage.closing import write_messages
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import read_tallies, write_tallies
from ldpstream.storage.tables.shards import shards_for
from ldpstream.storage.tables.store import ClosingFile, Store
from ldpstream.transforms.closing.combine import SumTallies
from ldpstream.transforms.job import Keyed


def unread_after(cursors: Mapping[str, Cursor], topic: Topic) -> dict[str, Unread]:
    """Return what each partition has after its cursor, by that cursor's name."""
    return {name: topic.unread(number, cursors.get(name, Cursor())) for name, number in topic.partitions().items()}


@dataclass(frozen=True)
class KafkaReportCounter:
    """The `ReportCounter` of a topic."""

    exchange: Exchange
    topic: Topic
    store_for: Callable[[int], Store]
    options: PipelineOptions
    keep_reports: bool

    def count(self, bulletin: Any, closing: int, state: State) -> Count:
        if closing > state.closed:
            time.sleep(self.exchange.tally_wait)
        unread = unread_after(state.cursors, self.topic)
        cursors = {name: Cursor(each.end, origin=each.topic_id) for name, each in unread.items()}
        if not (ranges := [each for each in unread.values() if each.start < each.end]):
            return Count([], [], cursors)
        rules, topic, keep_reports = self.exchange.rules, self.topic, self.keep_reports
        store, shards = self.store_for(state.runs), shards_for(sum(each.end - each.start for each in ranges))

        def count_shard(number: int, pieces: Any) -> Iterator[Any]:
            # A device's reports are all in one partition, so this puts them in the order in which they came.
            rows = rules.first_rows([row for _, own in sorted(pieces, key=itemgetter(0)) for row in own])
            yield from rules.tallies(rows, shards)
            if keep_reports and (kept := rules.messages(bulletin, (row for row in rows if row.epoch <= closing))):
                yield beam.pvalue.TaggedOutput("kept", write_messages(number, kept, store))

        def build(pipeline: beam.Pipeline) -> Any:
            counted = (
                pipeline
                | "Offsets" >> beam.Create(ranges)
                | "Read"
                >> beam.FlatMap(lambda part: _read(part, topic, rules, bulletin, shards)).with_output_types(Keyed)
                | "By shard" >> beam.GroupByKey()
                | "Count" >> beam.FlatMapTuple(count_shard).with_outputs("kept", main="tallies")
            )
            summed = counted.tallies | "Sum" >> beam.CombineGlobally(SumTallies())
            return [summed | "Write" >> beam.Map(write_tallies, store), counted.kept] | beam.Flatten()

        written = run_job(self.options, store, ClosingFile, build)
        return Count(read_tallies(written, store), [file for file in written if file.kind == "reports"], cursors)


def _read(unread: Unread, topic: Topic, rules: ReportRules, bulletin: Any, shards: int) -> Iterator[Any]:
    """Yield the rows of the reports that a bulletin allows, keyed by shard. Other messages are skipped.

    They come in pieces, each of which begins with the partition and the offset that it was read from.
    """
    partition, offset = unread.partition, unread.start
    while offset < unread.end:
        start, values = offset, []
        for batch, after in topic.batches(partition, start, unread.end, MOST_MESSAGES):
            values += batch.to_pylist()
            offset = after
        if offset == start:
            raise Unreachable(f"Partition {partition} of {topic.name} gives nothing at offset {offset}.")
        reports, by_shard = [], defaultdict(list)
        for value in values:
            with suppress(ValueError):
                reports.append(rules.one.validate_json(value))
        for row in map(rules.row, accepted(reports, rules.refusals(bulletin, reports))):
            by_shard[zlib.crc32(row.user.encode()) % shards].append(row)
        yield from ((shard, ((partition, start), rows)) for shard, rows in by_shard.items())
