"""Decides which epochs of a stream are complete. It looks at times and turnout, never at values.

These sources have no watermark of their own, and the latest time seen would not do: one wrong clock drags it years
ahead. So the watermark is the latest epoch that enough users have *reached* (`storage/state/completeness.py`), with the
lateness taken off their events' times. An epoch is complete once its lateness has run out by the clock, and the
watermark has passed it, both over all partitions and in each that is not idle. If all are idle, the clock alone closes
the epochs whose lateness ran out while the stream was watching.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

from ldpstream.protocol.errors import InputError
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.epochs import Epochs, duration_flag
from ldpstream.storage.clock import steady_time
from ldpstream.storage.state.completeness import reached
from ldpstream.storage.state.inputs import Cursor

_WAKING_SECONDS = 3.0
"""When input comes again after a silence, the other partitions hold epochs open for this long."""


@dataclass(frozen=True)
class LatenessPolicy:
    """How long a stream waits."""

    lateness: timedelta
    idle: timedelta
    """A partition that has been silent for this long stops holding epochs open."""
    launched_at: float

    @classmethod
    def of(cls, epochs: Epochs, lateness: str | None, idle: str) -> "LatenessPolicy":
        """Return the policy that a user asked for, starting now."""
        if lateness is not None and epochs.length is None:
            raise InputError("--lateness is a time, and this study's epochs are in rounds. Leave it out.")
        usual = min(timedelta(hours=1), epochs.shortest / 10)
        return cls(
            usual if lateness is None else duration_flag(lateness, "--lateness"),
            duration_flag(idle, "--idle"),
            steady_time(),
        )

    def is_idle(self, cursor: Cursor, now: float) -> bool:
        """Return whether a partition has been read to its end, and has been silent for long enough."""
        silence = now - max(cursor.heard_at, self.launched_at)
        return cursor.caught_up_at >= now and silence >= self.idle.total_seconds()

    def silent_since(self, cursor: Cursor, all_cursors: Sequence[Cursor], now: float) -> float:
        """Return since when a partition counts as silent, in a cycle in which only others have had input.

        Partitions are not read at one instant. If all were silent, its share of a new backlog may be just behind.
        """
        idle = self.idle.total_seconds()
        were_all_silent = all(now - max(each.heard_at, self.launched_at) >= idle for each in all_cursors)
        return now - idle + min(idle, _WAKING_SECONDS) if were_all_silent else cursor.heard_at

    def due(self, epochs: Epochs, now: float) -> int:
        """Return the last epoch whose lateness has run out by the clock."""
        return epochs.last_ended(now - self.lateness.total_seconds())

    def complete_through(self, epochs: Epochs, cursors: Sequence[Cursor], past: Mapping[int, int], now: float) -> int:
        """Return the last complete epoch, given the turnout of closed epochs."""
        # A backlog may be in any order, so nothing closes until all of it has been read.
        if not cursors or any(cursor.caught_up_at < self.launched_at for cursor in cursors):
            return 0
        due, busy = self.due(epochs, now), [cursor for cursor in cursors if not self.is_idle(cursor, now)]
        share = {epoch: users // len(cursors) for epoch, users in past.items()}
        together = {**past, **Turnout.union(cursor.passed for cursor in cursors).counts}
        # Silence closes only epochs that were due while the stream watched: older ones may be waiting for a backfill.
        unwatched = self.due(epochs, self.launched_at)
        if not busy and due > unwatched and max(*past, 0, reached(together)) >= unwatched:
            return due
        return min(due, min([reached(together), *(reached(share | cursor.passed.counts) for cursor in busy)]) - 1)
