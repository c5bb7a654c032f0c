"""The record of a study's progress. Replacing it is what commits a run."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from pydantic import TypeAdapter, with_config

from ldpstream.protocol.center.bulletins import bulletin_in
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Bulletin, as_decisions
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.records import Estimate, stamp
from ldpstream.schemas.study import Input, Study
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.state.collection import Collection
from ldpstream.storage.state.completeness import complete_through, last_reached
from ldpstream.storage.state.cursors import Cursor
from ldpstream.storage.state.gaps import Gaps
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.migrations import migrated
from ldpstream.storage.tables.store import Store, Stored, Written

_VERSION = 2
"""Of this file alone. A release that knows only format 1 would read ids and draw noise otherwise, and refuses it."""


@with_config(ser_json_inf_nan="constants")
@dataclass(frozen=True)
class State:
    """Everything needed to go on, directly or through the files that it names."""

    terms: dict[str, Any]
    plan: Plan
    """Kept, not derived again: a better calibration in a later release must not move the cohorts."""
    key_check: str
    """Empty where devices hold their own keys."""
    key_file: str | None = None
    """Where the key was last given, unless it is the folder's own."""
    repeats_noise: bool = False
    """Whether the key was given with --key."""
    identity: Identity = field(default_factory=lambda: Identity(None))
    runs: int = 0
    """How many commits there have been."""
    estimates: list[Estimate] = field(default_factory=list)
    """The closed epochs' rows, unless they are in the archive. The last never is."""
    archive: Archive = field(default_factory=Archive)
    past_turnout: dict[int, int] = field(default_factory=dict)
    """About how many users had rows in each, usable or not."""
    tallies: list[Stored] = field(default_factory=list)
    """Of every closed epoch, unless `center` takes their place."""
    bulletins: list[dict[str, Any]] = field(default_factory=list)
    """In an adaptive study, what each metric's center goes by when it decides."""
    center: Stored | None = None
    """All that the centers go by, where that is bounded."""
    ledgers: list[Stored] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    """The checksums of all input files taken so far."""
    withdrawn: dict[str, str] = field(default_factory=dict)
    """The paths of files that were taken back, each with the checksum of what was given there at the time."""
    late_rows: int = 0
    """How many rows have come after their epoch was closed."""
    gaps: Gaps = field(default_factory=Gaps)
    frozen: int = 0
    """The epochs through this one take no more rows, although they may not be closed yet."""
    pending: list[InputRecord] = field(default_factory=list)
    """The input files that have rows in open epochs."""
    cursors: dict[str, Cursor] = field(default_factory=dict)
    """How far each partition of a stream has been read."""
    votes: list[int] | None = None
    """With devices, once the next epoch's vote is over: how often each value was sent."""
    held: list[Written] = field(default_factory=list)
    """Those votes, to be published with their epoch."""
    collection: Collection | None = None
    """With devices in an adaptive study, which has no phases."""
    deliveries: dict[str, str] = field(default_factory=dict)
    """Files of the last run, and where in the output folder each goes once that run is committed."""

    @property
    def closed(self) -> int:
        """The last closed epoch."""
        return self.estimates[-1].epoch if self.estimates else 0

    @property
    def frozen_through(self) -> int:
        """The last epoch for which a row is late."""
        return max(self.frozen, self.closed)

    @property
    def decisions(self) -> list[tuple[Bulletin, ...]]:
        """For each metric, the past decisions that are needed to go on: each update, or else the standing schedule."""
        if not self.bulletins:
            return [as_decisions([row.epoch for row in self.estimates if row.updated])] * len(self.plan.per_metric)
        standing = (replace(bulletin_in(memory), epoch=self.closed) for memory in self.bulletins)
        return [(decision,) if decision.updates else () for decision in standing]

    @property
    def bulletin(self) -> Bulletin:
        """What the first metric's users hear before the next epoch's vote."""
        return replace((Bulletin(0), *self.decisions[0])[-1], epoch=self.closed + 1)

    def decisions_through(self, until: int) -> list[tuple[Bulletin, ...]]:
        """Return those that need no message to be known. With fixed roles, the first epoch with users is one."""
        first = min((epoch for source in self.pending for epoch in source.open_epochs), default=until + 1)
        is_known = first <= until and not isinstance(self.plan.roles, Reserve)
        return [decisions or as_decisions([first] * is_known) for decisions in self.decisions]

    @property
    def user_tables(self) -> list[Stored]:
        """The files that have rows about users: ledgers, and the summaries of open epochs."""
        return [*self.ledgers, *(stored for source in self.pending for stored in source.summaries)]

    @property
    def tables(self) -> list[Stored]:
        """The files that this state needs."""
        memos = (cursor.memo for cursor in self.cursors.values() if cursor.memo)
        kept = filter(None, [self.center, self.archive.file])
        return [*self.tallies, *self.user_tables, *memos, *kept, *(file.stored for file in self.held)]

    @property
    def has_rows(self) -> bool:
        """Whether any usable row has ever come."""
        return any(source.open_epochs for source in self.pending) or any(self.decisions)

    @property
    def open_files(self) -> list[InputRecord]:
        """The input files, and not the messages, that have rows in open epochs."""
        return [source for source in self.pending if source.sha256]

    @property
    def rows_by_open_epoch(self) -> dict[int, int]:
        """How many usable rows each open epoch has."""
        rows = sum((Counter(source.rows) for source in self.pending), Counter[int]())
        return {epoch: rows[epoch] for epoch in sorted(rows) if epoch > self.closed}

    @property
    def open_rows(self) -> int:
        """How many summaries are stored."""
        return sum(stored.rows for source in self.pending for stored in source.summaries)

    @property
    def ledger_rows(self) -> int:
        """How many users have something to remember."""
        return sum(stored.rows for stored in self.ledgers)

    @property
    def pending_turnout(self) -> Turnout:
        """The users who have rows in open epochs."""
        return Turnout.union(source.turnout for source in self.pending)

    @property
    def open_turnout(self) -> dict[int, int]:
        """About how many users have rows in each open epoch."""
        return self.pending_turnout.counts

    @property
    def turnout(self) -> dict[int, int]:
        """The same for all epochs so far."""
        return self.past_turnout | self.open_turnout

    def holding_gaps(self, study: Study, complete: int, now: float) -> tuple["State", int]:
        """Return the state with the gaps among the complete epochs, and the last epoch before any that is held."""
        gaps = self.gaps.updated(study, self.turnout, range(self.closed + 1, complete + 1), now)
        return replace(self, gaps=gaps), min(complete, (gaps.first_held(now) or complete + 1) - 1)

    def complete_through(self, epochs: Epochs, now: datetime) -> int:
        """Return the last epoch that the stored rows show to be complete."""
        last_moment = max((source.span[1] for source in self.pending if source.span), default=0)
        return complete_through(epochs, last_reached(epochs, self.turnout, now), last_moment, now)

    def with_sources(
        self, sources: Sequence[InputRecord], given: Input, store: Store
    ) -> tuple["State", list[InputRecord], list[InputRecord]]:
        """Return the state with a run's input, the files that are new, and the earlier ones they replace."""
        known = set(self.known)
        fresh = list({source.sha256 or id(source): source for source in sources if source.sha256 not in known}.values())
        given_again = {source.sha256 for source in sources}
        replaced = [
            earlier
            for earlier in self.pending
            if earlier.sha256 not in given_again and any(source.replaces(earlier, self.closed) for source in fresh)
        ]
        new = [source for source in fresh if not any(source.replaces(earlier, self.closed) for earlier in replaced)]
        late = sum(rows for source in new for epoch, rows in source.rows.items() if epoch <= self.closed)
        state = replace(
            self,
            late_rows=self.late_rows + late,
            identity=self.identity.having_read(given, fresh, self.user_tables, store),
            known=self.known + [source.sha256 for source in fresh if source.sha256],
            pending=[source for source in self.pending + fresh if source.turnout.sketches and source not in replaced],
            deliveries={
                name: f"private/rejected/run-{self.runs + 1:06}-file-{number:04}.jsonl"
                for number, name in enumerate((name for source in fresh for name in source.rejects), start=1)
            },
        )
        return state, fresh, replaced


_ADAPTER = TypeAdapter(State)


def encode_state(state: State) -> bytes:
    """Return the state as JSON, with a checksum."""
    body = _ADAPTER.dump_python(state, mode="json")
    return json.dumps(
        stamp(state.plan.fingerprint) | {"format_version": _VERSION, "sha256": _checksum(body), "state": body}
    ).encode()


def decode_state(stored: bytes, path: str) -> State:
    """Return the state that `encode_state` was given, or refuse it."""
    try:
        record = json.loads(stored)
        version = int(record["format_version"])
        if version <= _VERSION and _checksum(record["state"]) == record["sha256"]:
            return _ADAPTER.validate_json(json.dumps(migrated(record["state"], version)))
    except (ValueError, LookupError, TypeError):
        version = _VERSION
    if version > _VERSION:
        raise InputError(f"{path} was written by a later ldpstream (format {version}). Upgrade to go on.")
    raise InputError(
        f"The state file {path} is damaged. Restore it from a copy made since the last run: "
        "starting afresh would spend users' budgets twice."
    )


def _checksum(body: object) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
