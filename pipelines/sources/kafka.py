"""Kafka, through librdkafka: a topic to read and to write, and that topic as a source of events.

Offsets are kept in the output folder, and are committed together with the rows that they gave.

Closing an epoch cannot be undone, so silence is never taken for the end of the data. A partition is *caught up* only
when it has been read to the end offset that the broker gave, and nothing is known to wait beyond that. To a consumer
of committed messages, a partition ends where its first open transaction begins. So a second consumer, which sees
uncommitted ones too, is asked whether more has been written. Messages that are gone before they were read, as when
retention has deleted them or the topic has been made anew, stop the stream until its operator accepts the loss.
"""

import logging
import re
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias
from urllib.parse import parse_qsl

import pyarrow as pa

from ldpstream.pipelines.sources.base import ReadResult, Source
from ldpstream.pipelines.sources.kafka_settings import OF_THE_REGISTRY, read_settings
from ldpstream.protocol.errors import OPERATOR_LOG, InputError, Unreachable, needing_extra
from ldpstream.readers.messages import Decoder
from ldpstream.storage.files import Files
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor

with needing_extra("kafka", "Kafka"):
    import confluent_kafka as kafka
    from confluent_kafka.admin import AdminClient

_TIMEOUT = 10.0
_MOST_BYTES, _MOST_SMALL_MESSAGES = 128 << 20, 2_000_000
"""In one read. Each user costs some work in every read that has it, so larger ones are faster."""
_ACCEPT = "accept_loss_until"
_SERVERS = ("bootstrap.servers", "metadata.broker.list")
_CONFLICTING_SETTINGS = ("auto.commit.enable", "request.required.acks", "transactional.id")
"""A file that other clients share may have these. They would undo what is set here, so they are left out."""
_LONG_TRANSACTION_SECONDS = 10
"""The operator is told of a transaction that has held a partition up for this long."""

Batch: TypeAlias = tuple[pa.LargeBinaryArray, int]
"""The values of some messages of one partition, and the offset after them."""


@dataclass(frozen=True)
class Unread:
    """The offsets of a partition that can be read now."""

    partition: int
    start: int
    end: int
    topic_id: str
    is_in_transaction: bool
    """Whether more lies beyond the end, in or behind an open transaction."""
    loss: str | None = None
    """What was passed over to get to the start."""


@dataclass
class Topic:
    """One topic. Its clients are made where they are first used, and are not pickled. No consumer group is joined."""

    servers: str
    name: str
    settings: dict[str, str]
    files: Files
    settings_file: str | None
    """More settings, read by each worker so that passwords stay out of the job graph."""
    is_copy: bool = False
    """Whether this was sent to a worker. Only the original warns of settings, or each of a command's jobs would."""
    _complaints: list[str] = field(default_factory=list, init=False)
    """What librdkafka has said in the background, which is often the cause of a later failure."""
    _assigned: threading.Lock = field(default_factory=threading.Lock, init=False)
    """Is held while the consumer is assigned to a partition."""

    @classmethod
    def at(cls, uri: str, files: Files, settings_file: str | None) -> "Topic":
        """Return the topic that a URI names."""
        found = re.fullmatch(r"kafka://([^/?]+)/([\w.-]+)(?:\?(.*))?", uri)
        if not found:
            raise InputError("A Kafka URI should look like kafka://HOST:PORT/TOPIC[?SETTING=VALUE&...].")
        settings = dict(parse_qsl(found[3] or ""))
        if not settings.get(_ACCEPT, "0").isdecimal():
            raise InputError(f"{_ACCEPT} should be a Unix time in seconds, not {settings[_ACCEPT]}.")
        return cls(found[1], found[2], settings, files, settings_file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Topic, (self.servers, self.name, self.settings, self.files, self.settings_file, True)

    def partitions(self) -> dict[str, int]:
        """Return the partitions, by the names that their cursors are kept under."""
        with self._reaching():
            topic = self._consumer.list_topics(self.name, timeout=_TIMEOUT).topics[self.name]
            if topic.error:
                raise kafka.KafkaException(topic.error)
        return {f"kafka:{self.name}/{number}": number for number in sorted(topic.partitions)}

    def unread(self, partition: int, cursor: Cursor) -> Unread:
        """Return what follows a cursor, or else all that there is. If messages are gone, that must be accepted."""
        place, offset = kafka.TopicPartition(self.name, partition), cursor.position
        with self._reaching():
            _, written = self._uncommitted.get_watermark_offsets(place, timeout=_TIMEOUT)
            low, high = self._consumer.get_watermark_offsets(place, timeout=_TIMEOUT)
            topic_id = self._topic_id(is_needed=bool(cursor.origin))
        if offset is not None and cursor.origin not in ("", topic_id):
            loss = f"The topic {self.name} has been made anew, so whatever was unread in the old one is gone."
        elif offset is not None and not low <= offset <= high:
            loss = (
                f"Partition {partition} of {self.name} has offsets {low} to {high}, and this study stopped at "
                f"{offset}, so messages are gone."
            )
        else:
            return Unread(partition, low if offset is None else offset, high, topic_id, written > high)
        # A settings file is often shared with other consumers, so only the URI can say this.
        if self.settings.get("auto.offset.reset") == "earliest" or time.time() < int(self.settings.get(_ACCEPT, 0)):
            loss += f" As the URI allows, it is read from {low}."
            return Unread(partition, low, high, topic_id, written > high, loss)
        hour_after_next = (int(time.time()) // 3600 + 2) * 3600
        raise InputError(
            f"{loss} To go on from the first message that is left, add ?{_ACCEPT}={hour_after_next} to the URI. "
            "That is a Unix time, after which a loss stops the stream again."
        )

    def _topic_id(self, *, is_needed: bool) -> str:
        """Return the id that tells a topic from an earlier one of its name, or "" where it cannot be had.

        librdkafka asks the controller for it, and some services that speak Kafka's protocol name none.
        """
        cluster = self._admin.list_topics(self.name, timeout=_TIMEOUT)
        if cluster.controller_id not in cluster.brokers and not is_needed:
            return ""
        (described,) = self._admin.describe_topics(
            kafka.TopicCollection([self.name]), request_timeout=_TIMEOUT
        ).values()
        return str(described.result().topic_id)

    def batches(self, partition: int, offset: int, end: int, most: int) -> Generator[Batch, None, None]:
        """Yield up to about `most` values from `offset` toward `end`, in batches.

        No other partition can be read until this is exhausted or closed.
        """
        if offset >= end:
            return
        with self._assigned, self._reaching():
            count, size, deadline = 0, 0, time.monotonic() + _TIMEOUT
            self._consumer.assign([kafka.TopicPartition(self.name, partition, offset or kafka.OFFSET_BEGINNING)])
            while offset < end and count < most and size < _MOST_BYTES and time.monotonic() < deadline:
                values, offset = _values_before(end, self._consumer.consume(min(10_000, end - offset), 0.1), offset)
                batch = pa.array(values, pa.large_binary()).fill_null(b"")  # a tombstone has no value
                count, size = count + len(batch), size + batch.nbytes
                yield batch, offset
            self._consumer.unassign()

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once all in-sync replicas have these keyed values."""
        outcomes: list[kafka.KafkaError | None] = []
        with self._reaching():
            for key, value in records:
                self._producer.produce(self.name, value, key, on_delivery=lambda error, _: outcomes.append(error))
            self._producer.flush()
            if failure := next(filter(None, outcomes), None):
                raise kafka.KafkaException(failure)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        in_file = read_settings(self.files, self.settings_file)
        given = {key: value for key, value in in_file.items() if not key.startswith(OF_THE_REGISTRY)} | self.settings
        used = {"isolation.level": "read_committed"} | dict.fromkeys(_SERVERS, self.servers)
        ignored = [key for key in used if given.get(key, used[key]) != used[key]]
        for key in () if self.is_copy else ignored:
            logging.getLogger(OPERATOR_LOG).warning("Kafka's %s=%s is ignored. It is %s.", key, given[key], used[key])
        kept = {key: value for key, value in given.items() if key not in (*used, *_CONFLICTING_SETTINGS, _ACCEPT)}
        return kept | {"bootstrap.servers": self.servers, "logger": logging.getLogger(__name__)}

    @cached_property
    def _consumer(self) -> Any:
        ours = {"enable.auto.commit": False, "enable.partition.eof": True, "auto.offset.reset": "error"}
        ours["isolation.level"] = "read_committed"
        # By default, librdkafka fetches nothing for a second whenever its queue has been full. What it has fetched
        # ahead is dropped after each read, so that is kept short.
        usual = {"group.id": "ldpstream", "fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 10}
        usual["queued.min.messages"] = 20_000
        return self._client(kafka.Consumer, usual | self._settings | ours)

    @cached_property
    def _uncommitted(self) -> Any:
        """A consumer that reads nothing, and only tells how far a partition has been written."""
        ours = {"enable.auto.commit": False, "isolation.level": "read_uncommitted"}
        return self._client(kafka.Consumer, {"group.id": "ldpstream"} | self._settings | ours)

    @cached_property
    def _admin(self) -> Any:
        return self._client(AdminClient, self._settings)

    @cached_property
    def _producer(self) -> Any:
        usual = {"message.timeout.ms": int(_TIMEOUT * 1000), "queue.buffering.max.messages": 0}
        return self._client(kafka.Producer, usual | self._settings | {"acks": "all"})

    def _client(self, kind: Any, settings: dict[str, Any]) -> Any:
        complaints = self._complaints
        try:
            return kind(settings | {"error_cb": lambda error: complaints.append(error.str())})
        except kafka.KafkaException as error:
            raise InputError(f"Kafka refused a setting: {error.args[0].str()}. Use librdkafka's names.") from None

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """Turn a failure of librdkafka into `Unreachable`, with its likely cause."""
        try:
            yield
        except kafka.KafkaException as error:
            if "_consumer" in vars(self):
                self._consumer.poll(0)  # delivers the cause, such as a failed handshake
            causes, self._complaints[:] = [error.args[0].str(), *self._complaints[:1]], []
            raise Unreachable(f"Cannot use {self.name} at {self.servers}: {'; '.join(causes)}.") from None


def _values_before(end: int, messages: Sequence[Any], offset: int) -> tuple[list[bytes | None], int]:
    """Return the values of the messages that a consumer gave from `offset` up to `end`, and the offset after them."""
    if messages and not any(map(kafka.Message.error, messages)) and messages[-1].offset() < end:
        return list(map(kafka.Message.value, messages)), messages[-1].offset() + 1
    values = []
    for message in messages:
        error = message.error()
        if error and error.code() == kafka.KafkaError.GROUP_AUTHORIZATION_FAILED:
            continue  # librdkafka looks for its group's coordinator, though it never joins
        if error and error.code() != kafka.KafkaError._PARTITION_EOF:
            raise kafka.KafkaException(error)
        if not error and message.offset() < end:
            values.append(message.value())
        # The end of a partition may lie past markers of transactions, which are not delivered.
        offset = min(end, max(offset, message.offset() if error else message.offset() + 1))
    return values, offset


@dataclass(frozen=True)
class KafkaSource(Source):
    """Reads each partition from its cursor. The offsets in the state are the only acknowledgement."""

    topic: Topic
    decoder: Decoder

    def partitions(self) -> list[str]:
        return list(self.topic.partitions())

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        number = int(partition.rpartition("/")[2])
        unread = self.topic.unread(number, cursor)
        offset, has_messages = unread.start, False

        def noting_progress(batches: Iterator[Batch]) -> Iterator[pa.LargeBinaryArray]:
            nonlocal offset, has_messages
            for batch, after in batches:
                offset, has_messages = after, has_messages or len(batch) > 0
                yield batch

        with closing(self.topic.batches(number, unread.start, unread.end, _MOST_SMALL_MESSAGES)) as batches:
            chunk = self.decoder.chunk_of_batches(noting_progress(batches), ingester.summarizer.study)
        sources = [ingester.take_chunk(partition, chunk)] if has_messages else []
        # A busy producer always has a transaction open, so one counts against a partition only if it gave nothing.
        is_blocked = unread.is_in_transaction and not (has_messages and cursor.position is not None)
        problem = unread.loss
        if is_blocked and not has_messages and time.time() - cursor.heard_at > _LONG_TRANSACTION_SECONDS:
            problem = f"Partition {number} of {self.topic.name} has messages behind a transaction that is still open."
        caught_up = offset >= unread.end and not is_blocked
        return ReadResult(partition, offset, caught_up, sources, problem=problem, origin=unread.topic_id)
