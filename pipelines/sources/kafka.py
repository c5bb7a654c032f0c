"""Kafka as a source of events. Offsets are kept in the output folder."""

from collections.abc import Sequence
from dataclasses import dataclass

from ldpstream.pipelines.sources.base import MOST_MESSAGES, ReadResult
from ldpstream.pipelines.sources.kafka_topic import Topic
from ldpstream.readers.messages import Decoder
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.cursors import Cursor


@dataclass(frozen=True)
class KafkaSource:
    """Reads each partition from its cursor."""

    topic: Topic
    decoder: Decoder

    def partitions(self) -> list[str]:
        return list(self.topic.partitions())

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        number = int(partition.rpartition("/")[2])
        start, end = self.topic.unread(number, cursor.position)
        values, offset = self.topic.read(number, start, end, MOST_MESSAGES)
        chunk = self.decoder.chunk(values, ingester.summarizer.study)
        return ReadResult(partition, offset, offset >= end, [ingester.take_chunk(partition, chunk)] if values else [])

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """The offsets in the state are the acknowledgement."""
