"""The bounded jobs that close epochs: from stored summaries and ledgers to tallies and new ledgers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import run_job
from ldpstream.storage import closing
from ldpstream.storage.closing import EpochCloser
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store, Written
from ldpstream.transforms.hints import Collection, Keyed
from ldpstream.transforms.stages import LEDGERS, REPORTS, AnswerEpochs, FindUpdates, Job, Schedule

_STAGES_PER_JOB = 12


@dataclass(frozen=True)
class CloseJob:
    """Closes the epochs after `state.closed` through `until`."""

    job: Job
    store: Store
    state: State
    until: int
    keep_reports: bool

    def run(self, options: PipelineOptions, closer: EpochCloser, progress: Callable[[str], None]) -> State:
        """Return the state in which those epochs are closed."""
        updates = self.state.updates_through(self.until)
        known = Schedule(updates, complete=not updates)
        while self._stages(known) > _STAGES_PER_JOB:
            (known,) = run_job(options, self.store, Schedule, self._searcher(known))
            progress(f"Found {len(known.updates)} updates so far")
        results = run_job(options, self.store, Written | Schedule, lambda pipeline: self.build(pipeline, known))
        (schedule,) = (result for result in results if isinstance(result, Schedule))
        written = [result for result in results if isinstance(result, Written)]
        if sum(file.kind == "ledger" for file in written) != self.job.shards:
            raise RuntimeError("The runner ended the job before every shard had answered. Nothing was closed.")
        return closer.closed(self.state, written, schedule.updates, self.until)

    def build(self, pipeline: beam.Pipeline, known: Schedule) -> Any:
        """Add the job that finds the remaining updates and has the users answer."""
        store, shards = self.store, self._shards(pipeline)
        schedule = shards | FindUpdates(self.job, known, self._stages(known))
        answers = (shards, schedule) | AnswerEpochs(self.job, self.keep_reports)
        straddling = pipeline | "Open" >> beam.Create(closing.straddling_files(self.state, self.until))
        return (
            schedule,
            answers["tallies"] | beam.combiners.ToList() | "Write tallies" >> beam.Map(closing.write_tallies, store),
            answers[LEDGERS] | "Write ledgers" >> beam.Map(closing.write_ledger, store),
            answers[REPORTS] | "Write reports" >> beam.Map(closing.write_reports, store),
            straddling | "Keep" >> beam.Map(closing.write_rest, store, self.until),
        ) | beam.Flatten()

    def _stages(self, known: Schedule) -> int:
        undecided = self.until - max([self.state.closed, *known.updates])
        return min(known.stages_left(self.job.plan), undecided)

    def _searcher(self, known: Schedule) -> Callable[[beam.Pipeline], Collection]:
        return lambda pipeline: self._shards(pipeline) | FindUpdates(self.job, known, _STAGES_PER_JOB)

    def _shards(self, pipeline: beam.Pipeline) -> Any:
        whole, shards = closing.whole_shard(self.state, self.store, self.until), self.job.shards
        numbers = pipeline | "Shards" >> beam.Create(range(shards))
        return numbers | "Place" >> beam.Map(lambda n: (n, replace(whole, number=n, shards=shards))).with_output_types(
            Keyed
        )
