"""One step of the loop on unbounded input.

    ClosingAttempt → every shard (keyed state: counters, anchors) → global combine → GlobalUpdate, or the commit

Its input is already committed, and so frozen. What the center decides is posted in the output folder, where the start
of the job finds it and sends the next attempt.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions

from ldpstream.protocol.errors import InputError
from ldpstream.storage.closing import ClosedEpochs, ClosingAttempt
from ldpstream.storage.folder import Overtaken
from ldpstream.storage.state.state import State
from ldpstream.storage.steps import LastStep, give_up_step, post_last_step
from ldpstream.transforms.closing.combine import summed
from ldpstream.transforms.closing.requests import ShardRequest, ShardResult
from ldpstream.transforms.closing.shards import RunShards
from ldpstream.transforms.job import Collection, JobSettings, Keyed, Transform
from ldpstream.transforms.unbounded.collect import CollectParts, StepPart


class CloseEpochs(Transform):
    """Takes each ClosingAttempt one step on. `on_commit` is given each new state, once it is published."""

    def __init__(self, job: JobSettings, on_commit: Callable[[State], None] | None = None) -> None:
        super().__init__()
        self._job, self._on_commit = job, on_commit

    def expand(self, attempts: Collection) -> Any:
        # Prism splits a slow bundle, and then runs a key's other elements beside those under way, on stale state.
        # That would lose rows in any keyed step of the job. Other runners ignore this.
        attempts.pipeline.options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
        return (
            attempts
            | "Each shard" >> beam.FlatMap(_requests, self._job).with_output_types(Keyed)
            | "Shards" >> beam.ParDo(_RunShardsUnlessOvertaken(self._job))
            | "Parts" >> beam.Map(_as_part)
            | "All shards" >> CollectParts()
            | "Center" >> beam.Map(_conclude, self._job, self._on_commit)
        )


def first_step(job: JobSettings, state: State, until: int, step: int) -> ClosingAttempt:
    """Return a new attempt. For one epoch, shards answer at once, and again only if their votes bring a decision."""
    # Each step starts again from the committed ledgers, so an attempt stops at the next review or amendment.
    reviews = (each.schedule.next_review for each in state.standing if each.schedule and each.epoch == state.closed + 1)
    until = min([until, state.plan.edition_end(state.closed + 1), *(each for each in reviews if each > state.closed)])
    attempt = job.attempt(state, until, step)
    return attempt.as_decided() if until == state.closed + 1 else attempt


def _requests(attempt: ClosingAttempt, job: JobSettings) -> Iterator[tuple[int, list[ShardRequest]]]:
    try:
        request = ShardRequest.of(job, job.folder.state_at(attempt.commits), attempt)
    except Overtaken:
        give_up_step(job.folder, attempt.step)
    else:
        yield from ((each.shard, [each]) for each in request.for_each_shard())


class _RunShardsUnlessOvertaken(RunShards):
    """A step run again after a restore may find its files swept away. Failing would have it retried for ever."""

    def __init__(self, job: JobSettings) -> None:
        super().__init__()
        self._job = job

    def run(self, request: ShardRequest, counters: Any) -> tuple[ShardResult, Any]:
        try:
            return super().run(request, counters)
        except (InputError, OSError):
            if self._job.folder.refreshed().runs == request.attempt.commits:
                raise
            return ShardResult(request.shard, request.attempt), None


def _as_part(result: ShardResult) -> StepPart:
    return StepPart(result, result.attempt.step, result.shard, result.attempt.shards, attempt=result.attempt)


def _conclude(results: list[ShardResult], job: JobSettings, on_commit: Callable[[State], None] | None) -> None:
    """Add all shards' tallies up. Post the next attempt if they change this one, and otherwise commit."""
    attempt, folder, tallies = results[0].attempt, job.folder, summed(results)
    try:
        state = folder.state_at(attempt.commits)
        if (later := attempt.after(tallies, state.plan)) != attempt:
            post_last_step(folder, LastStep(attempt.step, state.runs, replace(later, step=attempt.step + 1)))
            return
        files = [file for result in results for file in result.files]
        if not attempt.has_all_ledgers(files):
            raise Overtaken
        state = folder.commit(state, ClosedEpochs(attempt.records(tallies, state.plan), files))
    except Overtaken:
        give_up_step(folder, attempt.step)
        return
    if on_commit:
        on_commit(state)
    post_last_step(folder, LastStep(attempt.step, state.runs))
