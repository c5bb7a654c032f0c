"""What a stream reads from and writes to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ldpstream.storage.intake import Intake
from ldpstream.storage.sources import Source
from ldpstream.storage.store import Stored
from ldpstream.storage.watermarks import Cursor

MOST_MESSAGES = 200_000
"""From one partition in one round."""


@dataclass(frozen=True)
class Haul:
    """What one round read from one partition."""

    partition: str
    position: Any
    caught_up: bool
    sources: list[Source] = field(default_factory=list)
    memo: Stored | None = None
    receipts: list[str] = field(default_factory=list)
    """To be acknowledged once the round is committed."""
    problem: str | None = None


class Feed(Protocol):
    """A source of events. Where it has got to is kept in the folder's state, beside the rows it gave."""

    def partitions(self) -> list[str]:
        """Return names for its parts, which differ from those of any other source."""

    def read(self, partition: str, cursor: Cursor, intake: Intake) -> Haul:
        """Take in what has come since the cursor."""

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """Tell the source that some messages are durable."""


class Outlet(Protocol):
    """A topic for results."""

    def send(self, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once keyed messages are delivered."""
