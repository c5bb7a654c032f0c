"""Google Cloud Pub/Sub. A message is acknowledged only once it is in a committed state."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from google.api_core.exceptions import DeadlineExceeded, GoogleAPIError
from google.auth.exceptions import GoogleAuthError
from google.cloud import pubsub_v1

from ldpstream.pipelines.sources.base import MOST_MESSAGES, ReadResult
from ldpstream.protocol.errors import Unreachable
from ldpstream.readers.messages import Decoder
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.cursors import Cursor

_BATCH = 1000
_TIMEOUT = 10.0
_READING_SECONDS = 3.0
_REMEMBERED_SECONDS = 3600
_MOST_REMEMBERED = 2_000_000


@dataclass
class PubSub:
    """A subscription as a source, or a topic as a sink. Recent ids are kept, to drop redeliveries."""

    name: str
    id_attribute: str | None
    decoder: Decoder

    def __reduce__(self) -> tuple[Any, ...]:
        return PubSub, (self.name, self.id_attribute, self.decoder)

    def partitions(self) -> list[str]:
        return [f"pubsub:{self.name}"]

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        received, caught_up = self._pull()
        receipts = [delivery.ack_id for delivery in received]
        by_id = {self._id(delivery.message): delivery.message.data for delivery in received}
        ids, now = np.array(list(by_id), np.int64), int(time.time())
        known = list(ingester.store.read(cursor.memo)) if cursor.memo and received else []
        for table in known:
            ids = ids[~np.isin(ids, table["id"].to_numpy())]
        if not len(ids):
            return ReadResult(partition, None, caught_up, memo=cursor.memo, receipts=receipts)
        recent = pa.concat_tables([*known, pa.table({"id": ids, "at": np.full(len(ids), now)})])[-_MOST_REMEMBERED:]
        memo = ingester.store.write("ids", [recent.filter(recent["at"].to_numpy() > now - _REMEMBERED_SECONDS)])
        chunk = self.decoder.chunk(map(by_id.__getitem__, ids.tolist()), ingester.summarizer.study)
        return ReadResult(partition, None, caught_up, [ingester.take_chunk(partition, chunk)], memo, receipts)

    def acknowledge(self, receipts: Sequence[str]) -> None:
        with self._reaching():
            for start in range(0, len(receipts), _BATCH):
                batch = receipts[start : start + _BATCH]
                self._subscriber.acknowledge(subscription=self.name, ack_ids=batch, timeout=_TIMEOUT, retry=None)

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        with self._reaching():
            for sent in [self._publisher.publish(self.name, value, key=key) for key, value in records]:
                sent.result(_TIMEOUT)

    def _pull(self) -> tuple[list[Any], bool]:
        """Pub/Sub has no end to read to, so a pull that finds nothing stands for one."""
        received: list[Any] = []
        deadline = time.monotonic() + _READING_SECONDS
        with self._reaching():
            while len(received) < MOST_MESSAGES and time.monotonic() < deadline:
                try:
                    batch = self._subscriber.pull(subscription=self.name, max_messages=_BATCH, timeout=5, retry=None)
                except DeadlineExceeded:
                    return received, True
                received += batch.received_messages
                # A subscription that is never empty has caught up once its messages are new.
                ages = [time.time() - each.message.publish_time.timestamp() for each in batch.received_messages]
                if max(ages, default=0) < _READING_SECONDS and len(ages) < _BATCH:
                    return received, True
        return received, False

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
        except (GoogleAPIError, GoogleAuthError, TimeoutError) as error:
            raise Unreachable(f"Cannot use {self.name}: {error}") from None
