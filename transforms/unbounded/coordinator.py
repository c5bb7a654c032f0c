"""The start of the loop in a user's own pipeline: freezes the input of epochs that have ended, and has them closed."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer

from ldpstream.storage.folder import Overtaken
from ldpstream.storage.ingest import TRANSFORM_INPUT
from ldpstream.storage.last_step import read_last_step
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.transforms.job import Job
from ldpstream.transforms.unbounded.epoch_windows import Handover
from ldpstream.transforms.unbounded.loop import first_step

ESTIMATES = "estimates"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_LOG = logging.getLogger(__name__)


@dataclass
class _Memory:
    emitted: int
    """The last epoch whose estimate this job has passed on."""
    through: dict[int, int] = field(default_factory=dict)
    """For each shard, the last epoch that has ended."""
    drained: set[int] = field(default_factory=set)
    has_rows: bool = False
    step: int | None = None
    """The step that is under way."""
    started_at: float = 0.0
    dealt_with: tuple[int, bool] = (0, False)
    """The last epoch that had ended, and whether every shard was drained, when input was last frozen."""


class Coordinate(beam.DoFn):
    """(0, Handover) → Closing, one at a time; and each Estimate to ESTIMATES, once it is committed.

    It looks at the folder only while a step is under way, on an event-time timer that is already due. That kind of
    timer also fires in a drain, and keeps the job from ending before the step has.
    """

    MEMORY = ReadModifyWriteStateSpec("memory", beam.coders.PickleCoder())
    WAITING = BagStateSpec("waiting", beam.coders.PickleCoder())
    POLL = TimerSpec("poll", TimeDomain.WATERMARK)

    def __init__(self, job: Job, closed_before: int) -> None:
        self._job, self._closed_before = job, closed_before

    def process(
        self,
        element: tuple[int, Handover],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(MEMORY),  # noqa: B008
        waiting: Any = beam.DoFn.StateParam(WAITING),  # noqa: B008
        poll: Any = beam.DoFn.TimerParam(POLL),  # noqa: B008
    ) -> Iterator[Any]:
        handover, memory = element[1], state.read() or _Memory(self._closed_before)
        memory.through[handover.shard] = max(handover.through, memory.through.get(handover.shard, 0))
        memory.drained |= {handover.shard} if handover.is_last else set()
        memory.has_rows |= any(record.rows for record in handover.by_epoch.values())
        for pair in handover.by_epoch.items():
            waiting.add(pair)
        if memory.step is None:
            yield from self._start(memory, waiting)
            if memory.step is not None:
                poll.set(timestamp)
        state.write(memory)

    @on_timer(POLL)
    def on_poll(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(MEMORY),  # noqa: B008
        waiting: Any = beam.DoFn.StateParam(WAITING),  # noqa: B008
        poll: Any = beam.DoFn.TimerParam(POLL),  # noqa: B008
    ) -> Iterator[Any]:
        memory = state.read()
        if memory.step is None:  # DirectRunner may fire a timer twice
            return
        last = read_last_step(self._job.folder)
        if last.step < memory.step:
            time.sleep(min(_LONGEST_PAUSE, max(_SHORTEST_PAUSE, (time.time() - memory.started_at) / 20)))
        elif last.step == memory.step and last.next:
            memory.step, memory.started_at = last.next.step, time.time()
            yield last.next
        else:
            memory.step = None
            yield from self._start(memory, waiting, has_news=True)
        if memory.step is not None:
            poll.set(timestamp)
        state.write(memory)

    def _start(self, memory: _Memory, waiting: Any, *, has_news: bool = False) -> Iterator[Any]:
        """Freeze what has ended, pass on what has been committed, and start to close what is frozen."""
        shards = self._job.shards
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
            yield beam.pvalue.TaggedOutput(ESTIMATES, estimate)
        memory.emitted = state.closed
        if state.frozen_through > state.closed:
            memory.step, memory.started_at = read_last_step(self._job.folder).step + 1, time.time()
            yield first_step(self._job, state, state.frozen_through, memory.step)

    def _frozen(self, state: State, handed_over: list[tuple[int, InputRecord]], through: int) -> State:
        """The first to freeze an epoch wins: after a restore, what is handed over for it again is dropped."""
        folder = self._job.folder
        while True:
            records = [record for epoch, record in handed_over if epoch > state.frozen_through]
            if not records and through <= state.frozen_through:
                return state
            joined = reduce(InputRecord.absorb, records, InputRecord(TRANSFORM_INPUT))
            after = state.with_sources([joined], self._job.study.input, folder.store_for(state.runs))[0]
            try:
                return folder.commit(replace(after, frozen=max(state.frozen, through)))
            except Overtaken:
                state = folder.refreshed()
