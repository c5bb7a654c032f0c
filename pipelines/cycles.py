"""A stream goes in cycles: read what has come, commit it, and close what is complete.

The local loop and the unbounded Beam job take these same steps. A cycle that fails or is repeated
leaves no trace, because the source's position is committed together with the rows that it gave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from typing import Any

from ldpstream.pipelines.sources.base import ReadResult, Sink, Source
from ldpstream.pipelines.sources.lateness import LatenessPolicy
from ldpstream.protocol.errors import FULL_DISK, Unreachable
from ldpstream.readers.checks.refusals import UnrecognizedMessages
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.records import Estimate, estimate_json
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import ClosedEpochs
from ldpstream.storage.folder import Folder
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.intake import take_in
from ldpstream.storage.state.inputs import Cursor, InputRecord, merged
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shards import check_shards
from ldpstream.transforms.files.beam_files import BeamFiles
from ldpstream.transforms.job import JobSettings

_ANNOUNCED = "private/announced"
"""The last epoch that the sink is known to have."""
_MOST_SMALL_INPUTS, _SMALL_INPUT_ROWS = 32, 2_000_000
"""Each cycle's messages are one input. Once there are this many that have fewer than these rows, they are merged."""
_LONGEST_PAUSE = 5.0
"""In seconds, between two cycles."""


@dataclass(frozen=True)
class ReadRequest:
    """What the reader of one partition needs from the state."""

    partition: str
    cursor: Cursor
    commits: int
    closed: int
    known: frozenset[str]
    open_files: list[InputRecord]
    has_had_rows: bool
    canonical_ids: bool

    def held_up(self, problem: str) -> ReadResult:
        """Return the result of not being able to read."""
        return ReadResult(self.partition, self.cursor.position, False, memo=self.cursor.memo, problem=problem)


@dataclass(frozen=True)
class Cycles:
    """One stream's settings, and the steps of a cycle."""

    job: JobSettings
    source: Source
    policy: LatenessPolicy
    sink: Sink | None = None
    until: int | None = None

    def __post_init__(self) -> None:
        if self.until is not None:
            self.study.epochs.checked(self.until, "--until")
        if self.job.shards is not None:
            check_shards(self.job.shards)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def study(self) -> Study:
        """The study."""
        return self.job.study

    @property
    def folder(self) -> Folder:
        """The output folder."""
        return self.job.folder

    @cached_property
    def _summarizer(self) -> Callable[[bool], Summarizer]:
        """Gives the summarizer for ids that are made canonical, or are not."""
        return cache(lambda is_canonical: Summarizer(self.study.with_canonical_ids(is_canonical), self.policy.lateness))

    @cached_property
    def _announced(self) -> set[int]:
        """The numbers of epochs that this process knows the sink to have had."""
        return {0}

    @property
    def last_epoch(self) -> int:
        """The epoch after which the stream stops."""
        return self.until or self.study.epochs.last

    def requests(self, state: State) -> list[ReadRequest]:
        """Return a request for each partition."""
        shared = state.runs, state.frozen_through, frozenset(state.known), state.open_files, state.has_rows
        return [
            ReadRequest(name, state.cursors.get(name, Cursor()), *shared, state.identity.is_canonical)
            for name in self.source.partitions()
        ]

    def read(self, request: ReadRequest) -> ReadResult:
        """Read one partition into the private folder."""
        summarizer, store = self._summarizer(request.canonical_ids), self.folder.store_for(request.commits)
        ingester = Ingester(
            summarizer, BeamFiles(), store, request.closed, request.known, request.open_files, request.has_had_rows
        )
        try:
            return self.source.read(request.partition, request.cursor, ingester)
        except (Unreachable, UnrecognizedMessages) as error:
            return request.held_up(str(error))
        except OSError as error:
            if error.errno in FULL_DISK:
                raise
            return request.held_up(str(error))

    def absorb(self, state: State, results: Sequence[ReadResult], now: float) -> tuple[State, int]:
        """Return the state with what was read, and the last epoch that is then complete."""
        inputs = [record for result in results for record in result.sources]
        intake = take_in(self.study, state, inputs, self.folder.store_for(state.runs), is_bounded=False)
        state, fresh = intake.state, set(map(id, intake.new))
        cursors, earlier = {}, [state.cursors.get(result.partition, Cursor()) for result in results]
        for result, before in zip(results, earlier, strict=True):
            passed = Turnout.union(
                [before.passed, *(record.passed for record in result.sources if id(record) in fresh)]
            )
            silent_since = self.policy.silent_since(before, earlier, now) if inputs else before.heard_at
            heard_at = now if result.sources else silent_since
            caught_up_at = now if result.caught_up else before.caught_up_at
            cursors[result.partition] = Cursor(
                result.position, result.memo, passed, heard_at, caught_up_at, result.origin or before.origin
            )
        state = self._compacted(replace(state, cursors=state.cursors | cursors))
        if any(result.problem for result in results) or not (state.has_rows or self._is_live(now)):
            return state, state.closed
        complete = min(self.last_epoch, self._complete_through(state, [*cursors.values()], now))
        if complete > state.closed:
            state = state.checked(self.study)  # the study's [input] may have changed since the last input came
            complete = (state.findings.first_stop(complete) or complete + 1) - 1
        return state.holding_gaps(self.study, max(state.closed, complete), now)

    def commit(
        self, before: State, after: State, results: Sequence[ReadResult], closed: ClosedEpochs | None = None
    ) -> State:
        """Commit a cycle unless it changed nothing, and return the committed state."""
        has_news = closed or _positions(after) != _positions(before) or any(result.sources for result in results)
        if has_news:
            return self.folder.commit(after, closed)
        self.folder.post_alerts(before)
        return before

    def acknowledge(self, results: Sequence[ReadResult]) -> None:
        """Tell the source about a committed cycle."""
        if receipts := [receipt for result in results for receipt in result.receipts]:
            self.source.acknowledge(receipts)

    def has_published(self, state: State) -> bool:
        """Return whether the folder and the sink both have every closed epoch."""
        announced = self.sink is None or self.folder.number(_ANNOUNCED) >= state.closed
        return announced and self.folder.published_epochs() >= state.closed

    def announce(self, state: State) -> None:
        """Send the sink every closed epoch at least once."""
        if self.sink is None or state.closed in self._announced:
            return
        if rows := self.folder.estimates_after(int(self.folder.number(_ANNOUNCED)), state):
            self.sink.send([(_key_of(row), estimate_json(row, self.study)) for row in rows])
            self.folder.write(_ANNOUNCED, str(state.closed).encode())
        self._announced.add(state.closed)

    def pause(self, busy_at: float, now: float) -> float:
        """Return how long to wait for the next cycle: the longer nothing has happened, the longer."""
        epochs, lateness = self.study.epochs, self.policy.lateness.total_seconds()
        if epochs.rounds:
            return min(_LONGEST_PAUSE, (now - busy_at) / 2)
        # An epoch's deadline is something that happens.
        due = epochs.at(now - lateness)
        deadlines = [edge / 10**6 + lateness for edge in epochs.edges[max(0, due - 1) : due + 1]]
        quiet = now - max([busy_at, *(deadline for deadline in deadlines if deadline <= now)])
        return min(_LONGEST_PAUSE, quiet / 2, *(deadline - now for deadline in deadlines if deadline > now))

    def gauges(self, state: State, now: float) -> dict[str, int]:
        """Return figures for operators. All of them follow from `public/` and a clock."""
        end, lag = self.study.epochs.start_of(min(state.closed, self.last_epoch - 1) + 2), 0
        if isinstance(end, datetime) and state.closed < self.last_epoch:
            lag = max(0, round(now - (end + self.policy.lateness).timestamp()))
        return {
            "closed_epochs": state.closed,
            "updates_left": state.plan.at(state.closed + 1).updates - state.standing[0].updates,
            "lag_seconds": lag,
        }

    def _is_live(self, now: float) -> bool:
        """Return whether an epoch has run out of lateness while this stream was watching."""
        epochs = self.study.epochs
        return self.policy.due(epochs, now) > self.policy.due(epochs, self.policy.launched_at)

    def _complete_through(self, state: State, cursors: list[Cursor], now: float) -> int:
        epochs, policy = self.study.epochs, self.policy
        through = policy.complete_through(epochs, cursors, state.past_turnout, now)
        if all(policy.is_idle(cursor, now) for cursor in cursors):
            # No later event will ever come to vouch for the last epoch.
            if self.until and (epochs.rounds or policy.due(epochs, now) >= self.until):
                return self.until
            if state.complete_through(epochs, datetime.fromtimestamp(now, UTC) - policy.lateness) == epochs.last:
                return epochs.last
        return through

    def _compacted(self, state: State) -> State:
        """Return the state with its small batches of messages as one input, if there are many."""
        small = [s for s in state.pending if not s.sha256 and sum(s.dated.values()) < _SMALL_INPUT_ROWS]
        if len(small) <= _MOST_SMALL_INPUTS:
            return state
        whole = merged(small, self.folder.store_for(state.runs))
        return replace(state, pending=[s for s in state.pending if s not in small] + [whole])


def _key_of(row: Estimate) -> str:
    """A compacted topic keeps one record for each key."""
    return "/".join(filter(None, [str(row.epoch), row.metric, row.segment]))


def _positions(state: State) -> object:
    """Return what is worth a commit of a cycle that had no rows: a source has moved on, or a gap or finding is new."""
    positions = {name: (c.position, c.origin) for name, c in state.cursors.items() if c.position or c.origin}
    return state.gaps, state.findings, positions
