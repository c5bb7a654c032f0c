"""`ldpstream stream`: follows a source, in this process or as one unbounded job on a cluster."""

import secrets
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Protocol

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    GoogleCloudOptions,
    PipelineOptions,
    StandardOptions,
)
from apache_beam.runners.runner import PipelineResult, PipelineState

from ldpstream.pipelines.close_job import close_epochs
from ldpstream.pipelines.cycles import Cycles
from ldpstream.pipelines.launch import cancel_on_flink, is_flink, is_in_process
from ldpstream.pipelines.sources.base import ReadResult
from ldpstream.pipelines.stream_job import FollowStream, heartbeats
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.records import Estimate
from ldpstream.storage.clock import steady_time
from ldpstream.storage.folder import CANCELLED, PROBLEMS, PULSE
from ldpstream.storage.keys import GivenKey
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.steps import read_last_step, skip_earlier_steps
from ldpstream.transforms.files.beam_files import fetch_key

_PAUSE = 0.5


class Listener(Protocol):
    """Is told what happens. All but `closed` is for the operator's eyes only."""

    def started(self, state: State) -> None: ...
    def closed(self, rows: Sequence[Estimate]) -> None: ...
    def read(self, sources: Sequence[InputRecord], state: State) -> None: ...
    def troubled(self, problem: str) -> None: ...


def run_stream(
    cycles: Cycles, key: GivenKey | None, options: PipelineOptions, listener: Listener, detach: bool
) -> None:
    """Return when the last epoch is closed or, with `detach`, when a cluster has the job."""
    plan, folder = cycles.study.plan(), cycles.folder
    if detach and is_in_process(options):
        raise InputError("--detach needs a cluster to leave the job with. Add --runner.")
    if key:
        fetch_key(key.place)
    try:
        cycles.source.partitions()
    except Unreachable as error:
        raise InputError(str(error)) from None
    with folder.opened(plan, key, fetch_key) as state:
        listener.started(state)
        if is_in_process(options):
            try:
                _loop(cycles, state, options, listener)
            finally:
                folder.sweep(has_finished=True)
        elif state.closed < cycles.last_epoch:
            detach = detach or bool(options.view_as(GoogleCloudOptions).template_location)
            _submit(cycles, folder.commit(state), options, listener, detach)


def _loop(cycles: Cycles, state: State, options: PipelineOptions, listener: Listener) -> None:
    """Run the cycles in this process. Each closing is a bounded job, and is committed with the rows that it closes."""
    state, busy_at = cycles.folder.commit(state), time.time()
    reported = cycles.folder.text(PROBLEMS).splitlines()
    while True:
        before, results, problems = state, [], []
        try:
            if state.closed < cycles.last_epoch:
                now = steady_time()
                results = _read_all(cycles, state)
                after, until = cycles.absorb(state, results, now)
                state = cycles.commit(state, after, results, close_epochs(cycles.job, after, until, options))
                listener.read([source for result in results for source in result.sources], state)
                listener.closed(cycles.folder.estimates_after(before.closed, state))
                cycles.acknowledge(results)
            cycles.announce(state)
            if state.closed >= cycles.last_epoch:
                return
        except Unreachable as error:
            problems.append(str(error))
        problems += filter(None, (result.problem for result in results))
        for problem in problems:
            listener.troubled(problem)
        if problems != reported:
            cycles.folder.put(PROBLEMS, "\n".join(reported := problems).encode())
        busy_at = busy_at if state is before else time.time()
        if not any(result.sources and not result.caught_up for result in results):
            time.sleep(max(_PAUSE, cycles.pause(busy_at, time.time())))


def _read_all(cycles: Cycles, state: State) -> list[ReadResult]:
    """Read each partition, so that one is fetched while another is decoded. A lone one is read where Ctrl-C ends it."""
    if len(requests := cycles.requests(state)) < 2:
        return list(map(cycles.read, requests))
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(cycles.read, requests))


def stream_pipeline(cycles: Cycles, launch: int, options: PipelineOptions) -> beam.Pipeline:
    """Return the unbounded job."""
    pipeline = beam.Pipeline(options=options)
    _ = heartbeats(pipeline) | FollowStream(cycles, launch)
    return pipeline


def _submit(cycles: Cycles, state: State, options: PipelineOptions, listener: Listener, detach: bool) -> None:
    """Start the unbounded job and, unless it is left to itself, watch the folder until it is done or is stopped."""
    folder, busy_at, launch = cycles.folder, time.time(), state.runs
    if is_flink(options.view_as(StandardOptions).runner) and not options.view_as(GoogleCloudOptions).job_name:
        options.view_as(GoogleCloudOptions).job_name = f"ldpstream-{secrets.token_hex(4)}"
    skip_earlier_steps(folder, launch)
    job = stream_pipeline(cycles, launch, options).run()
    if detach:
        return
    try:
        while state.closed < cycles.last_epoch or not cycles.has_published(state):
            if PipelineState.is_terminal(job.state):
                job.wait_until_finish()
                return
            time.sleep(max(_PAUSE, cycles.pause(busy_at, time.time())))
            before = state
            if read_last_step(folder).commits > state.runs:
                state, busy_at = folder.refreshed(), time.time()
            listener.read([], state)
            listener.closed(cycles.folder.estimates_after(before.closed, state))
            for problem in folder.text(PROBLEMS).splitlines():
                listener.troubled(problem)
    finally:
        if not PipelineState.is_terminal(job.state):
            try:
                folder.write(CANCELLED, str(launch).encode())
            finally:
                _cancel(job, options, listener)
        folder.write(PULSE, b"0")


def _cancel(job: PipelineResult, options: PipelineOptions, listener: Listener) -> None:
    name, master = options.view_as(GoogleCloudOptions).job_name, options.view_as(FlinkRunnerOptions).flink_master
    if is_flink(options.view_as(StandardOptions).runner) and not cancel_on_flink(master, name):
        listener.troubled(
            f"The job {name} has been told to stop working, but keeps its slots until you cancel it in Flink. "
            "Give --flink_master=HOST:PORT to have that done for you."
        )
    job.cancel()
    with suppress(RuntimeError):  # some runners report a cancelled job as a failure
        job.wait_until_finish()
