"""A stream goes in rounds: read what has come, close what is complete, and commit both at once.

The local loop and the unbounded Beam job take these same steps. A round that fails or is repeated
leaves no trace, because the source's position is committed together with the rows that it gave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from typing import Any

from ldpstream.pipelines.feed import Feed, Haul, Outlet
from ldpstream.protocol.errors import Unreachable
from ldpstream.schemas.records import estimate_json
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import Registrar, shards_to_close
from ldpstream.storage.folder import Folder
from ldpstream.storage.intake import Intake, Unproven
from ldpstream.storage.shards import check_shards
from ldpstream.storage.sources import merged
from ldpstream.storage.state import State
from ldpstream.storage.summaries import Summarizer
from ldpstream.storage.turnout import Turnout
from ldpstream.storage.watermarks import Cursor, Patience
from ldpstream.transforms.beam_files import BeamFiles, durable_files

_ANNOUNCED = "private/announced"
_MOST_SMALL_SOURCES = 32
_SMALL_SOURCE_ROWS = 2_000_000


@dataclass(frozen=True)
class Errand:
    """What the reader of one partition needs from the state."""

    partition: str
    cursor: Cursor
    closed: int
    known: frozenset[str]
    open_sizes: list[int]
    proven: bool
    canonical_ids: bool


@dataclass(frozen=True)
class Rounds:
    """One stream's settings, and the steps of a round."""

    study: Study
    out: str
    feed: Feed
    patience: Patience
    outlet: Outlet | None = None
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
    def registrar(self) -> Registrar:
        """Makes the state that follows a closing."""
        return Registrar(self.study, self.folder.store)

    @cached_property
    def _summarizer(self) -> Callable[[bool], Summarizer]:
        """Gives the summarizer for ids that are made canonical, or are not."""
        return cache(
            lambda is_canonical: Summarizer(self.study.with_canonical_ids(is_canonical), self.patience.lateness)
        )

    @property
    def last_epoch(self) -> int:
        """The epoch after which the stream stops."""
        return self.until or self.study.epochs.count

    def shards_for(self, state: State, until: int) -> int:
        """Return how many shards to close epochs in."""
        return self.shards or shards_to_close(self.study, state, until, self.keep_reports)

    def errands(self, state: State) -> list[Errand]:
        """Return an errand for each partition."""
        known, sizes = frozenset(state.known), state.open_sizes
        return [
            Errand(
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

    def haul(self, errand: Errand) -> Haul:
        """Read one partition into the private folder."""
        intake = Intake(
            self._summarizer(errand.canonical_ids),
            BeamFiles(),
            self.folder.store,
            errand.closed,
            errand.known,
            errand.open_sizes,
            errand.proven,
        )
        try:
            return self.feed.read(errand.partition, errand.cursor, intake)
        except (Unreachable, Unproven) as error:
            return Haul(errand.partition, errand.cursor.position, False, memo=errand.cursor.memo, problem=str(error))

    def absorb(self, state: State, hauls: Sequence[Haul], now: float) -> tuple[State, int]:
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

    def commit(self, before: State, after: State, hauls: Sequence[Haul]) -> State:
        """Commit a round if it changed anything, and return the committed state."""
        if _progress(after) != _progress(before) or any(haul.sources for haul in hauls):
            before = self.folder.commit(after)
            self.folder.sweep()
        return before

    def acknowledge(self, hauls: Sequence[Haul]) -> None:
        """Tell the source about a committed round."""
        if receipts := [receipt for haul in hauls for receipt in haul.receipts]:
            self.feed.acknowledge(receipts)

    def has_published(self, state: State) -> bool:
        """Return whether the folder and the outlet both have every closed epoch."""
        announced = self.outlet is None or self.folder.note(_ANNOUNCED) >= state.closed
        return announced and self.folder.published_epochs() >= state.closed

    def announce(self, state: State) -> None:
        """Send the outlet every closed epoch at least once."""
        if self.outlet and (rows := state.estimates[int(self.folder.note(_ANNOUNCED)) :]):
            self.outlet.send([(str(row.epoch), estimate_json(row, state.plan.fingerprint)) for row in rows])
            self.folder.put(_ANNOUNCED, str(state.closed).encode())

    def gauges(self, state: State, now: float) -> dict[str, int]:
        """Return figures for operators. All of them follow from `public/` and a clock."""
        end, lag = self.study.epochs.start_of(min(state.closed, self.last_epoch - 1) + 2), 0
        if isinstance(end, datetime) and state.closed < self.last_epoch:
            lag = max(0, round(now - (end + self.patience.lateness).timestamp()))
        return {
            "closed_epochs": state.closed,
            "updates_left": state.plan.updates - len(state.updates),
            "lag_seconds": lag,
        }

    def _is_live(self, now: float) -> bool:
        epochs = self.study.epochs
        return self.patience.due(epochs, now) > self.patience.due(epochs, self.patience.launched_at)

    def _complete_through(self, state: State, cursors: list[Cursor], now: float) -> int:
        epochs, patience = self.study.epochs, self.patience
        through = patience.complete_through(epochs, cursors, state.past_turnout, now)
        if all(patience.is_idle(cursor, now) for cursor in cursors):
            # No later event will ever come to vouch for the last epoch.
            if self.until and (epochs.rounds or patience.due(epochs, now) >= self.until):
                return self.until
            if state.complete_through(epochs, datetime.fromtimestamp(now, UTC) - patience.lateness) == epochs.count:
                return epochs.count
        return through

    def _compacted(self, state: State) -> State:
        small = [s for s in state.pending if not s.sha256 and sum(s.dated.values()) < _SMALL_SOURCE_ROWS]
        if len(small) <= _MOST_SMALL_SOURCES:
            return state
        return replace(state, pending=[s for s in state.pending if s not in small] + [merged(small, self.folder.store)])


def _progress(state: State) -> object:
    return state.closed, {name: cursor.position for name, cursor in state.cursors.items() if cursor.position}
