"""The part of a topic that a count reads."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import TypeAdapter

from ldpstream.pipelines.sources.base import MOST_MESSAGES
from ldpstream.pipelines.sources.kafka_topic import Topic
from ldpstream.protocol.errors import Unreachable
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.tables.shards import shards_for

_Sent = TypeVar("_Sent")
Range = tuple[int, int, int]
"""A partition, its first offset and its end."""
Piece = tuple[tuple[int, int], list[_Sent]]
"""A partition and an offset, and what some devices sent from there on."""
Select = Callable[[list[bytes]], Iterable[tuple[str, Any]]]
"""Gives the id and the content of each report that may count."""


@dataclass(frozen=True)
class Offsets:
    """What follows some cursors, and the cursors after it."""

    ranges: list[Range]
    ends: dict[str, Cursor]

    @classmethod
    def after(cls, cursors: Mapping[str, Cursor], topic: Topic) -> "Offsets":
        """Return all that the topic has now."""
        partitions = topic.partitions()
        unread = {name: topic.unread(n, cursors.get(name, Cursor())) for name, n in partitions.items()}
        return cls(
            [(partitions[name], each.start, each.end) for name, each in unread.items() if each.start < each.end],
            {name: Cursor(each.end, origin=each.topic_id) for name, each in unread.items()},
        )

    @property
    def shards(self) -> int:
        """Into how many groups to divide the devices."""
        return shards_for(sum(end - start for _, start, end in self.ranges))


def read_range(offsets: Range, topic: Topic, select: Select, shards: int) -> Iterator[tuple[int, Piece[Any]]]:
    """Yield, by shard, what is selected of the messages."""
    partition, offset, end = offsets
    while offset < end:
        place, (values, offset) = (partition, offset), topic.read(partition, offset, end, MOST_MESSAGES)
        if offset == place[1]:
            raise Unreachable(f"Partition {partition} of {topic.name} gives nothing at offset {offset}.")
        by_shard = defaultdict(list)
        for user, sent in select(values):
            by_shard[zlib.crc32(user.encode()) % shards].append(sent)
        yield from ((shard, (place, sent)) for shard, sent in by_shard.items())


def reports_in(values: list[bytes], adapter: TypeAdapter[_Sent]) -> list[_Sent]:
    """Return the messages that are reports."""
    reports = []
    for value in values:
        with suppress(ValueError):
            reports.append(adapter.validate_json(value))
    return reports


def in_order(pieces: Iterable[Piece[_Sent]]) -> list[_Sent]:
    """Return what was sent. A device's reports are all in one partition."""
    return [each for _, sent in sorted(pieces, key=lambda piece: piece[0]) for each in sent]
