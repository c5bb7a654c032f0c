"""Google Cloud Pub/Sub, as a source of events and as a topic for results.

A message is acknowledged only once it is in a committed state, so none is lost, but any may come twice. A hash of each
recent message's id is therefore committed with it, as the cursor's `memo`, and a message that is there is dropped.
`pubsub_puller.py` judges when a subscription has been read to its end.
"""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from google.api_core.exceptions import MethodNotImplemented, PermissionDenied
from google.cloud import pubsub_v1

from ldpstream.pipelines.sources.base import MOST_MESSAGES, ReadResult
from ldpstream.pipelines.sources.pubsub_puller import FAILURES, SHORTEST_DEADLINE, TIMEOUT, Holds, Pulls, in_batches
from ldpstream.protocol.errors import Unreachable
from ldpstream.readers.messages import Decoder
from ldpstream.storage.clock import steady_time
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor
from ldpstream.transforms.files.beam_files import durable_files

_REMEMBERED_SECONDS = 3600
_MOST_REMEMBERED = 2_000_000
_ACKNOWLEDGERS = 8
_HOLDS = "private/holds"
_LONGEST_CYCLE = 120
"""In seconds. A message is old if it was published well before the last read that had any, or this long before."""


@dataclass
class PubSub:
    """A subscription as a source, or a topic as a sink. Any copy of it, in any process, may make the next read."""

    name: str
    id_attribute: str | None
    decoder: Decoder
    ack_deadline: int | None
    out: str
    started_at: float = field(default_factory=steady_time)

    def __reduce__(self) -> tuple[Any, ...]:
        return PubSub, (self.name, self.id_attribute, self.decoder, self.ack_deadline, self.out, self.started_at)

    def partitions(self) -> list[str]:
        return [f"pubsub:{self.name}"]

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        """The position is when the last read that had messages began. The first receipt names those messages' hold."""
        began_at = steady_time()
        with self._reaching():
            pulls = Pulls(self._subscriber, self.name, self._deadline, self._holds)
        pulls.run()
        hold = self._latest_hold(pulls, began_at, max(cursor.position or began_at, began_at - _LONGEST_CYCLE))
        if not pulls.deliveries:
            self._holds.lift(pulls.hold)
            return ReadResult(partition, cursor.position, not hold, memo=cursor.memo, problem=hold)
        by_id = {self._id(delivery.message): delivery.message.data for delivery in pulls.deliveries}
        ids, memo, sources = np.array(list(by_id), np.int64), cursor.memo, []
        known = list(ingester.store.read(memo)) if memo else []
        for table in known:
            ids = ids[~np.isin(ids, table["id"].to_numpy())]
        if len(ids):
            new = pa.table({"id": ids, "at": np.full(len(ids), int(began_at))})
            recent = pa.concat_tables([*known, new])[-_MOST_REMEMBERED:]
            recent = recent.filter(recent["at"].to_numpy() > began_at - _REMEMBERED_SECONDS)
            memo = ingester.store.write("ids", [recent])
            chunk = self.decoder.chunk([by_id[each] for each in ids.tolist()], ingester.summarizer.study)
            sources = [ingester.take_chunk(partition, chunk)]
        receipts = [pulls.hold, *(delivery.ack_id for delivery in pulls.deliveries)]
        is_caught_up = not hold and len(pulls.deliveries) < MOST_MESSAGES
        return ReadResult(partition, began_at, is_caught_up, sources, memo, receipts, hold)

    def acknowledge(self, receipts: Sequence[str]) -> None:
        hold, *ack_ids = receipts
        self._holds.lift(hold)
        with self._reaching(), ThreadPoolExecutor(_ACKNOWLEDGERS) as pool:
            acknowledge = partial(self._subscriber.acknowledge, subscription=self.name, timeout=TIMEOUT, retry=None)
            list(pool.map(lambda batch: acknowledge(ack_ids=batch), in_batches(ack_ids)))

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        with self._reaching():
            for sent in [self._publisher.publish(self.name, value, key=key) for key, value in records]:
                sent.result(TIMEOUT)

    def _latest_hold(self, pulls: Pulls, began_at: float, read_before: float) -> str | None:
        """Leave the holds that a read calls for, and lift those that it outlasted. Return the reason of any other."""
        holds, deadline, now = self._holds, self._deadline, steady_time()
        if pulls.failure:
            holds.put(pulls.hold_for(deadline, pulls.failure, now), "failure")
        if any(each.message.publish_time.seconds < read_before - SHORTEST_DEADLINE - 1 for each in pulls.deliveries):
            seconds = min(SHORTEST_DEADLINE, deadline or SHORTEST_DEADLINE)
            holds.put(pulls.hold_for(seconds, "A backlog is being read", now), "backlog")
        cause = "An earlier reader may have left messages unacknowledged"
        standing = [pulls.hold_for(deadline or SHORTEST_DEADLINE, cause, self.started_at)]
        for name, hold in holds.all().items():
            if name != pulls.hold:
                standing.append(hold)
                if hold.until < began_at:
                    holds.lift(name)
        return max(standing).reason if max(standing).until >= began_at else None

    @property
    def _holds(self) -> Holds:
        return Holds(durable_files(self.out), f"{self.out}/{_HOLDS}")

    @cached_property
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
