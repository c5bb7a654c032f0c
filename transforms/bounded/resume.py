"""Bounded events into an output folder, in a user's own pipeline: the steps of `ldpstream run`, in one graph."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from ldpstream.schemas.records import Estimate
from ldpstream.storage.ingest import TRANSFORM_INPUT
from ldpstream.storage.intake import take_in
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.transforms.bounded.close import AnswerEpochs, FindDecisions
from ldpstream.transforms.closing.requests import ShardRequest
from ldpstream.transforms.job import Collection, JobSettings, Transform, side_copy

_LOG = logging.getLogger(__name__)


class ResumeFolder(Transform):
    """Records of stored summaries → an `Estimate` for each epoch that they close, once it is committed.

    The state with the new input is large, so each step that needs it works it out again from the committed one.
    """

    def __init__(self, job: JobSettings, commits: int, until: int | None, find_decisions: FindDecisions) -> None:
        super().__init__()
        self._job, self._commits, self._until, self._find_decisions = job, commits, until, find_decisions

    def expand(self, records: Collection) -> Any:
        job, commits = self._job, self._commits
        whole = records | "Gather" >> beam.combiners.ToList() | "Join" >> beam.Map(_joined)
        request = whole | "Request" >> beam.FlatMap(_request, job, commits, self._until)
        settle = beam.Map(_settled, AsSingleton(side_copy(whole, "Input")), job)
        decided = (request,) | self._find_decisions | "Settle" >> settle
        answers = (decided,) | AnswerEpochs(job.study.epochs)
        return whole | "Commit" >> beam.FlatMap(_commit, AsList(answers), job, commits)


def _joined(records: list[InputRecord]) -> InputRecord:
    return reduce(InputRecord.absorb, records, InputRecord(TRANSFORM_INPUT))


def _with_input(record: InputRecord, job: JobSettings, commits: int) -> tuple[State, int]:
    """Return the state with the events, and the last epoch that may close unasked."""
    before, store = job.folder.state_at(commits), job.folder.store_for(commits)
    state = take_in(job.study, before, [record], store, is_bounded=True).state
    return state.closable(job.study, datetime.now(UTC), is_all_input=True)


def _request(record: InputRecord, job: JobSettings, commits: int, until: int | None) -> Iterator[ShardRequest]:
    state, complete = _with_input(record, job, commits)
    state.findings.require_none_through(until := until or complete)
    for warning in state.findings.since(state.closed + 1).in_words():
        _LOG.warning("%s", warning)
    if until > state.closed:
        yield ShardRequest.of(job, state, job.attempt(state, until))


def _settled(request: ShardRequest, record: InputRecord, job: JobSettings) -> ShardRequest:
    """If the graph's stages ran out, close only the epochs whose decisions are known."""
    if (attempt := request.attempt).is_decided:
        return request
    _LOG.warning(
        "One graph holds the decisions through epoch %d. The next pipeline goes on from there.", attempt.settled
    )
    state = _with_input(record, job, attempt.commits)[0]
    return ShardRequest.of(job, state, replace(attempt, until=attempt.settled).as_decided())


def _commit(record: InputRecord, answers: Sequence[Any], job: JobSettings, commits: int) -> list[Estimate]:
    before = _with_input(record, job, commits)[0]
    state = job.folder.commit(before, next((each.closed_epochs(before.plan) for each in answers), None))
    return job.folder.estimates_after(before.closed, state)
