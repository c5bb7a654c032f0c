"""How far a stream has been read."""

from dataclasses import dataclass, field
from typing import Any

from ldpstream.readers.sums.turnout import Turnout
from ldpstream.storage.tables.store import Stored


@dataclass(frozen=True)
class Cursor:
    """How far one partition of a source has been read. Times are Unix seconds."""

    position: Any = None
    """Whatever the source needs to go on, as JSON."""
    memo: Stored | None = None
    """The same, where it is large."""
    passed: Turnout = field(default_factory=Turnout)
    """Its users, by the epoch that their events fall in once the lateness is taken off."""
    heard_at: float = 0.0
    caught_up_at: float = 0.0
    origin: str = ""
    """What the position is a position in, where the name does not say: a Kafka topic's id."""
