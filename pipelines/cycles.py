"""A stream goes in rounds: read what has come, close what is complete, and commit both at once.

The local loop and the unbounded Beam job take these same steps. A round that fails or is repeated
leaves no trace, because the source's position is committed together with the rows that it gave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from typing import Any

from ldpstream.pipelines.sources.base import ReadResult, Sink, Source
from ldpstream.pipelines.sources.lateness import LatenessPolicy
from ldpstream.protocol.errors import Unreachable
from ldpstream.readers.summaries import Summarizer
from ldpstream.readers.turnout import Turnout
from ldpstream.schemas.records import estimate_json
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import EpochCloser, shards_to_close
from ldpstream.storage.folder import Folder
from ldpstream.storage.ingest import Ingester, UnrecognizedMessages
from ldpstream.storage.state.cursors import Cursor
from ldpstream.storage.state.inputs import merged
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shards import check_shards
from ldpstream.transforms.beam_files import BeamFiles, durable_files

_ANNOUNCED = "private/announced"
_MOST_SMALL_SOURCES = 32
_SMALL_SOURCE_ROWS = 2_000_000


@dataclass(frozen=True)
class ReadRequest:
    """What the reader of one partition needs from the state."""

    partition: str
    cursor: Cursor
    closed: int
    known: frozenset[str]
    open_sizes: list[int]
    proven: bool
    canonical_ids: bool


@dataclass(frozen=True)
class Cycles:
    """One stream's settings, and the steps of a round."""

    study: Study
    out: str
    feed: Source
    policy: LatenessPolicy
    sink: Sink | None = None
    until: int | None = None
    keep_reports: bool = False
    shards: int | None = None

    def __post_init__(self) -> None:
        if self.until is not None:
            self.study.epochs.checked(self.until, "--until")
        if self.shards is not None:
            check_shards(self.shards)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def folder(self) -> Folder:
        """The output folder."""
        return Folder(durable_files(self.out), self.out, self.study)

    @cached_property
    def closer(self) -> EpochCloser:
        """Makes the state that follows a closing."""
        return EpochCloser(self.study, self.folder.store)

    @cached_property
    def _summarizer(self) -> Callable[[bool], Summarizer]:
        """Gives the summarizer for ids that are made canonical, or are not."""
        return cache(lambda is_canonical: Summarizer(self.study.with_canonical_ids(is_canonical), self.policy.lateness))

    @property
    def last_epoch(self) -> int:
        """The epoch after which the stream stops."""
        return self.until or self.study.epochs.count

    def shards_for(self, state: State, until: int) -> int:
        """Return how many shards to close epochs in."""
        return self.shards or shards_to_close(self.study, state, until, self.keep_reports)

    def errands(self, state: State) -> list[ReadRequest]:
        """Return an errand for each partition."""
        known, sizes = frozenset(state.known), state.open_sizes
        return [
            ReadRequest(
                name,
                state.cursors.get(name, Cursor()),
                state.closed,
                known,
                sizes,
                state.has_rows,
                state.identity.is_canonical,
            )
            for name in self.feed.partitions()
        ]

    def haul(self, errand: ReadRequest) -> ReadResult:
        """Read one partition into the private folder."""
        ingester = Ingester(
            self._summarizer(errand.canonical_ids),
            BeamFiles(),
            self.folder.store,
            errand.closed,
            errand.known,
            errand.open_sizes,
            errand.proven,
        )
        try:
            return self.feed.read(errand.partition, errand.cursor, ingester)
        except (Unreachable, UnrecognizedMessages) as error:
            return ReadResult(
                errand.partition, errand.cursor.position, False, memo=errand.cursor.memo, problem=str(error)
            )

    def absorb(self, state: State, hauls: Sequence[ReadResult], now: float) -> tuple[State, int]:
        """Return the state with the hauls in it, and the last epoch that is then complete."""
        state, fresh, _ = state.with_sources(
            [source for haul in hauls for source in haul.sources], self.study.input, self.folder.store
        )
        cursors = {}
        for haul in hauls:
            before = state.cursors.get(haul.partition, Cursor())
            passed = Turnout.union([before.passed, *(source.passed for source in haul.sources if source in fresh)])
            heard_at = now if haul.sources else before.heard_at
            caught_up_at = now if haul.caught_up else before.caught_up_at
            cursors[haul.partition] = Cursor(haul.position, haul.memo, passed, heard_at, caught_up_at)
        state = self._compacted(replace(state, cursors=state.cursors | cursors))
        if any(haul.problem for haul in hauls) or not (state.has_rows or self._is_live(now)):
            return state, state.closed
        return state, max(state.closed, min(self.last_epoch, self._complete_through(state, [*cursors.values()], now)))

    def commit(self, before: State, after: State, hauls: Sequence[ReadResult]) -> State:
        """Commit a round if it changed anything, and return the committed state."""
        if _progress(after) != _progress(before) or any(haul.sources for haul in hauls):
            before = self.folder.commit(after)
            self.folder.sweep()
        return before

    def acknowledge(self, hauls: Sequence[ReadResult]) -> None:
        """Tell the source about a committed round."""
        if receipts := [receipt for haul in hauls for receipt in haul.receipts]:
            self.feed.acknowledge(receipts)

    def has_published(self, state: State) -> bool:
        """Return whether the folder and the sink both have every closed epoch."""
        announced = self.sink is None or self.folder.note(_ANNOUNCED) >= state.closed
        return announced and self.folder.published_epochs() >= state.closed

    def announce(self, state: State) -> None:
        """Send the sink every closed epoch at least once."""
        if self.sink and (rows := state.estimates[int(self.folder.note(_ANNOUNCED)) :]):
            self.sink.send([(str(row.epoch), estimate_json(row, state.plan.fingerprint)) for row in rows])
            self.folder.put(_ANNOUNCED, str(state.closed).encode())

    def gauges(self, state: State, now: float) -> dict[str, int]:
        """Return figures for operators. All of them follow from `public/` and a clock."""
        end, lag = self.study.epochs.start_of(min(state.closed, self.last_epoch - 1) + 2), 0
        if isinstance(end, datetime) and state.closed < self.last_epoch:
            lag = max(0, round(now - (end + self.policy.lateness).timestamp()))
        return {
            "closed_epochs": state.closed,
            "updates_left": state.plan.updates - len(state.updates),
            "lag_seconds": lag,
        }

    def _is_live(self, now: float) -> bool:
        epochs = self.study.epochs
        return self.policy.due(epochs, now) > self.policy.due(epochs, self.policy.launched_at)

    def _complete_through(self, state: State, cursors: list[Cursor], now: float) -> int:
        epochs, policy = self.study.epochs, self.policy
        through = policy.complete_through(epochs, cursors, state.past_turnout, now)
        if all(policy.is_idle(cursor, now) for cursor in cursors):
            # No later event will ever come to vouch for the last epoch.
            if self.until and (epochs.rounds or policy.due(epochs, now) >= self.until):
                return self.until
            if state.complete_through(epochs, datetime.fromtimestamp(now, UTC) - policy.lateness) == epochs.count:
                return epochs.count
        return through

    def _compacted(self, state: State) -> State:
        small = [s for s in state.pending if not s.sha256 and sum(s.dated.values()) < _SMALL_SOURCE_ROWS]
        if len(small) <= _MOST_SMALL_SOURCES:
            return state
        return replace(state, pending=[s for s in state.pending if s not in small] + [merged(small, self.folder.store)])


def _progress(state: State) -> object:
    return state.closed, {name: cursor.position for name, cursor in state.cursors.items() if cursor.position}
