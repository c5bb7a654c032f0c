"""Kafka as a source of events. Offsets are kept in the output folder."""

from collections.abc import Sequence
from dataclasses import dataclass

from ldpstream.pipelines.feed import MOST_MESSAGES, Haul
from ldpstream.storage.intake import Intake
from ldpstream.storage.kafka import Topic
from ldpstream.storage.messages import Decoder
from ldpstream.storage.watermarks import Cursor


@dataclass(frozen=True)
class KafkaFeed:
    """Reads each partition from its cursor."""

    topic: Topic
    decoder: Decoder

    def partitions(self) -> list[str]:
        return list(self.topic.partitions())

    def read(self, partition: str, cursor: Cursor, intake: Intake) -> Haul:
        number = int(partition.rpartition("/")[2])
        start, end = self.topic.unread(number, cursor.position)
        values, offset = self.topic.read(number, start, end, MOST_MESSAGES)
        chunk = self.decoder.chunk(values, intake.summarizer.study)
        return Haul(partition, offset, offset >= end, [intake.take_chunk(partition, chunk)] if values else [])

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """The offsets in the state are the acknowledgement."""
