"""Kafka as a source of events. Offsets are kept in the output folder."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from ldpstream.pipelines.sources.base import MOST_MESSAGES, ReadResult
from ldpstream.pipelines.sources.kafka_topic import Topic
from ldpstream.readers.messages import Decoder
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor

_LONG_TRANSACTION_SECONDS = 10


@dataclass(frozen=True)
class KafkaSource:
    """Reads each partition from its cursor."""

    topic: Topic
    decoder: Decoder

    def partitions(self) -> list[str]:
        return list(self.topic.partitions())

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        number = int(partition.rpartition("/")[2])
        unread = self.topic.unread(number, cursor)
        values, offset = self.topic.read(number, unread.start, unread.end, MOST_MESSAGES)
        chunk = self.decoder.chunk(values, ingester.summarizer.study)
        sources = [ingester.take_chunk(partition, chunk)] if values else []
        # A busy producer always has a transaction open, so one counts against a partition only if it gave nothing.
        is_blocked = unread.is_in_transaction and not (values and cursor.position is not None)
        problem = unread.loss
        if is_blocked and not values and time.time() - cursor.heard_at > _LONG_TRANSACTION_SECONDS:
            problem = f"Partition {number} of {self.topic.name} has messages behind a transaction that is still open."
        caught_up = offset >= unread.end and not is_blocked
        return ReadResult(partition, offset, caught_up, sources, problem=problem, origin=unread.topic_id)

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """The offsets in the state are the acknowledgement."""

    def close(self) -> None:
        """Nothing is held."""
