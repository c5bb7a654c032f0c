"""The bounded jobs that close epochs: from stored summaries and ledgers to tallies and new ledgers."""

import itertools
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import is_in_process, run_job
from ldpstream.pipelines.progress import OnProgress, Progress, unwatched
from ldpstream.schemas.epochs import Epochs
from ldpstream.storage.closing import ClosedEpochs, ClosingAttempt
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import read_tallies, write_tallies
from ldpstream.storage.tables.store import ClosingFile, Store
from ldpstream.transforms.bounded.close import MOST_SHARDS_FOR_ONE_WORKER, AllAnswers, AnswerEpochs, FindDecisions
from ldpstream.transforms.closing.cache import Cache
from ldpstream.transforms.closing.local_refs import local_ref
from ldpstream.transforms.closing.requests import ShardRequest
from ldpstream.transforms.job import JobSettings

_STAGES_PER_JOB = 12
"""A graph of many stages is slow to build and to start, and most closings need few."""


def close_epochs(
    job: JobSettings, state: State, until: int, options: PipelineOptions, progress: OnProgress = unwatched
) -> ClosedEpochs | None:
    """Have the users answer for the open epochs through `until`, if there are any. Nothing is committed."""
    if until <= state.closed:
        return None
    request, epochs = ShardRequest.of(job, state, job.attempt(state, until)), job.study.epochs
    store = job.folder.store_for(state.runs)
    progress(_looking(request.attempt))
    while (_stages(request, options) or 0) > _STAGES_PER_JOB:
        (attempt,) = run_job(options, store, ClosingAttempt, lambda p, r=request: _decisions_job(p, r, epochs))  # type: ignore[misc]
        request = replace(request, attempt=attempt)
        progress(_looking(attempt))
    with closing(Cache(store.folder)) as cache, local_ref(cache) as cached, local_ref(_on_shard(progress)) as told:
        last = replace(request, cache=cached, on_progress=told)
        ((attempt, files),) = run_job(
            options, store, tuple[ClosingAttempt, list[ClosingFile]], lambda p: answer_job(p, last, epochs, store)
        )
    progress(Progress("Making the estimates"))
    return AllAnswers(attempt, read_tallies(files, store), files).closed_epochs(state.plan)


def answer_job(pipeline: beam.Pipeline, request: ShardRequest, epochs: Epochs, store: Store) -> Any:
    """Add the job that finds the remaining decisions and has the users answer. It gives the attempt, and its files."""
    first = pipeline | "Start" >> beam.Create([request], reshuffle=False)
    decided = (first,) | FindDecisions(epochs, _stages(request, pipeline.options))
    answers = (decided,) | AnswerEpochs(epochs)
    return answers | "Store" >> beam.Map(lambda each: (each.attempt, [*each.files, write_tallies(each.tallies, store)]))


def _decisions_job(pipeline: beam.Pipeline, request: ShardRequest, epochs: Epochs) -> Any:
    first = pipeline | "Start" >> beam.Create([request], reshuffle=False)
    return (first,) | FindDecisions(epochs, _STAGES_PER_JOB) | "Attempt" >> beam.Map(lambda each: each.attempt)


def _stages(request: ShardRequest, options: PipelineOptions) -> int | None:
    """Return how many stages may be needed, or None for one worker. In one process, stages would only cost memory."""
    return request.attempt.most_decisions_left(request.plan) if _is_staged(request.attempt, options) else None


def _is_staged(attempt: ClosingAttempt, options: PipelineOptions) -> bool:
    return attempt.shards > MOST_SHARDS_FOR_ONE_WORKER and not is_in_process(options)


def _looking(attempt: ClosingAttempt) -> Progress:
    return Progress("Looking for changes", attempt.settled - attempt.closed, attempt.until - attempt.closed)


def _on_shard(progress: OnProgress) -> Callable[[ClosingAttempt], None]:
    answered = itertools.count(1)

    def tell(attempt: ClosingAttempt) -> None:
        progress(Progress("Adding noise", next(answered), attempt.shards) if attempt.is_decided else _looking(attempt))

    return tell
