"""The bounded jobs that close epochs: from stored summaries and ledgers to tallies and new ledgers."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import is_in_process, run_job
from ldpstream.pipelines.progress import OnProgress, Progress, unwatched
from ldpstream.storage.closing import Closing, stored_shard
from ldpstream.storage.state.state import State
from ldpstream.transforms.bounded.search import MOST_SHARDS_HELD, FindDecisionsAtOnce
from ldpstream.transforms.bounded.stages import Answered, AnswerStored, FindDecisions
from ldpstream.transforms.job import Job
from ldpstream.transforms.local_refs import local_ref
from ldpstream.transforms.shard_cache import Cache
from ldpstream.transforms.shards import Order

_STAGES_PER_JOB = 12


@dataclass(frozen=True)
class CloseJob:
    """Closes the epochs after `state.closed` through `until`."""

    job: Job
    state: State
    until: int

    def run(self, options: PipelineOptions, progress: OnProgress = unwatched) -> State:
        """Return the state in which those epochs are closed."""
        closing, store = self.job.closing(self.state, self.until), self.job.folder.store_for(self.state.runs)
        progress(_searched(closing))
        while _is_staged(closing, options) and closing.decisions_left(self.state.plan) > _STAGES_PER_JOB:
            (closing,) = run_job(options, store, Closing, partial(self._search, order=self.order(closing)))
            progress(_searched(closing))
        with (
            contextlib.closing(Cache(store.folder)) as cache,
            local_ref(cache) as cache_ref,
            local_ref(_on_shard(progress)) as on_shard,
        ):
            order = replace(self.order(closing), cache=cache_ref, on_shard=on_shard)
            (answered,) = run_job(options, store, Answered, partial(self.build, order=order))
        progress(Progress("Making the estimates"))
        return self.job.closer.closed(self.state, store, answered.written, answered.closing.decisions, self.until)

    def order(self, closing: Closing) -> Order:
        """Return the order that takes a closing on."""
        stored = stored_shard(self.state, self.job.folder.store_for(self.state.runs), self.until)
        return Order(self.state.plan, closing, stored, self.job.keep_reports)

    def build(self, pipeline: beam.Pipeline, order: Order) -> Any:
        """Add the job that finds the remaining decisions and has the users answer."""
        decided = self._decided(pipeline, order, order.closing.decisions_left(order.plan))
        return decided | AnswerStored(self.job.study.epochs)

    def _search(self, pipeline: beam.Pipeline, order: Order) -> Any:
        return self._decided(pipeline, order, _STAGES_PER_JOB) | "Closing" >> beam.Map(lambda order: order.closing)

    def _decided(self, pipeline: beam.Pipeline, order: Order, stages: int) -> Any:
        first = pipeline | "Start" >> beam.Create([order], reshuffle=False)
        if not _is_staged(order.closing, pipeline.options):
            return (first,) | FindDecisionsAtOnce()
        known = order.closing.searches[0].standing.updates
        return (first,) | FindDecisions(order.plan, self.job.study.epochs, known, stages)


def _searched(closing: Closing) -> Progress:
    return Progress("Looking for changes", closing.settled - closing.closed, closing.until - closing.closed)


def _on_shard(progress: OnProgress) -> Callable[[Closing], None]:
    answered = itertools.count(1)

    def tell(closing: Closing) -> None:
        progress(Progress("Adding noise", next(answered), closing.shards) if closing.is_decided else _searched(closing))

    return tell


def _is_staged(closing: Closing, options: PipelineOptions) -> bool:
    """Stages spread the search over a cluster. In one process they would only hold all the users in memory."""
    return closing.shards > MOST_SHARDS_HELD and not is_in_process(options)
