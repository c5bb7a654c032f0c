"""The bounded jobs that close epochs: from stored summaries and ledgers to tallies and new ledgers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import is_in_process, run_job
from ldpstream.storage.closing import Closing, stored_shard
from ldpstream.storage.state.state import State
from ldpstream.transforms.bounded.search import MOST_SHARDS_HELD, FindDecisionsAtOnce
from ldpstream.transforms.bounded.stages import Answered, AnswerStored, FindDecisions
from ldpstream.transforms.job import Job
from ldpstream.transforms.shard_cache import shared_cache
from ldpstream.transforms.shards import Order

_STAGES_PER_JOB = 12


@dataclass(frozen=True)
class CloseJob:
    """Closes the epochs after `state.closed` through `until`."""

    job: Job
    state: State
    until: int

    def run(self, options: PipelineOptions, progress: Callable[[str], None]) -> State:
        """Return the state in which those epochs are closed."""
        closing, store = self.job.closing(self.state, self.until), self.job.folder.store_for(self.state.runs)
        while _is_staged(closing, options) and closing.decisions_left(self.state.plan) > _STAGES_PER_JOB:
            (closing,) = run_job(options, store, Closing, partial(self._search, closing=closing))
            progress(f"Looked at epochs through {closing.settled}")
        with shared_cache(store.folder) as cache:
            (answered,) = run_job(options, store, Answered, partial(self.build, closing=closing, cache=cache))
        return self.job.closer.closed(self.state, store, answered.written, answered.closing.decisions, self.until)

    def build(self, pipeline: beam.Pipeline, closing: Closing, cache: str = "") -> Any:
        """Add the job that finds the remaining decisions and has the users answer."""
        return self._decided(pipeline, closing, closing.decisions_left(self.state.plan), cache) | AnswerStored(
            self.job.study.epochs
        )

    def _search(self, pipeline: beam.Pipeline, closing: Closing) -> Any:
        return self._decided(pipeline, closing, _STAGES_PER_JOB) | "Closing" >> beam.Map(lambda order: order.closing)

    def _decided(self, pipeline: beam.Pipeline, closing: Closing, stages: int, cache: str = "") -> Any:
        state, job = self.state, self.job
        stored = stored_shard(state, job.folder.store_for(state.runs), self.until)
        order = pipeline | "Start" >> beam.Create(
            [Order(state.plan, closing, stored, job.keep_reports, cache)], reshuffle=False
        )
        if not _is_staged(closing, pipeline.options):
            return (order,) | FindDecisionsAtOnce()
        return (order,) | FindDecisions(state.plan, job.study.epochs, closing.searches[0].standing.updates, stages)


def _is_staged(closing: Closing, options: PipelineOptions) -> bool:
    """Stages spread the search over a cluster. In one process they would only hold all the users in memory."""
    return closing.shards > MOST_SHARDS_HELD and not is_in_process(options)
