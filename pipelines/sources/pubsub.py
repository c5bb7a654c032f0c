"""Google Cloud Pub/Sub, as a source of events and as a topic for results.

A message is acknowledged only once it is in a committed state, so none is lost, but any may come twice. A hash of each
recent message's id is therefore committed with it, as the cursor's `memo`, and a message that is there is dropped.
`pubsub_puller.py` judges when a subscription has been read to its end.
"""

import hashlib
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from google.api_core.exceptions import MethodNotImplemented, PermissionDenied
from google.cloud import pubsub_v1

from ldpstream.pipelines.sources.base import ReadResult
from ldpstream.pipelines.sources.pubsub_puller import FAILURES, SHORTEST_DEADLINE, TIMEOUT, Puller, in_batches
from ldpstream.protocol.errors import Unreachable
from ldpstream.readers.messages import Decoder
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.tables.store import Stored
from ldpstream.transforms.files.beam_files import durable_files

_REMEMBERED_SECONDS = 3600
_MOST_REMEMBERED = 2_000_000
_ACKNOWLEDGERS = 8
_IN_USE = "private/pulling"
"""It is there from a reader's first pull until it has given everything back."""


@dataclass
class _Reader:
    puller: Puller
    memo: Stored | None
    """What the next cursor has if the last read was committed."""


_readers: dict[tuple[str, str], _Reader] = {}
"""By subscription and output folder. A runner may make many copies of a source in one process."""


@dataclass
class PubSub:
    """A subscription as a source, or a topic as a sink."""

    name: str
    id_attribute: str | None
    decoder: Decoder
    ack_deadline: int | None
    out: str

    def __reduce__(self) -> tuple[Any, ...]:
        return PubSub, (self.name, self.id_attribute, self.decoder, self.ack_deadline, self.out)

    def partitions(self) -> list[str]:
        return [f"pubsub:{self.name}"]

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        reader = self._reader(cursor)
        if reader.memo != cursor.memo:
            reader.puller.hold_for_deadline("Some messages were pulled and not kept")
        pulled = reader.puller.take()
        by_id = {self._id(delivery.message): delivery.message.data for delivery in pulled.deliveries}
        ids, now = np.array(list(by_id), np.int64), int(time.time())
        reader.memo, sources = Stored("not committed"), []  # so that a failure from here on holds the next read
        known = list(ingester.store.read(cursor.memo)) if cursor.memo and by_id else []
        for table in known:
            ids = ids[~np.isin(ids, table["id"].to_numpy())]
        memo = cursor.memo
        if len(ids):
            new = pa.table({"id": ids, "at": np.full(len(ids), now)})
            recent = pa.concat_tables([*known, new])[-_MOST_REMEMBERED:]
            memo = ingester.store.write("ids", [recent.filter(recent["at"].to_numpy() > now - _REMEMBERED_SECONDS)])
            chunk = self.decoder.chunk(map(by_id.__getitem__, ids.tolist()), ingester.summarizer.study)
            sources = [ingester.take_chunk(partition, chunk)]
        reader.memo, receipts = memo, [delivery.ack_id for delivery in pulled.deliveries]
        return ReadResult(partition, None, pulled.is_caught_up, sources, memo, receipts, pulled.hold)

    def acknowledge(self, receipts: Sequence[str]) -> None:
        with self._reaching(), ThreadPoolExecutor(_ACKNOWLEDGERS) as pool:
            acknowledge = partial(self._subscriber.acknowledge, subscription=self.name, timeout=TIMEOUT, retry=None)
            list(pool.map(lambda batch: acknowledge(ack_ids=batch), in_batches(receipts)))
        if reader := _readers.get((self.name, self.out)):
            reader.puller.acknowledged(set(receipts))

    def close(self) -> None:
        if (reader := _readers.pop((self.name, self.out), None)) and reader.puller.close():
            durable_files(self.out).delete(f"{self.out}/{_IN_USE}")

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        with self._reaching():
            for sent in [self._publisher.publish(self.name, value, key=key) for key, value in records]:
                sent.result(TIMEOUT)

    def _reader(self, cursor: Cursor) -> _Reader:
        """Return this process's reader. A new one learns from a mark in the folder whether the last one crashed."""
        reader = _readers.get((self.name, self.out))
        if reader is None or not reader.puller.is_running:
            with self._reaching():
                deadline, client = self._deadline(), pubsub_v1.SubscriberClient()
            files, mark = durable_files(self.out), f"{self.out}/{_IN_USE}"
            was_in_use = files.exists(mark)
            with files.create(mark):
                pass
            puller = Puller(client, self.name, deadline, is_after_a_crash=was_in_use)
            _readers[self.name, self.out] = reader = _Reader(puller, cursor.memo)
        return reader

    def _deadline(self) -> int | None:
        """Return for how long a pulled message can stay hidden. The role of a subscriber may not ask."""
        with suppress(PermissionDenied, MethodNotImplemented):
            found = self._subscriber.get_subscription(subscription=self.name, timeout=TIMEOUT, retry=None)
            backoff = type(found).pb(found).retry_policy.minimum_backoff.seconds
            return int((found.ack_deadline_seconds or SHORTEST_DEADLINE) + backoff)
        return self.ack_deadline

    def _id(self, message: Any) -> int:
        text = message.attributes.get(self.id_attribute or "") or message.message_id
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], signed=True)

    @cached_property
    def _subscriber(self) -> Any:
        return pubsub_v1.SubscriberClient()

    @cached_property
    def _publisher(self) -> Any:
        return pubsub_v1.PublisherClient()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise Unreachable(f"Cannot use {self.name}: {error}") from None
