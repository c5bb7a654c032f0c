"""The output folder: `public/` may be published as it is, and `private/` may not.

A run writes only to `private/work/`, and then replaces `private/state.json`. Only after that does
anything reach `public/`, so whatever is public is never computed again.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.prospectus import PROSPECTUS, Prospectus
from ldpstream.schemas.records import estimates_avro, estimates_csv, top_csv
from ldpstream.schemas.study import Study
from ldpstream.storage.files import Files
from ldpstream.storage.keys import key_check, read_key
from ldpstream.storage.state import State, decode_state, encode_state
from ldpstream.storage.tables import Store

_STATE = "private/state.json"
_KEY = "private/key"
_ESTIMATES = "public/estimates.csv"


class Folder:
    """One study's output folder."""

    def __init__(self, files: Files, root: str, study: Study) -> None:
        self._files = files
        self._root = root.rstrip("/")
        self._study = study
        self.store = Store(files, self.path("private/work"), study.fingerprint)
        self.key_file = self.path(_KEY)

    def path(self, name: str) -> str:
        """Return where a file of the folder lies."""
        return f"{self._root}/{name}"

    @contextmanager
    def opened(self, plan: Plan, key: bytes | None) -> Iterator[State]:
        """Hold the folder, and yield the state to go on from. A new folder gets `plan` and `key`."""
        with self._files.own(self.path("private")):
            state = self._stored_state()
            if state is None:
                key = key or secrets.token_bytes(KEY_BYTES)
                self._put(_KEY, key)
                state = State(self._study.terms, plan, key_check(key))
            else:
                self._check_study(state)
                self._check_key(state, key)
                self._publish(state)
            try:
                yield state
            finally:
                self._sweep()

    def commit(self, state: State) -> None:
        """Make a state durable, and then publish what it holds."""
        self._put(_STATE, encode_state(state))
        self._publish(state)

    def _stored_state(self) -> State | None:
        path = self.path(_STATE)
        if not self._files.exists(path):
            if self._files.below(self.path("public")):
                raise InputError(
                    f"{self._root} has public/ but no {_STATE}. Restore private/, or choose another --out: "
                    "publishing these epochs again would spend users' budgets twice."
                )
            return None
        return decode_state(self._read(_STATE), path)

    def _check_study(self, state: State) -> None:
        before, now = state.terms, self._study.terms
        changed = [
            f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
            for key in sorted(before.keys() | now.keys())
            if before.get(key) != now.get(key)
        ]
        if changed:
            raise InputError(
                f"{self._root} belongs to a different study: {'; '.join(changed)}. Put the study file back "
                "as it was. A changed study needs a new folder, and spends epsilon again."
            )

    def _check_key(self, state: State, given: bytes | None) -> None:
        if given is None and not self._files.exists(self.key_file):
            raise InputError(f"{self.key_file} is missing. Restore it, or give the study's key with --key.")
        key = given or read_key(self._files, self.key_file)
        if key_check(key) != state.key_check:
            wrong = "The key given with --key" if given else self.key_file
            raise InputError(f"{wrong} is not the key that {self._root} was started with. Use that one.")
        self._put(_KEY, key)

    def _publish(self, state: State) -> None:
        """Safe to repeat, which is how a run that died after its commit is finished."""
        for name, target in state.deliveries.items():
            if self._files.exists(self.store.path(name)):
                self._files.move(self.store.path(name), self.path(target))
        statistic = self._study.statistic
        self._put(f"public/{PROSPECTUS}", Prospectus(state.terms, state.plan, statistic.dictionary).encode())
        if statistic.kind == "frequency":
            self._put("public/top.csv", top_csv(state.estimates))
        self._put("public/estimates.avro", estimates_avro(state.estimates, state.plan.fingerprint))
        self._put(_ESTIMATES, estimates_csv(state.estimates))

    def _sweep(self) -> None:
        """Delete the working files that the committed state does not need: they hold raw values."""
        state = self._stored_state()
        needed = {*(stored.name for stored in state.tables), *state.deliveries} if state else set()
        for path in self._files.below(self.store.folder):
            if path.rpartition("/")[2] not in needed:
                self._files.delete(path)

    def _read(self, name: str) -> bytes:
        with self._files.open(self.path(name)) as file:
            return file.read()

    def _put(self, name: str, content: bytes) -> None:
        if self._files.exists(self.path(name)) and self._read(name) == content:
            return
        draft = self.store.path("draft")
        with self._files.create(draft) as file:
            file.write(content)
        self._files.move(draft, self.path(name))
