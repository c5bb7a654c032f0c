"""Takes users out of every file of private/, and leaves a mark for each that had a ledger row.

The files that the state names are written anew without the users, and one commit puts them and the marks in force. So
at no moment has a user neither its ledger row nor its mark. The old files and the rejected rows go after that. Every
step may be repeated, so a second attempt finishes what a killed one began.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.noise import digest
from ldpstream.readers import counters
from ldpstream.readers.sums.buckets import users_of
from ldpstream.storage.closing import write_records
from ldpstream.storage.erasure.user_list import UserList
from ldpstream.storage.folder import PROBLEMS, PrivateFolder
from ldpstream.storage.rejected import dated_path, rejected_files
from ldpstream.storage.state.inputs import Cursor, InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.marks import mark_hashes, marks_of, merged_marks
from ldpstream.storage.tables.store import ClosingFile, Stored

_LINES_AT_ONCE = 10_000


@dataclass
class Erased:
    """What was removed. Each counter has the number of rows of each user."""

    summaries: Counter[str] = field(default_factory=Counter)
    ledger_rows: Counter[str] = field(default_factory=Counter)
    rejected_rows: Counter[str] = field(default_factory=Counter)
    reports: Counter[str] = field(default_factory=Counter)
    """Devices' reports that were not yet published."""
    already_marked: set[str] = field(default_factory=set)
    checkpoint_files: list[str] = field(default_factory=list)
    """Sums that an unbounded pipeline has written and not committed. Its checkpoint needs them as they are."""

    @property
    def users(self) -> set[str]:
        """The users of whom anything was found."""
        return {*self.summaries, *self.ledger_rows, *self.rejected_rows, *self.reports}


def forget_users(folder: PrivateFolder, state: State, users: UserList) -> Erased:
    """Take users out of a folder that is held. Raises `Overtaken` if another commit comes first."""
    folder.sweep()  # a killed attempt may have left files that only this state knows to be superseded
    eraser = _Eraser(folder, state, users)
    state = folder.replace_state(eraser.state_without_users())
    folder.sweep(has_finished=True)
    for path, written_at in rejected_files(folder.files, folder.path("")).items():
        eraser.erase_rejected(path, written_at)
    if users.mentioned_in(folder.text(PROBLEMS)):
        folder.write(PROBLEMS, b"")
    folder.delete_drafts()
    needed = {folder.store.path(stored.name) for stored in state.tables}
    left = (path for path in folder.files.below(folder.store.folder) if path not in needed)
    return replace(eraser.erased, checkpoint_files=[path for path in left if "-through" in path.rpartition("/")[2]])


class _Eraser:
    """Rewrites each kind of file without some users, and counts what it leaves out."""

    def __init__(self, folder: PrivateFolder, state: State, users: UserList) -> None:
        self._files, self._store = folder.files, folder.store_for(state.runs)
        self._state, self._users, self._ids = state, users, pa.array(users.ids, pa.string())
        self._remarks = {counters.SHARED_ID + user for user in users.ids}
        """The names of counters that would quote their ids."""
        self.erased = Erased()

    def state_without_users(self) -> State:
        """Write the files of a state that has marks in the users' place, and return it.

        Every ledger gets a new file, changed or not. A shard's keyed state stands for one file, and has a row even for
        users who have none in it, so this way a job that is restored from a checkpoint uses none of its copies.
        """
        state, store = self._state, self._store
        marks = list(store.read(state.marks)) if state.marks else []
        if marks:
            hashes = mark_hashes(digest(self._users.ids), store.fingerprint)
            self.erased.already_marked = set(self._ids.filter(np.isin(hashes, marks[0]["hash"])).to_pylist())
        removed: list[pa.Table] = []
        ledgers = [store.write("ledger", self._tables_without(stored, removed)) for stored in state.ledgers]
        self.erased.ledger_rows.update(user for table in removed for user in table["user"].to_pylist())
        marks += [marks_of(table, store.fingerprint) for table in removed]
        pending = list(map(self._input_without, state.pending))
        return replace(
            state,
            ledgers=ledgers,
            marks=store.write("marks", [merged_marks(marks)]) if marks else None,
            pending=pending,
            superseded=sorted(_summary_files(state.pending) - _summary_files(pending)),
            held=list(map(self._votes_without, state.held)),
            cursors={name: self._cursor_without(cursor) for name, cursor in state.cursors.items()},
        )

    def _tables_without(self, stored: Stored, removed: list[pa.Table]) -> Iterator[pa.Table]:
        """Yield a file's tables without the users, whose rows are added to `removed`.

        A table's dictionary may have ids that none of its rows has, so it is made again.
        """
        for table in self._store.read(stored):
            ids = users_of(table).cast(pa.string())
            is_listed = pc.is_in(ids, self._ids)
            if len(theirs := table.filter(is_listed)):
                removed.append(theirs)
            is_kept = pc.invert(is_listed)
            yield table.filter(is_kept).set_column(0, "user", ids.filter(is_kept).dictionary_encode())

    def _holds_users(self, stored: Stored) -> bool:
        return any(pc.is_in(users_of(table).dictionary, self._ids).true_count for table in self._store.read(stored))

    def _input_without(self, record: InputRecord) -> InputRecord:
        """Return an input without the users' sums, and without the text in its record that may name them.

        Its sketches stay until their epochs close. They count users, and refuse the same events if they come again.
        """
        removed: list[pa.Table] = []
        summaries = [
            self._store.write("source", self._tables_without(stored, removed)) if self._holds_users(stored) else stored
            for stored in record.summaries
        ]
        self.erased.summaries.update(user for table in removed for user in table["user"].to_pylist())
        remarks = {name: count for name, count in record.remarks.items() if name not in self._remarks}
        record = replace(record, summaries=summaries, remarks=remarks, example="", may_read_again=False)
        if removed:  # a closing takes an epoch that has a count of rows to have users
            emptied = _epochs_in(removed) - _epochs_in(table for each in summaries for table in self._store.read(each))
            record = replace(record, rows={epoch: rows for epoch, rows in record.rows.items() if epoch not in emptied})
        is_their_own = not any(stored.rows for stored in summaries) and self._users.mentioned_in(record.path)
        return replace(record, path="a forgotten user's file") if is_their_own else record

    def _cursor_without(self, cursor: Cursor) -> Cursor:
        """Return a watched folder's cursor without the paths that name the users. Those files' checksums stay known."""
        if not isinstance(cursor.position, dict):
            return cursor
        kept = {path: mark for path, mark in cursor.position.items() if not self._users.mentioned_in(path)}
        return replace(cursor, position=kept)

    def _votes_without(self, file: ClosingFile) -> ClosingFile:
        """Return devices' votes that wait to be published, without the users'. They have been counted already."""
        with self._files.open(self._store.path(file.stored.name)) as opened:
            votes: list[Any] = list(fastavro.reader(opened))
        listed = self._users.named_by([vote["user"] for vote in votes])
        kept = (vote for vote, user in zip(votes, listed, strict=True) if not user)
        return replace(file, stored=write_records(self._store, "report", kept))

    def erase_rejected(self, path: str, written_at: float) -> None:
        """Take the users' lines out of a file of rejected rows, which keeps its age."""
        theirs = {number: min(users) for number, users in enumerate(self._users_by_line(path)) if users}
        if not theirs:
            return
        draft, has_lines = self._store.path(self._store.new_name("draft", "tmp")), False
        with self._files.open(path) as lines, self._files.create(draft) as rewritten:
            for number, line in enumerate(lines):
                if number not in theirs:
                    rewritten.write(line)
                    has_lines = True
        if has_lines:
            self._files.move(draft, dated_path(path, written_at))
        if not has_lines or dated_path(path, written_at) != path:
            self._files.delete(path)
        self.erased.rejected_rows.update(theirs.values())

    def _users_by_line(self, path: str) -> Iterator[set[str]]:
        """Yield the listed users that each rejected row is about.

        A row's first cell is its user. Its other cells and its file's name are searched too, since columns may have
        slipped, but not for short numbers: a value of 17 is no trace of user 17. A malformed line has no columns, so
        it goes if it holds an id anywhere.
        """
        mentioned = self._users.mentioned_in
        with self._files.open(path) as file:
            while rows := list(map(_parsed, islice(file, _LINES_AT_ONCE))):
                named = self._users.named_by([user for user, _, _ in rows])
                for listed, (_, cells, raw) in zip(named, rows, strict=True):
                    yield {listed} if listed else mentioned(cells, short_numbers=False) | mentioned(raw)


def _parsed(line: bytes) -> tuple[str | None, str, str]:
    """Return a rejected row's user cell, the text of its other cells and of its file's name, and any malformed text."""
    try:
        record = json.loads(line)
        if isinstance(row := record["row"], str):
            return None, record["file"], row
        user, *others = row.values()
        return user, "\n".join(filter(None, [*others, record["file"]])), ""
    except (ValueError, LookupError, TypeError):
        return None, "", line.decode(errors="replace")


def _summary_files(records: Iterable[InputRecord]) -> set[str]:
    return {stored.name for record in records for stored in record.summaries}


def _epochs_in(summaries: Iterable[pa.Table]) -> set[int]:
    return {epoch for table in summaries for epoch in table["epoch"].unique().to_pylist()}
