"""Sends rows to their shards, and wakes the shards that have none."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.runners.portability.portable_runner import PortableRunner

from ldpstream.readers.cells.types import Conventions
from ldpstream.readers.cells.user_ids import to_users
from ldpstream.readers.sums.buckets import BUCKETS, buckets_of
from ldpstream.schemas.study import Study
from ldpstream.storage.clock import steady_time


class SplitByShard(beam.DoFn):
    """A table → (number, its shard's rows). Rows of no user go to the first shard, to be rejected there.

    Whenever the clock has ended another epoch, every shard also gets (number, None): a watermark that is ahead of
    the clock fires no more timers.
    """

    def __init__(self, study: Study, shards: int, lateness: timedelta) -> None:
        self._study, self._shards, self._lateness = study, shards, lateness
        self._last_ended = 0

    def process(self, table: pa.Table) -> Iterator[tuple[int, pa.Table | None]]:
        given = self._study.input
        users = to_users(table[given.user].combine_chunks(), Conventions(given, learns=False))
        numbers = np.append(buckets_of(users.ids) * self._shards // BUCKETS, 0)[users.places.clip(-1)]
        for number in np.unique(numbers).tolist():
            yield number, table.filter(numbers == number)
        last_ended = self._study.epochs.last_ended(steady_time() - self._lateness.total_seconds())
        if last_ended > self._last_ended:
            self._last_ended = last_ended
            yield from ((number, None) for number in range(self._shards))


class _TwoClaims(beam.RestrictionProvider):
    def initial_restriction(self, element: int) -> OffsetRange:
        return OffsetRange(0, 2)

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element: int, restriction: OffsetRange) -> int:
        return int(restriction.size())


class _PauseOnce(beam.DoFn):
    """Passes its element on after one pause.

    Until some step has paused, Prism runs a stateful step only when its watermark moves, and the loop goes round many
    times between two such moves. A real source pauses, but a TestStream does not.
    """

    def __init__(self) -> None:
        pass

    def process(self, element: int, tracker: Any = beam.DoFn.RestrictionParam(_TwoClaims())) -> Iterator[int]:  # noqa: B008
        offset = tracker.current_restriction().start
        if not tracker.try_claim(offset):
            return
        if offset == 0:
            tracker.defer_remainder()
        else:
            yield element


def shard_starts(pipeline: beam.Pipeline, shards: int) -> Any:
    """Return (number, None) for every shard, so that one that never has a row still says when epochs end."""
    count = pipeline | "Shards" >> beam.Create([shards], reshuffle=False)
    if isinstance(pipeline.runner, PortableRunner):  # BundleBasedDirectRunner cannot pause a step of a stream
        count |= "Pause" >> beam.ParDo(_PauseOnce())
    return count | "Each shard" >> beam.FlatMap(lambda shards: [(number, None) for number in range(shards)])
