"""Bounded events into an output folder, as `ldpstream run` takes in files."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from typing import Any

import apache_beam as beam

from ldpstream.readers.checks import check_inputs
from ldpstream.schemas.records import Estimate
from ldpstream.storage.closing import stored_shard
from ldpstream.storage.ingest import TRANSFORM_INPUT
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.transforms.bounded.stages import Answered, AnswerStored
from ldpstream.transforms.hints import Collection, Transform
from ldpstream.transforms.job import Job
from ldpstream.transforms.shards import Order

_LOG = logging.getLogger(__name__)


class ResumeFolder(Transform):
    """Records of stored summaries → an `Estimate` for each epoch that they close, once it is committed."""

    def __init__(self, job: Job, state: State, until: int | None, search: Transform) -> None:
        super().__init__()
        self._job, self._state, self._until, self._search = job, state, until, search

    def expand(self, records: Collection) -> Any:
        job, before, epochs = self._job, self._state, self._job.study.epochs
        whole = records | "Gather" >> beam.combiners.ToList() | "Join" >> beam.Map(_joined)
        order = whole | "Plan" >> beam.FlatMap(_order, job, before.runs, self._until)
        decided = (order,) | self._search
        answered = decided | "Settle" >> beam.Map(_settled, beam.pvalue.AsSingleton(whole), job) | AnswerStored(epochs)
        return whole | "Commit" >> beam.FlatMap(_commit, beam.pvalue.AsList(answered), job, before.runs)


def _joined(records: list[InputRecord]) -> InputRecord:
    return reduce(InputRecord.absorb, records, InputRecord(TRANSFORM_INPUT))


def _with_input(record: InputRecord, job: Job, commits: int) -> tuple[State, int]:
    """Return the state with the events, and the last epoch that may close unasked."""
    before, study = job.folder.state_at(commits), job.study
    earlier = [source for source in before.pending if source.sha256 or source.path == TRANSFORM_INPUT]
    advice = "Give each event once."
    check_inputs(study, [record], earlier, has_had_rows=before.has_rows, needs_rows=True, overlap_advice=advice)
    state, now = before.with_sources([record], study.input, job.folder.store_for(commits))[0], datetime.now(UTC)
    return state.holding_gaps(study, state.complete_through(study.epochs, now), now.timestamp())


def _order(record: InputRecord, job: Job, commits: int, until: int | None) -> Iterator[Order]:
    state, complete = _with_input(record, job, commits)
    until = until or complete
    if until > state.closed:
        yield Order(state.plan, job.closing(state, until), stored_shard(state, job.folder.store_for(commits), until))


def _settled(order: Order, record: InputRecord, job: Job) -> Order:
    """If the graph's stages ran out, close only the epochs whose decisions are known."""
    if (closing := order.closing).is_decided:
        return order
    _LOG.warning(
        "One graph holds the decisions through epoch %d. The next pipeline goes on from there.", closing.settled
    )
    state, store = _with_input(record, job, closing.commits)[0], job.folder.store_for(closing.commits)
    settled = replace(closing, until=closing.settled).as_decided()
    return replace(order, closing=settled, stored=stored_shard(state, store, settled.until))


def _commit(record: InputRecord, answered: list[Answered], job: Job, commits: int) -> list[Estimate]:
    before = state = _with_input(record, job, commits)[0]
    for each in answered:
        state = job.closer.closed(
            state, job.folder.store_for(commits), each.written, each.closing.decisions, each.closing.until
        )
    job.folder.commit(state)
    job.folder.sweep()
    return job.folder.estimates_after(before.closed, state)
