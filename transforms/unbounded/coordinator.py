"""The loop on any unbounded Beam source, whose watermark ends the epochs: the graph, and the step that starts it."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import reduce
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import on_timer

from ldpstream.readers.counters import LATE
from ldpstream.storage.folder import Overtaken
from ldpstream.storage.ingest import TRANSFORM_INPUT
from ldpstream.storage.intake import take_in
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.steps import StepPoller, read_last_step
from ldpstream.transforms.job import Collection, JobSettings, Keyed, Transform
from ldpstream.transforms.keyed_state import bag_state, value_state, watermark_timer
from ldpstream.transforms.summarize import REJECTED
from ldpstream.transforms.unbounded.epoch_windows import EndedEpochs, HoldOpenEpochs
from ldpstream.transforms.unbounded.loop import CloseEpochs, first_step
from ldpstream.transforms.unbounded.routing import SplitByShard, shard_starts

_ESTIMATES = "estimates"
_LOG = logging.getLogger(__name__)


class FollowWatermark(Transform):
    """Tables of events → (estimates, rejected rows, late rows)."""

    def __init__(self, job: JobSettings, shards: int, closed_before: int, lateness: timedelta, until: int) -> None:
        super().__init__()
        self._shards = shards
        self._job, self._closed_before, self._lateness, self._until = job, closed_before, lateness, until

    def expand(self, tables: Collection) -> Any:
        job, shards = self._job, self._shards
        rows = tables | "By shard" >> beam.ParDo(SplitByShard(job.study, shards, self._lateness))
        windows = beam.ParDo(HoldOpenEpochs(job, self._lateness, self._until))
        held = (
            (rows, shard_starts(tables.pipeline, shards))
            | "Address" >> beam.Flatten()
            | "Keyed" >> beam.Map(lambda pair: pair).with_output_types(Keyed)
            | "Epoch windows" >> windows.with_outputs(REJECTED, LATE, main="ended")
        )
        coordinate = beam.ParDo(Coordinate(job, shards, self._closed_before))
        coordinated = (
            held.ended
            | "One key" >> beam.Map(lambda ended: (0, ended)).with_output_types(Keyed)
            | "Coordinate" >> coordinate.with_outputs(_ESTIMATES, main="attempts")
        )
        _ = coordinated.attempts | CloseEpochs(job)
        return coordinated[_ESTIMATES], held[REJECTED], held[LATE]


@dataclass
class _Memory:
    emitted: int
    """The last epoch whose estimate this job has passed on."""
    through: dict[int, int] = field(default_factory=dict)
    """For each shard, the last epoch that has ended."""
    drained: set[int] = field(default_factory=set)
    has_rows: bool = False
    under_way: StepPoller | None = None
    dealt_with: tuple[int, bool] = (0, False)
    """The last epoch that had ended, and whether every shard was drained, when input was last frozen."""


class Coordinate(beam.DoFn):
    """(0, EndedEpochs) → a ClosingAttempt, one at a time; and each Estimate to a second output, once it is committed.

    When every shard has ended an epoch, its input is *frozen*: committed, so that no draw can ever meet other rows.
    Only then is it closed. The folder is polled only while a step is under way, on an event-time timer that is already
    due. That kind of timer also fires in a drain, and keeps the job from ending before the step has. With a
    processing-time timer, DirectRunner would not use Prism.
    """

    MEMORY = value_state("memory")
    WAITING = bag_state("waiting")
    POLL = watermark_timer("poll")

    def __init__(self, job: JobSettings, shards: int, closed_before: int) -> None:
        self._job, self._shards, self._closed_before = job, shards, closed_before

    def process(
        self,
        element: tuple[int, EndedEpochs],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = MEMORY,
        waiting: Any = WAITING,
        poll: Any = POLL,
    ) -> Iterator[Any]:
        ended, memory = element[1], state.read() or _Memory(self._closed_before)
        memory.through[ended.shard] = max(ended.through, memory.through.get(ended.shard, 0))
        if ended.is_last:
            memory.drained.add(ended.shard)
        memory.has_rows |= any(record.rows for record in ended.by_epoch.values())
        for pair in ended.by_epoch.items():
            waiting.add(pair)
        if memory.under_way is None:
            yield from self._start(memory, waiting)
            if memory.under_way:
                poll.set(timestamp)
        state.write(memory)

    @on_timer(POLL.timer_spec)
    def on_poll(
        self, timestamp: Any = beam.DoFn.TimestampParam, state: Any = MEMORY, waiting: Any = WAITING, poll: Any = POLL
    ) -> Iterator[Any]:
        memory = state.read()
        if memory.under_way is None:  # DirectRunner may fire a timer twice
            return
        last = memory.under_way.poll(self._job.folder, time.time())
        if last is None:
            time.sleep(memory.under_way.pause(time.time()))
        elif last.next:
            yield last.next
        else:
            memory.under_way = None
            yield from self._start(memory, waiting, has_news=True)
        if memory.under_way:
            poll.set(timestamp)
        state.write(memory)

    def _start(self, memory: _Memory, waiting: Any, *, has_news: bool = False) -> Iterator[Any]:
        """Freeze what has ended, pass on what has been committed, and start to close what is frozen."""
        shards = self._shards
        # A source that has given nothing yet may be misread, or may have a watermark that ignores its backlog.
        through = min(memory.through.values()) if len(memory.through) == shards and memory.has_rows else 0
        due = through, len(memory.drained) == shards
        if due == memory.dealt_with and not has_news:
            return
        state = self._job.folder.refreshed()
        if due != memory.dealt_with:
            pairs, last = list(waiting.read()), self._job.study.epochs.last if due[1] else through
            state = self._frozen(state, [(epoch, record) for epoch, record in pairs if epoch <= last], through)
            waiting.clear()
            for pair in (pair for pair in pairs if pair[0] > last):
                waiting.add(pair)
            memory.dealt_with = due
            if due[1] and state.pending and max(state.open_turnout) > state.frozen_through:
                _LOG.warning(
                    "The input ended before its watermark had passed epoch %d, which stays open. Its rows are kept in "
                    "%s for the next pipeline, or for `ldpstream run --until`.",
                    state.frozen_through + 1,
                    self._job.out,
                )
        for estimate in self._job.folder.estimates_after(memory.emitted, state):
            yield beam.pvalue.TaggedOutput(_ESTIMATES, estimate)
        memory.emitted = state.closed
        findings, until = state.checked(self._job.study).findings, state.frozen_through
        until = (findings.first_stop(until) or until + 1) - 1
        if findings.in_words(range(state.closed + 1, state.frozen_through + 1)):
            _LOG.warning("The input of an epoch looks wrong. `ldpstream status %s` says how.", self._job.out)
        if until > state.closed:
            memory.under_way = StepPoller()
            step = memory.under_way.start(read_last_step(self._job.folder), time.time())
            yield first_step(self._job, state, until, step)

    def _frozen(self, state: State, handed_over: list[tuple[int, InputRecord]], through: int) -> State:
        """Commit some epochs' input. The first to freeze an epoch wins: after a restore, a second input is dropped."""
        folder = self._job.folder
        while True:
            records = [record for epoch, record in handed_over if epoch > state.frozen_through]
            if not records and through <= state.frozen_through:
                return state
            joined = reduce(InputRecord.absorb, records, InputRecord(TRANSFORM_INPUT))
            after = take_in(self._job.study, state, [joined], folder.store_for(state.runs), is_bounded=False).state
            try:
                return folder.commit(replace(after, frozen=max(state.frozen, through)))
            except Overtaken:
                state = folder.refreshed()
