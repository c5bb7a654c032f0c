"""A Kafka topic, through librdkafka."""

import logging
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import parse_qsl

from ldpstream.protocol.errors import InputError, Unreachable, needing_extra
from ldpstream.storage.files import Files, read_text

with needing_extra("kafka", "Kafka"):
    from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition

_TIMEOUT = 10.0


@dataclass
class Topic:
    """Clients are made where they are first used. No consumer group is joined."""

    servers: str
    name: str
    settings: dict[str, str]
    files: Files
    settings_file: str | None
    """More settings, read by each worker so that passwords stay out of the job graph."""

    @classmethod
    def at(cls, uri: str, files: Files, settings_file: str | None) -> "Topic":
        """Return the topic that a URI names."""
        found = re.fullmatch(r"kafka://([^/?]+)/([\w.-]+)(?:\?(.*))?", uri)
        if not found:
            raise InputError("A Kafka URI should look like kafka://HOST:PORT/TOPIC[?SETTING=VALUE&...].")
        return cls(found[1], found[2], dict(parse_qsl(found[3] or "")), files, settings_file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Topic, (self.servers, self.name, self.settings, self.files, self.settings_file)

    def partitions(self) -> dict[str, int]:
        """Return the partitions, by the names that their cursors are kept under."""
        with self._reaching():
            topic = self._consumer.list_topics(self.name, timeout=_TIMEOUT).topics[self.name]
            if topic.error:
                raise KafkaException(topic.error)
        return {f"kafka:{self.name}/{number}": number for number in sorted(topic.partitions)}

    def unread(self, partition: int, offset: int | None) -> tuple[int, int]:
        """Return the offsets from `offset`, or else from the first, up to the present end."""
        with self._reaching():
            low, high = self._consumer.get_watermark_offsets(TopicPartition(self.name, partition), timeout=_TIMEOUT)
        if offset is not None and low <= offset <= high:
            return offset, high
        if offset is None or "auto.offset.reset" in self._settings:
            return low, high
        raise InputError(
            f"Partition {partition} of {self.name} has offsets {low} to {high}, and this study stopped at "
            f"{offset}, so messages are gone. To go on from {low}, add ?auto.offset.reset=earliest to the URI."
        )

    def read(self, partition: int, offset: int, end: int, most: int) -> tuple[list[bytes], int]:
        """Return up to about `most` values from `offset` toward `end`, and the offset after them."""
        values: list[bytes] = []
        if offset >= end:
            return values, offset
        deadline = time.monotonic() + _TIMEOUT
        with self._reaching():
            self._consumer.assign([TopicPartition(self.name, partition, offset or OFFSET_BEGINNING)])
            while offset < end and len(values) < most and time.monotonic() < deadline:
                for message in self._consumer.consume(min(10_000, end - offset), 0.1):
                    error = message.error()
                    if error and error.code() != KafkaError._PARTITION_EOF:
                        raise KafkaException(error)
                    if not error and message.offset() < end:
                        values.append(message.value() or b"")
                    # The end of a partition may lie past markers of transactions, which are not delivered.
                    offset = min(end, max(offset, message.offset() + (not error)))
            self._consumer.unassign()
        return values, offset

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once all in-sync replicas have these keyed values."""
        failures: list[KafkaError] = []
        with self._reaching():
            for key, value in records:
                self._producer.produce(self.name, value, key, on_delivery=lambda e, _: failures.extend([e] * bool(e)))
            self._producer.flush()
            if failures:
                raise KafkaException(failures[0])

    @cached_property
    def _settings(self) -> dict[str, Any]:
        text = read_text(self.files, self.settings_file, "Kafka settings file") if self.settings_file else ""
        lines = (line.strip() for line in text.splitlines())
        pairs = (line.partition("=") for line in lines if line and not line.startswith(("#", "!")))
        given = {key.strip(): value.strip() for key, _, value in pairs} | self.settings
        return {"bootstrap.servers": self.servers, "logger": logging.getLogger(__name__), **given}

    @cached_property
    def _complaints(self) -> list[str]:
        return []

    @cached_property
    def _consumer(self) -> Any:
        ours = {"enable.auto.commit": False, "enable.partition.eof": True, "auto.offset.reset": "error"}
        return self._client(Consumer, {"group.id": "ldpstream", "fetch.wait.max.ms": 50} | self._settings | ours)

    @cached_property
    def _producer(self) -> Any:
        usual = {"message.timeout.ms": int(_TIMEOUT * 1000), "queue.buffering.max.messages": 0}
        return self._client(Producer, usual | self._settings | {"acks": "all"})

    def _client(self, kind: Any, settings: dict[str, Any]) -> Any:
        complaints = self._complaints
        try:
            return kind(settings | {"error_cb": lambda error: complaints.append(error.str())})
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
            raise Unreachable(f"Cannot use {self.name} at {self.servers}: {'; '.join(causes)}.") from None
