"""The interfaces of what a stream reads from, and of what it sends results to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor, InputRecord
from ldpstream.storage.tables.store import Stored

MOST_MESSAGES = 200_000
"""How many are held at once, where each becomes a Python object of its own."""


@dataclass(frozen=True)
class ReadResult:
    """What one cycle read from one partition."""

    partition: str
    position: Any
    """Where the next read goes on from, as JSON. It becomes the cursor's, as `memo` and `origin` do."""
    caught_up: bool
    """Whether the source has shown that nothing more was waiting. An empty read alone never shows that."""
    sources: list[InputRecord] = field(default_factory=list)
    memo: Stored | None = None
    receipts: list[str] = field(default_factory=list)
    """To be acknowledged once the cycle is committed."""
    problem: str | None = None
    """Why no epoch may close in this cycle."""
    origin: str = ""


class Source(Protocol):
    """A source of events. Where it has got to is kept in the folder's state, beside the rows it gave."""

    def partitions(self) -> list[str]:
        """Return names for its parts, which differ from those of any other source."""

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        """Take in what has come since the cursor."""

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """Tell the source that some messages are durable. One that gives no receipts has nothing to do."""
        return


class Sink(Protocol):
    """A topic for results."""

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once keyed messages are delivered."""
