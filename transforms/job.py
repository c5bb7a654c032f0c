"""What every step of a job knows, and short names for Beam's types."""

import secrets
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

import apache_beam as beam

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.schedule.decisions import Decisions
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import ClosingAttempt
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shards import shards_for
from ldpstream.transforms.files.beam_files import BeamFiles, durable_files

Collection: TypeAlias = beam.PCollection[Any]
Collections: TypeAlias = Any
"""A tuple of them. Beam warns of any closer annotation."""
Transform: TypeAlias = beam.PTransform[Any, Any]
Keyed = beam.typehints.KV[int, Any]

_LONG_REPLAY, _FEW_USERS = 16, 10_000
"""A closing gets one shard if each would make more tallies than the first, from fewer rows each than the second."""
_MOST_MERGED = 4
"""Summaries take memory until they are merged, so they are never counted as fewer than 1/this of those stored."""


@dataclass(frozen=True)
class JobSettings:
    """A study, its output folder and the operator's choices. It is part of the job graph, so it holds no secret."""

    study: Study = field(compare=False)
    out: str
    keep_reports: bool = False
    shards: int | None = None
    """None lets each closing choose by its size."""
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells this job's `folder` from that of any other job on the same path."""

    @property
    def folder(self) -> Folder:
        """The output folder. The steps in one process share it, and with it the state and the centers last read."""
        return _shared_folder(self)

    def attempt(self, state: State, until: int, step: int = 0) -> ClosingAttempt:
        """Return a new attempt, with noise of its own, to close the epochs through `until`."""
        folder, shards = self.folder, self.shards or self._shards_to_close(state, until)
        known = map(Decisions.none_yet, state.standing, folder.centers.schedulers(state, folder.store))
        attempt = ClosingAttempt.begun(
            state.plan, folder.noise_key(state), shards, range(state.closed + 1, until + 1), known
        )
        attempt = replace(attempt, commits=state.runs, step=step)
        first = next((epoch for epoch in state.rows_by_open_epoch if epoch <= until), None)
        has_begun = any(each.updates for each in state.standing)
        if first and not (has_begun or state.plan.has_reserve):
            # The first epoch with any user is an update. Only a schedule would need to know how many it has.
            return attempt.after([Tally(first, active=1)], state.plan)
        return attempt if (first or has_begun) and attempt.most_decisions_left(state.plan) else attempt.as_decided()

    def _shards_to_close(self, state: State, until: int) -> int:
        """Return a number of shards. Kept messages have a file for each, so then it must not depend on the values."""
        plan, epochs = state.plan, until - state.closed
        if self.keep_reports:
            if users := None if plan.has_reserve else self.study.users:
                return shards_for(users * epochs, users)
            return shards_for(sum(state.open_turnout.values()), state.ledger_rows)
        # A shard costs a fixed time for each tally that it makes, which is most of a long replay of few users.
        tallies = epochs * len(plan.per_metric) * (1 + len(plan.at(until).segments))
        fewest = 1 if plan.has_reserve and tallies > max(_LONG_REPLAY, state.open_rows / _FEW_USERS) else 4
        if any(own.listing for own in plan.per_metric):
            return shards_for(state.open_rows, state.ledger_rows, fewest)
        # With no items, a user's summaries of one epoch become one as they are loaded.
        turnout = state.pending_turnout
        rows = max(sum(turnout.counts.values()), state.open_rows / _MOST_MERGED)
        return shards_for(rows, max(turnout.users, state.ledger_rows), fewest)


@lru_cache(maxsize=8)
def _shared_folder(job: JobSettings) -> Folder:
    return Folder(durable_files(job.out), job.out, job.study, BeamFiles())


def side_copy(collection: Collection, label: str) -> Any:
    """Return a copy of a collection that is also some step's main input, to be used as a side input.

    Beam's in-process engine may take the step that reads a collection for the one that makes it, depending on the order
    of a set. A side input of that collection is then empty, with no error.
    """
    return collection | f"{label} aside" >> beam.Map(lambda element: element)
