"""`ldpstream stream`: follows a source, in this process or as one unbounded job on a cluster."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions
from apache_beam.runners.runner import PipelineState

from ldpstream.pipelines.close_job import CloseJob
from ldpstream.pipelines.cycles import Cycles
from ldpstream.pipelines.launch import is_in_process
from ldpstream.pipelines.stream_job import PROBLEMS, FollowStream, heartbeats
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.records import Estimate
from ldpstream.storage.folder import PULSE
from ldpstream.storage.keys import GivenKey
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.transforms.beam_files import fetch_key
from ldpstream.transforms.stages import Job

_PAUSE = 0.5


class Listener(Protocol):
    """Is told what happens. All but `closed` is for the operator's eyes only."""

    def started(self, state: State) -> None: ...
    def closed(self, rows: Sequence[Estimate]) -> None: ...
    def read(self, sources: Sequence[InputRecord], state: State) -> None: ...
    def troubled(self, problem: str) -> None: ...


def run_stream(
    rounds: Cycles, key: GivenKey | None, options: PipelineOptions, listener: Listener, detach: bool
) -> None:
    """Return when the last epoch is closed or, with `detach`, when a cluster has the job."""
    plan, folder = rounds.study.plan(), rounds.folder
    if detach and is_in_process(options):
        raise InputError("--detach needs a cluster to leave the job with. Add --runner.")
    if key:
        fetch_key(key.place)
    try:
        rounds.feed.partitions()
    except Unreachable as error:
        raise InputError(str(error)) from None
    with folder.opened(plan, key, fetch_key) as state:
        listener.started(state)
        if is_in_process(options):
            try:
                _loop(rounds, state, options, listener)
            finally:
                folder.sweep()
        elif state.closed < rounds.last_epoch:
            detach = detach or bool(options.view_as(GoogleCloudOptions).template_location)
            _submit(rounds, folder.commit(state), options, listener, detach)


def _loop(rounds: Cycles, state: State, options: PipelineOptions, listener: Listener) -> None:
    state = rounds.folder.commit(state)
    while True:
        before, hauls = state, []
        try:
            if state.closed < rounds.last_epoch:
                now = time.time()
                hauls = [rounds.haul(errand) for errand in rounds.errands(state)]
                after, until = rounds.absorb(state, hauls, now)
                if until > state.closed:
                    shards = rounds.shards_for(after, until)
                    job = Job(state.plan, rounds.study.epochs, rounds.folder.noise_key(state), shards)
                    closing = CloseJob(job, rounds.folder.store, after, until, rounds.keep_reports)
                    after = closing.run(options, rounds.closer, lambda step: None)
                state = rounds.commit(state, after, hauls)
                listener.read([source for haul in hauls for source in haul.sources], state)
                listener.closed(state.estimates[before.closed :])
                rounds.acknowledge(hauls)
            rounds.announce(state)
            if state.closed >= rounds.last_epoch:
                return
        except Unreachable as error:
            listener.troubled(str(error))
        for problem in filter(None, (haul.problem for haul in hauls)):
            listener.troubled(problem)
        if not any(haul.sources and not haul.caught_up for haul in hauls):
            time.sleep(_PAUSE)


def stream_pipeline(rounds: Cycles, options: PipelineOptions) -> beam.Pipeline:
    """Return the unbounded job."""
    pipeline = beam.Pipeline(options=options)
    _ = heartbeats(pipeline, _PAUSE) | FollowStream(rounds)
    return pipeline


def _submit(rounds: Cycles, state: State, options: PipelineOptions, listener: Listener, detach: bool) -> None:
    job, folder = stream_pipeline(rounds, options).run(), rounds.folder
    if detach:
        return
    try:
        while state.closed < rounds.last_epoch or not rounds.has_published(state):
            if PipelineState.is_terminal(job.state):
                job.wait_until_finish()
                return
            time.sleep(_PAUSE)
            before, state = state, folder.state() or state
            listener.read([], state)
            listener.closed(state.estimates[before.closed :])
            for problem in folder.text(PROBLEMS).splitlines():
                listener.troubled(problem)
    finally:
        if not PipelineState.is_terminal(job.state):
            job.cancel()
            with suppress(RuntimeError):  # some runners report a cancelled job as a failure
                job.wait_until_finish()
        folder.put(PULSE, b"0")
