"""The epochs that devices may still report on, in an adaptive study."""

from dataclasses import dataclass, field

from ldpstream.protocol.center.adaptive.calls import Calls
from ldpstream.storage.state.cursors import Cursor


@dataclass(frozen=True)
class OpenEpoch:
    """An epoch that has ended, and whose grace has not."""

    epoch: int
    deadline: float
    """In Unix seconds. Downtime moves it."""
    cursors: dict[str, Cursor] = field(default_factory=dict)
    """Where a topic of reports ended when this epoch was opened. Nothing about a later epoch lies before that."""


@dataclass(frozen=True)
class Collection:
    """What the collector has told devices, and when."""

    calls: list[Calls]
    """For each metric."""
    open_epochs: list[OpenEpoch] = field(default_factory=list)
    looked_at: float = 0.0
    """When the reports were last counted."""
