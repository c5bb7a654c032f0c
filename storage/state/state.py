"""The record of a study's progress. Replacing it is what commits a run, so its fields' names stay."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from pydantic import TypeAdapter, with_config

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.open_bulletins import OpenBulletins
from ldpstream.protocol.statistics.sufficiency import SmallSegments
from ldpstream.readers.checks.findings import Findings
from ldpstream.readers.checks.population import EPOCHS_COMPARED
from ldpstream.readers.sums.cell_counts import CellCounts
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.records import Estimate, stamp
from ldpstream.schemas.study import Study
from ldpstream.storage.alerts.log import AlertLog
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.state.completeness import complete_through, last_reached
from ldpstream.storage.state.gaps import Gaps
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.state.inputs import Cursor, InputRecord
from ldpstream.storage.state.migrations import migrated
from ldpstream.storage.tables.store import ClosingFile, Stored

_VERSION = 3
"""Of this file alone. `migrations.py` reads the earlier ones, and an earlier release refuses this one."""


@dataclass(frozen=True)
class OpenEpoch:
    """An epoch that has ended, and whose grace has not."""

    epoch: int
    deadline: float
    """In Unix seconds. Downtime moves it."""
    cursors: dict[str, Cursor] = field(default_factory=dict)
    """Where a topic of reports ended when this epoch was opened. Nothing about a later epoch lies before that."""


@dataclass(frozen=True)
class OpenEpochsRecord:
    """In an adaptive study of devices: the epochs that still take their messages, and the bulletins of those."""

    calls: list[OpenBulletins]
    """Each metric's bulletins."""
    open_epochs: list[OpenEpoch] = field(default_factory=list)
    looked_at: float = 0.0
    """When the reports were last counted."""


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
    amendments: list[dict[str, Any]] = field(default_factory=list)
    """The terms of those that `plan` has, in force or to come."""
    runs: int = 0
    """How many commits there have been."""
    estimates: list[Estimate] = field(default_factory=list)
    """The closed epochs' rows, unless they are in the archive. The last never is."""
    archive: Archive = field(default_factory=Archive)
    past_turnout: dict[int, int] = field(default_factory=dict)
    """About how many users had rows in each, usable or not."""
    past_users: Turnout = field(default_factory=Turnout)
    past_cells: CellCounts = field(default_factory=CellCounts)
    """Of the latest closed epochs, a sketch of the users and counts of the kinds of cell. Later ones are compared."""
    findings: Findings = field(default_factory=Findings)
    """What looks wrong in the open epochs, and in the last closed one."""
    tallies: list[Stored] = field(default_factory=list)
    """The records of the closed epochs, from which the centers can be built again."""
    tallies_from: int = 1
    """The first epoch that has them. Release 0.2.0 dropped those of most studies."""
    changes_from: int = 1
    """The first epoch whose answers were tested for changes. Releases 0.1.0 and 0.2.0 had no such test."""
    small_segments: list[SmallSegments] = field(default_factory=list)
    """What was too small to be published, in the last closed epoch."""
    alerts: AlertLog = field(default_factory=AlertLog)
    bulletins: list[Bulletin] = field(default_factory=list)
    """`standing`, once an epoch has been closed."""
    center: Stored | None = None
    """The snapshot of the centers."""
    ledgers: list[Stored] = field(default_factory=list)
    """The users' privacy counters and anchors, in a file for each shard of the last closing."""
    marks: Stored | None = None
    """What forgotten users had spent (`tables/marks.py`)."""
    superseded: list[str] = field(default_factory=list)
    """The files of sums that the last `forget` wrote anew. A sweep deletes them, though their epochs are open."""
    known: list[str] = field(default_factory=list)
    """The checksums of all input files taken so far."""
    past_the_end: list[str] = field(default_factory=list)
    """Those of them that had rows outside a study with an end. They are read again if an amendment moves it."""
    withdrawn: dict[str, str] = field(default_factory=dict)
    """The paths of files that were taken back, each with the checksum of what was given there at the time."""
    late_rows: int = 0
    """How many rows have come after their epoch was closed."""
    gaps: Gaps = field(default_factory=Gaps)
    frozen: int = 0
    """The epochs through this one take no more rows, although they may not be closed yet."""
    pending: list[InputRecord] = field(default_factory=list)
    """The inputs that have rows in open epochs."""
    cursors: dict[str, Cursor] = field(default_factory=dict)
    """How far each partition of a stream has been read."""
    votes: list[int] | None = None
    """With devices, once the next epoch's vote is over: how often each value was sent."""
    held: list[ClosingFile] = field(default_factory=list)
    """Those votes, to be published with their epoch."""
    collection: OpenEpochsRecord | None = None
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
    def standing(self) -> list[Bulletin]:
        """What each metric's users hear before the next epoch's vote."""
        firsts = (own.in_force.start for own in self.plan.per_metric)
        return [self.bulletins[n] if first <= self.closed else Bulletin(first) for n, first in enumerate(firsts)]

    @property
    def epochs(self) -> Epochs:
        """The study's epochs, with the latest count or horizon."""
        return Epochs.of_terms(self.terms, self.amendments)

    @property
    def user_tables(self) -> list[Stored]:
        """The files that have rows about users: ledgers, and the summaries of open epochs."""
        return [*self.ledgers, *(stored for source in self.pending for stored in source.summaries)]

    @property
    def tables(self) -> list[Stored]:
        """The files that this state needs."""
        memos = (cursor.memo for cursor in self.cursors.values() if cursor.memo)
        kept = filter(None, [self.center, self.archive.file, self.marks])
        return [*self.tallies, *self.user_tables, *memos, *kept, *(file.stored for file in self.held)]

    @property
    def has_rows(self) -> bool:
        """Whether any usable row has ever come."""
        return any(source.open_epochs for source in self.pending) or any(each.updates for each in self.bulletins)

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
        """About how many users have rows in each epoch that is open, or is closed and still remembered."""
        return self.past_turnout | self.open_turnout

    @property
    def cells(self) -> CellCounts:
        """The kinds of cell in the open epochs, and in the closed ones that are remembered."""
        return CellCounts.sum([self.past_cells, *(source.cells for source in self.pending)])

    def checked(self, study: Study) -> "State":
        """Return the state with what looks wrong in its open epochs."""
        users = Turnout.union([self.past_users, self.pending_turnout])
        found = Findings.of(study, self.closed, users, self.turnout, self.cells)
        of_last_closed = {epoch: own for epoch, own in self.findings.warnings.items() if epoch == self.closed}
        return replace(self, findings=replace(found, warnings=of_last_closed | found.warnings))

    def holding_gaps(self, study: Study, complete: int, now: float) -> tuple["State", int]:
        """Return the state with the gaps among the complete epochs, and the last epoch before any that is held."""
        gaps = self.gaps.updated(study, self.turnout, range(self.closed + 1, complete + 1), now)
        return replace(self, gaps=gaps), min(complete, (gaps.first_held(now) or complete + 1) - 1)

    def complete_through(self, epochs: Epochs, now: datetime) -> int:
        """Return the last epoch that the stored rows show to be complete."""
        last_moment = max((source.span[1] for source in self.pending if source.span), default=0)
        return complete_through(epochs, last_reached(epochs, self.turnout, now), last_moment, now)

    def closable(self, study: Study, now: datetime, *, is_all_input: bool = False) -> tuple["State", int]:
        """Return the state with its gaps, and the last epoch that bounded input allows to close unasked.

        Devices whose clocks are ahead can reach tomorrow. So an epoch must have ended, unless this is all of its input.
        """
        ended = study.epochs.last if is_all_input else study.epochs.last_ended(now.timestamp())
        return self.holding_gaps(study, min(ended, self.complete_through(study.epochs, now)), now.timestamp())

    def without_rows_through(self, until: int, files: Sequence[ClosingFile]) -> "State":
        """Return the state with a closing's ledgers, and with only those rows that it leaves in open epochs."""
        in_order = sorted(files, key=lambda file: file.number)
        pending = []
        for number, record in enumerate(self.pending):
            if (later := record.turnout.after(until)).sketches:
                rest = [file.stored for file in files if (file.kind, file.number) == ("rest", number)]
                summaries = rest or record.summaries
                events, cells = (
                    record.events.after(until),
                    record.cells.within(range(until + 1, max(later.sketches) + 1)),
                )
                pending.append(replace(record, turnout=later, events=events, cells=cells, summaries=summaries))
        users = Turnout.union([self.past_users, self.pending_turnout]).sketches
        compared = [epoch for epoch in users if epoch <= until][-EPOCHS_COMPARED:]
        return replace(
            self,
            past_users=Turnout({epoch: users[epoch] for epoch in compared}),
            past_cells=self.cells.within(range(min(compared, default=0), until + 1)),
            findings=self.findings.since(until),
            ledgers=[file.stored for file in in_order if file.kind == "ledger"],
            pending=pending,
            gaps=self.gaps.after(until),
            cursors={name: replace(each, passed=each.passed.after(until)) for name, each in self.cursors.items()},
        )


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
