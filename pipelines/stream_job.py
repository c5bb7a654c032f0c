"""The unbounded job of `ldpstream stream`: each cycle of `cycles.py`, spread over workers.

    heartbeat → start → read (by partition) → absorb and commit → the loop of `transforms/unbounded/loop.py`

One step is under way at a time. It ends by posting its progress in the output folder, where the next starts from.
"""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.io.flink.flink_streaming_impulse_source import FlinkStreamingImpulseSource
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import GlobalWindows

from ldpstream.pipelines.cycles import Cycles, ReadRequest
from ldpstream.pipelines.launch import is_flink
from ldpstream.pipelines.sources.base import ReadResult
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.storage.clock import steady_time
from ldpstream.storage.closing import ClosingAttempt
from ldpstream.storage.folder import CANCELLED, PROBLEMS, PULSE, Overtaken
from ldpstream.storage.state.state import State
from ldpstream.storage.steps import LastStep, StepPoller, give_up_step, post_last_step
from ldpstream.transforms.job import Collection, Keyed, Transform
from ldpstream.transforms.keyed_state import value_state
from ldpstream.transforms.unbounded.collect import CollectParts, StepPart
from ldpstream.transforms.unbounded.loop import CloseEpochs, first_step

_ATTEMPTS = "attempts"
_PULSE_EVERY = 10
_LOG = logging.getLogger(__name__)


def heartbeats(pipeline: beam.Pipeline) -> Any:
    """Return the time, again and again."""
    if is_flink(pipeline.options.view_as(StandardOptions).runner):
        # On Flink, PeriodicImpulse makes every checkpoint larger than the last (apache/beam#27648).
        beats = pipeline | FlinkStreamingImpulseSource().set_interval_ms(200)
    else:
        beats = pipeline | PeriodicImpulse(fire_interval=0.5)
    return beats | "Now" >> beam.Map(_now)


def _now(_: object) -> float:
    return steady_time()


@dataclass(frozen=True)
class _Cycle:
    step: int
    started_at: float
    commits: int
    partitions: int


@dataclass(frozen=True)
class _ToRead:
    cycle: _Cycle
    number: int
    request: ReadRequest


@dataclass(frozen=True)
class _Read:
    cycle: _Cycle
    result: ReadResult | None
    """None if the folder had moved on."""


class FollowStream(Transform):
    """Heartbeats (Unix seconds) → nothing: estimates go to the output folder and to the sink.

    `launch` is the number of the commit that was made for this job.
    """

    def __init__(self, cycles: Cycles, launch: int) -> None:
        super().__init__()
        self._cycles, self._launch = cycles, launch

    def expand(self, beats: Collection) -> Any:
        cycles = self._cycles
        started = (
            beats
            | "One key" >> beam.Map(lambda now: (0, now)).with_output_types(Keyed)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
            | "Start" >> beam.ParDo(_Start(cycles, self._launch)).with_outputs(_ATTEMPTS, main="requests")
        )
        new_attempts = (
            started.requests
            | "By partition" >> CollectParts()
            | "Read" >> beam.Map(_read, cycles)
            | "All read" >> CollectParts()
            | "Absorb" >> beam.ParDo(_Absorb(cycles, self._launch))
        )
        attempts = (new_attempts, started[_ATTEMPTS]) | "Attempts" >> beam.Flatten()
        return attempts | CloseEpochs(cycles.job, partial(_announce, cycles))


@dataclass
class _Pace:
    """When the start of the job last did each thing, and when it is next to look at the folder."""

    poller: StepPoller = field(default_factory=StepPoller)
    busy_at: float = 0.0
    next_look: float = 0.0
    pulsed_at: float = 0.0
    is_cancelled: bool = False


def _is_cancelled(cycles: Cycles, launch: int) -> bool:
    return cycles.folder.number(CANCELLED) >= launch


class _Start(beam.DoFn):
    """Starts a step when none is under way. While nothing happens, it looks at the folder less and less often."""

    PACE = value_state("pace")

    def __init__(self, cycles: Cycles, launch: int) -> None:
        self._cycles, self._launch = cycles, launch

    def process(self, beat: tuple[int, float], state: Any = PACE) -> Iterator[Any]:
        now, cycles = beat[1], self._cycles
        pace = state.read() or _Pace(busy_at=now)
        if not pace.is_cancelled and now - pace.pulsed_at > _PULSE_EVERY:
            pace.pulsed_at, pace.is_cancelled = now, _is_cancelled(cycles, self._launch)
            if not pace.is_cancelled:
                cycles.folder.write(PULSE, repr(time.time()).encode())
            state.write(pace)
        if pace.is_cancelled or now < pace.next_look:
            return
        last = pace.poller.poll(cycles.folder, now)
        if last is None:
            pace.next_look = now + pace.poller.pause(now)
        else:
            pace.busy_at = pace.busy_at if last.was_idle else now
            pace.next_look = now + cycles.pause(pace.busy_at, now)
            yield from [TaggedOutput(_ATTEMPTS, last.next)] if last.next else self._next_cycle(pace.poller, last, now)
        state.write(pace)

    def _next_cycle(self, poller: StepPoller, last: LastStep, now: float) -> Iterator[StepPart]:
        try:
            committed = self._cycles.folder.state_at(last.commits)
        except Overtaken:
            committed = self._cycles.folder.refreshed()
        try:
            requests = self._cycles.requests(committed)
        except Unreachable as error:
            _LOG.warning("%s", error)
            return
        cycle = _Cycle(poller.start(last, now), now, committed.runs, len(requests))
        for number, request in enumerate(requests):
            yield StepPart(_ToRead(cycle, number, request), cycle.step, key=number)


def _read(gathered: list[_ToRead], cycles: Cycles) -> StepPart:
    (asked,) = gathered
    result: ReadResult | None
    try:
        result = cycles.read(asked.request)
    except (InputError, OSError) as error:
        # A runner would retry a failure without end, and tell nobody.
        is_current = cycles.folder.refreshed().runs == asked.cycle.commits
        result = asked.request.held_up(str(error)) if is_current else None
    return StepPart(_Read(asked.cycle, result), asked.cycle.step, asked.number, asked.cycle.partitions)


class _Absorb(beam.DoFn):
    """Commits what a cycle read, which freezes it, and then starts to close the epochs that are complete."""

    def __init__(self, cycles: Cycles, launch: int) -> None:
        self._cycles, self._launch = cycles, launch
        self._problems: str | None = None

    def process(self, reads: list[_Read]) -> Iterator[ClosingAttempt]:
        cycles, folder, cycle = self._cycles, self._cycles.folder, reads[0].cycle
        results = [read.result for read in reads if read.result]
        try:
            before = folder.state_at(cycle.commits)
            if len(results) < len(reads):
                raise Overtaken
            self._report("\n".join(result.problem for result in results if result.problem))
            after, until = cycles.absorb(before, results, cycle.started_at)
            if (until > before.closed or any(each.sources for each in results)) and _is_cancelled(cycles, self._launch):
                return
            state = cycles.commit(before, after, results)
        except Overtaken:
            give_up_step(folder, cycle.step)
            return
        for name, value in cycles.gauges(state, cycle.started_at).items():
            Metrics.gauge("ldpstream", name).set(value)
        try:
            cycles.acknowledge(results)
        except Unreachable as error:
            _LOG.warning("%s", error)
        _announce(cycles, state)
        if until > state.closed:
            yield first_step(cycles.job, state, until, cycle.step)
        else:
            post_last_step(folder, LastStep(cycle.step, state.runs, was_idle=state is before))

    def _report(self, problems: str) -> None:
        """They may quote a row, so they stay out of the log."""
        if problems != self._problems:
            self._cycles.folder.put(PROBLEMS, problems.encode())
            self._problems = problems
            if problems:
                _LOG.warning("No epoch closes until what is in %s is put right.", self._cycles.folder.path(PROBLEMS))


def _announce(cycles: Cycles, state: State) -> None:
    try:
        cycles.announce(state)
    except Unreachable as error:
        _LOG.warning("%s", error)
