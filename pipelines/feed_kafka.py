"""Kafka, through librdkafka. Offsets are kept in the output folder, not in a consumer group."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition

from ldpstream.pipelines.feed import MOST_MESSAGES, Haul, Unreachable
from ldpstream.protocol.errors import InputError
from ldpstream.storage.messages import Decoder
from ldpstream.storage.sources import Intake
from ldpstream.storage.watermarks import Cursor
from ldpstream.transforms.beam_files import read_text

_TIMEOUT = 10.0


@dataclass
class KafkaTopic:
    """A topic, as a feed or as an outlet. Clients are made where they are first used."""

    servers: str
    topic: str
    settings: dict[str, str]
    settings_file: str | None
    """More settings, read by each worker so that passwords stay out of the job graph."""
    decoder: Decoder

    def __reduce__(self) -> tuple[Any, ...]:
        return KafkaTopic, (self.servers, self.topic, self.settings, self.settings_file, self.decoder)

    def partitions(self) -> list[str]:
        with self._reaching():
            topic = self._consumer.list_topics(self.topic, timeout=_TIMEOUT).topics[self.topic]
            if topic.error:
                raise KafkaException(topic.error)
        return [f"kafka:{self.topic}/{number}" for number in sorted(topic.partitions)]

    def read(self, partition: str, cursor: Cursor, intake: Intake) -> Haul:
        number = int(partition.rpartition("/")[2])
        with self._reaching():
            low, high = self._consumer.get_watermark_offsets(TopicPartition(self.topic, number), timeout=_TIMEOUT)
            offset = low if cursor.position is None else cursor.position
            if not low <= offset <= high:
                if "auto.offset.reset" not in self._settings:
                    raise InputError(
                        f"Partition {number} of {self.topic} has offsets {low} to {high}, and this study stopped at "
                        f"{offset}, so events are gone. To go on from {low}, add ?auto.offset.reset=earliest."
                    )
                offset = low
            values, offset = self._consume(number, offset, high)
        chunk = self.decoder.chunk(values, intake.summarizer.columns)
        return Haul(partition, offset, offset >= high, [intake.take_chunk(partition, chunk)] if values else [])

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """The offsets in the state are the acknowledgement."""

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        failures: list[KafkaError] = []
        with self._reaching():
            for key, value in records:
                self._producer.produce(self.topic, value, key, on_delivery=lambda e, _: failures.extend([e] * bool(e)))
            self._producer.flush()
            if failures:
                raise KafkaException(failures[0])

    def _consume(self, number: int, offset: int, end: int) -> tuple[list[bytes], int]:
        values: list[bytes] = []
        if offset >= end:
            return values, offset
        self._consumer.assign([TopicPartition(self.topic, number, offset or OFFSET_BEGINNING)])
        deadline = time.monotonic() + _TIMEOUT
        try:
            while offset < end and len(values) < MOST_MESSAGES and time.monotonic() < deadline:
                for message in self._consumer.consume(min(10_000, end - offset), 0.1):
                    if (error := message.error()) is None:
                        values.append(message.value() or b"")
                        offset = message.offset() + 1
                    elif error.code() == KafkaError._PARTITION_EOF:  # past any markers of transactions
                        offset = max(offset, message.offset())
                    else:
                        raise KafkaException(error)
        finally:
            self._consumer.unassign()
        return values, offset

    @cached_property
    def _settings(self) -> dict[str, Any]:
        lines = read_text(self.settings_file, "Kafka settings file").splitlines() if self.settings_file else []
        pairs = (line.partition("=") for line in map(str.strip, lines) if line and not line.startswith(("#", "!")))
        given = {key.strip(): value.strip() for key, _, value in pairs} | self.settings
        return {"bootstrap.servers": self.servers, "logger": logging.getLogger(__name__), **given}

    @cached_property
    def _consumer(self) -> Any:
        ours = {"enable.auto.commit": False, "enable.partition.eof": True, "auto.offset.reset": "error"}
        return self._client(Consumer, {"group.id": "ldpstream", "fetch.wait.max.ms": 50} | self._settings | ours)

    @cached_property
    def _producer(self) -> Any:
        return self._client(Producer, {"message.timeout.ms": int(_TIMEOUT * 1000)} | self._settings)

    def _client(self, kind: Any, settings: dict[str, Any]) -> Any:
        self._complaints: list[str] = []
        try:
            return kind(settings | {"error_cb": lambda error: self._complaints.append(error.str())})
        except KafkaException as error:
            raise InputError(f"Kafka refused a setting: {error.args[0].str()}. Use librdkafka's names.") from None

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            if "_consumer" in vars(self):
                self._consumer.poll(0)  # delivers the cause, such as a failed handshake
            causes, self._complaints[:] = [error.args[0].str(), *self._complaints[:1]], []
            raise Unreachable(f"Cannot use {self.topic} at {self.servers}: {'; '.join(causes)}.") from None
