"""Epochs as event-time windows: each shard holds its open epochs' sums in keyed state until the watermark ends them.

Beam's own windowing would drop late rows unseen, and would take a drain for the end of every epoch. So the windows
are kept here, by event-time timers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.userstate import on_timer
from apache_beam.utils.timestamp import Timestamp

from ldpstream.protocol.errors import InputError
from ldpstream.readers.columns import Chunk
from ldpstream.readers.sums.summaries import Summarizer, Summary
from ldpstream.readers.sums.tables import combined
from ldpstream.storage.clock import steady_time
from ldpstream.storage.ingest import TRANSFORM_INPUT
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.tables.store import Stored
from ldpstream.transforms.job import JobSettings
from ldpstream.transforms.keyed_state import bag_state, value_state, watermark_timer
from ldpstream.transforms.summarize import set_aside
from ldpstream.transforms.windows import window_of

_END_OF_TIME = Timestamp(9 * 10**12)
"""Only a drain, or the end of a source, takes a watermark here. It is still within the global window."""
_ROWS_TO_JUDGE_STAMPS, _LATE_STAMPS_FOR_ONE_IN_TIME = 20, 10
"""A source is refused once this many rows are stamped after their epoch, and this many times those that are not."""
_FEWEST_COMBINED = 50_000
"""Sums in keyed state are not added up while they have fewer rows than this."""
_ROWS_IN_A_TABLES_OVERHEAD = 100
_MOST_HELD_BYTES = 20_000_000
"""Sums that are larger once added up go to the output folder. Dataflow allows 80 MB, and they double in between."""


@dataclass(frozen=True)
class EndedEpochs:
    """One shard's word that some epochs have ended, with the records of its sums for them, now in the output folder."""

    shard: int
    through: int
    """The last epoch that has ended, as this shard's watermark and the clock both show."""
    by_epoch: dict[int, InputRecord]
    is_last: bool = False
    """Whether the input has ended or is being drained, so that `by_epoch` has the open epochs too."""


@dataclass
class _ShardProgress:
    """What a shard remembers beside its sums."""

    number: int
    passed: int = 0
    """The last epoch whose lateness the watermark has passed. It may have been a drain's."""
    confirmed: int = 0
    """The same, once it is known not to have been."""
    through: int = 0
    """The last epoch that has been handed over."""
    has_ended: bool = False
    counts: InputRecord = field(default_factory=lambda: InputRecord(TRANSFORM_INPUT))
    """Of the rows in open epochs."""
    stored: tuple[tuple[int, Stored], ...] = ()
    """Their sums that are not in keyed state but in the folder, each with its epoch."""
    held_rows: int = 0
    combine_at: int = _FEWEST_COMBINED
    stamped_in_time: int = 0
    stamped_too_late: int = 0


class HoldOpenEpochs(beam.DoFn):
    """(number, rows) → EndedEpochs, and the rows that are set aside. (number, None) only wakes a shard."""

    SHARD = value_state("shard")
    SUMS = bag_state("sums")
    EPOCH_END = watermark_timer("epoch_end")
    CONFIRM = watermark_timer("confirm")
    DRAIN = watermark_timer("drain")

    def __init__(self, job: JobSettings, lateness: timedelta, until: int) -> None:
        self._job, self._lateness, self._until = job, lateness, until
        self._summarizer = Summarizer(job.study, timedelta())

    def setup(self) -> None:
        self._frozen = self._job.folder.refreshed().frozen_through

    def process(
        self,
        element: tuple[int, pa.Table | None],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = SHARD,
        sums: Any = SUMS,
        epoch_end: Any = EPOCH_END,
        drain: Any = DRAIN,
    ) -> Iterator[Any]:
        (number, table), shard = element, state.read()
        if shard is None:
            shard = _ShardProgress(number, passed=self._frozen, through=self._frozen)
            self._await(epoch_end, self._frozen + 1)
            drain.set(_END_OF_TIME)
        if table is not None:
            summary = self._summarizer.summarize(table, closed=max(shard.through, self._frozen))
            self._judge_stamps(shard, summary, timestamp)
            # With a timer for every epoch that has rows, one jump of the watermark ends them all at once.
            for epoch in summary.turnout.sketches.keys() - shard.counts.turnout.sketches.keys():
                self._await(epoch_end, epoch)
            shard.counts.count(Chunk(table), summary)
            self._hold(shard, sums, summary.table)
            yield from set_aside(table, summary)
        yield from self._end_epochs(shard, sums)
        state.write(shard)

    @on_timer(EPOCH_END.timer_spec)
    def on_epoch_end(
        self, tag: Any = beam.DoFn.DynamicTimerTagParam, state: Any = SHARD, confirm: Any = CONFIRM
    ) -> None:
        """A timer cannot see the watermark. But in a drain, DRAIN is due already, and so fires before CONFIRM."""
        shard = state.read()
        shard.passed = max(shard.passed, int(tag))
        state.write(shard)
        confirm.set(self._deadline(shard.passed))

    @on_timer(CONFIRM.timer_spec)
    def on_confirm(self, state: Any = SHARD, sums: Any = SUMS, epoch_end: Any = EPOCH_END) -> Iterator[EndedEpochs]:
        shard = state.read()
        if not shard.has_ended:
            shard.confirmed = shard.passed
            self._await(epoch_end, shard.confirmed + 1)
            yield from self._end_epochs(shard, sums)
            state.write(shard)

    @on_timer(DRAIN.timer_spec)
    def on_drain(self, state: Any = SHARD, sums: Any = SUMS) -> Iterator[EndedEpochs]:
        """Leave the open epochs' sums in the folder, for the next job."""
        shard = state.read()
        shard.has_ended = True
        by_epoch = self._store(shard, sums, self._job.study.epochs.last)
        state.write(shard)
        yield EndedEpochs(shard.number, shard.through, by_epoch, is_last=True)

    def _end_epochs(self, shard: _ShardProgress, sums: Any) -> Iterator[EndedEpochs]:
        """The clock has a say too, since one device whose own is wrong can drag a watermark years ahead."""
        by_clock = self._job.study.epochs.last_ended(steady_time() - self._lateness.total_seconds())
        if (through := min(shard.confirmed, by_clock)) > shard.through:
            shard.through = through
            yield EndedEpochs(shard.number, through, self._store(shard, sums, through))

    def _deadline(self, epoch: int) -> Timestamp:
        """Runners count in milliseconds, and fire a timer once the watermark is past it."""
        end = window_of(self._job.study.epochs, epoch).end
        return Timestamp(micros=end.micros + self._lateness // timedelta(microseconds=1) - 1000)

    def _await(self, epoch_end: Any, epoch: int) -> None:
        if epoch <= self._until:
            epoch_end.set(self._deadline(epoch), dynamic_timer_tag=str(epoch))

    def _judge_stamps(self, shard: _ShardProgress, summary: Summary, timestamp: Timestamp) -> None:
        """A watermark follows the elements' timestamps. Unless they are the events' times, it ends epochs early."""
        if shard.stamped_in_time >= _ROWS_TO_JUDGE_STAMPS:
            return
        for epoch, rows in summary.dated_rows.items():
            if epoch > self._frozen and timestamp <= self._deadline(epoch) + 0.001:
                shard.stamped_in_time += rows
            elif epoch > self._frozen:
                shard.stamped_too_late += rows
        if shard.stamped_too_late >= max(_ROWS_TO_JUDGE_STAMPS, _LATE_STAMPS_FOR_ONE_IN_TIME * shard.stamped_in_time):
            own = "its round, as a number of seconds" if self._job.study.epochs.rounds else "its event's time"
            raise InputError(
                "The elements' timestamps are later than the ends of their events' epochs, so the watermark cannot "
                f"tell when an epoch is complete. Have the source stamp each element with {own}. "
                'For ReadFromKafka, that takes timestamp_policy="CreateTime"; for ReadFromPubSub, timestamp_attribute.'
            )

    def _hold(self, shard: _ShardProgress, sums: Any, table: pa.Table) -> None:
        """Add sums up whenever they have doubled, and move them out if they are large, so that state is bounded."""
        if len(table):
            sums.add(table)
            shard.held_rows += len(table) + _ROWS_IN_A_TABLES_OVERHEAD
        if shard.held_rows >= shard.combine_at:
            held = combined(sums.read())
            is_large = held.nbytes > _MOST_HELD_BYTES
            self._replace(shard, sums, self._moved_out(shard, held, self._job.study.epochs.last) if is_large else held)

    def _replace(self, shard: _ShardProgress, sums: Any, table: pa.Table) -> None:
        sums.clear()
        if len(table):
            sums.add(table)
        shard.held_rows, shard.combine_at = len(table), max(_FEWEST_COMBINED, 2 * len(table))

    def _store(self, shard: _ShardProgress, sums: Any, through: int) -> dict[int, InputRecord]:
        """Return the records of the epochs up to `through`, once all their sums are in the folder."""
        if tables := list(sums.read()):
            self._replace(shard, sums, self._moved_out(shard, combined(tables), through))
        counts, records = shard.counts, {}
        for epoch in (epoch for epoch in counts.turnout.sketches if epoch <= through):
            records[epoch] = counts.in_epochs(range(epoch, epoch + 1))
            records[epoch].summaries = [file for own, file in shard.stored if own == epoch]
        shard.stored = tuple(each for each in shard.stored if each[0] > through)
        shard.counts = counts.in_epochs(range(through + 1, self._job.study.epochs.last + 1))
        return records

    def _moved_out(self, shard: _ShardProgress, held: pa.Table, through: int) -> pa.Table:
        """Write the sums of the epochs up to `through` to the folder, in a file for each, and return the others."""
        for epoch in (epoch for epoch in held["epoch"].unique().to_pylist() if epoch <= through):
            own = combined([held.filter(pc.field("epoch") == epoch)])
            shard.stored += ((epoch, self._job.folder.store_through(epoch).write("source", [own])),)
        return combined([held.filter(pc.field("epoch") > through)])
