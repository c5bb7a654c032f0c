"""The output folder: `public/` may be published as it is, and `private/` may not.

Work in progress goes only to `private/work/`, and replacing `private/state.json` commits it. Only after
that does anything reach `public/`. So whatever is public is never computed again, and whatever was
computed twice was never public.
"""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.public_study import PUBLIC_STUDY, PublicStudy
from ldpstream.schemas.records import estimates_avro, estimates_csv, top_csv
from ldpstream.schemas.study import Study
from ldpstream.storage.files import Files
from ldpstream.storage.keys import GivenKey, Keyring, NoiseKey, key_check
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.state.state import State, decode_state, encode_state
from ldpstream.storage.tables.store import Store

_STATE = "private/state.json"
_KEY = "private/key"
PULSE = "private/pulse"
"""A job on a cluster holds no lock, so it writes the time here every few seconds."""
_PULSE_SECONDS = 30


class Folder:
    """One study's output folder."""

    def __init__(self, files: Files, root: str, study: Study) -> None:
        self.files = files
        self._root = root.rstrip("/")
        self._study = study
        self._published: int | None = None
        self.store = Store(files, self.path("private/work"), study.fingerprint)

    def path(self, name: str) -> str:
        """Return where a file of the folder lies."""
        return f"{self._root}/{name}"

    def noise_key(self, state: State) -> NoiseKey:
        """Return the key for one attempt to close epochs. Only the attempt that is committed becomes public."""
        return NoiseKey.for_closing(self._key_file(state), repeats_noise=state.repeats_noise)

    def _key_file(self, state: State) -> str:
        return state.key_file or self.path(_KEY)

    @contextmanager
    def opened(self, plan: Plan, key: GivenKey | None, keyring: Keyring | None) -> Iterator[State]:
        """Hold the folder, and yield the state to go on from. A new one gets `plan`. Devices need no keyring."""
        with self.files.own(self.path("private")):
            if time.time() - self.note(PULSE) < _PULSE_SECONDS:
                raise InputError(
                    f"A streaming job is using {self._root}. Cancel it, and allow {_PULSE_SECONDS} seconds."
                )
            state = self.state()
            if state is None:
                state = self._new_state(plan, key, keyring)
            else:
                self._check_study(state)
                state = replace(state, key_file=key.place, repeats_noise=key.repeats_noise) if key else state
                self._check_key(state, keyring)
                if keyring:
                    state = replace(state, identity=state.identity.continued(self._study.input, self._root))
                self.publish(state)
            yield state

    def _new_state(self, plan: Plan, key: GivenKey | None, keyring: Keyring | None) -> State:
        if keyring and key is None:
            self.put(_KEY, secrets.token_bytes(KEY_BYTES))
        check = key_check(keyring(key.place if key else self.path(_KEY))) if keyring else ""
        repeats_noise = key is not None and key.repeats_noise
        identity = Identity.new(self._study.input, repeats_noise=repeats_noise)
        return State(self._study.terms, plan, check, key.place if key else None, repeats_noise, identity)

    def state(self) -> State | None:
        """Return the committed state, or None in a new folder."""
        path = self.path(_STATE)
        if self.files.exists(path):
            return decode_state(self._read(_STATE), path)
        if self.files.below(self.path("public")):
            raise InputError(
                f"{self._root} has public/ but no {_STATE}. Restore private/, or choose another --out: "
                "publishing these epochs again would spend users' budgets twice."
            )
        return None

    def commit(self, state: State) -> State:
        """Make durable a state that grew from the committed one, and then publish what it holds."""
        stored = self.state()
        if (stored.runs if stored else 0) != state.runs:
            raise InputError(f"Another process has written to {self._root}. Run one at a time.")
        state = replace(state, runs=state.runs + 1)
        self.put(_STATE, encode_state(state))
        self.publish(state)
        return state

    def publish(self, state: State) -> None:
        """Safe to repeat, which is how the work of a process that died after its commit is finished."""
        if self._published is None:
            self._check_not_behind(state)
        for name, target in state.deliveries.items():
            if self.files.exists(self.store.path(name)):
                self.files.move(self.store.path(name), self.path(target))
        if self._published != state.closed:
            statistic = self._study.statistic
            self.put(f"public/{PUBLIC_STUDY}", PublicStudy(state.terms, state.plan, statistic.dictionary).encode())
            if statistic.kind == "frequency":
                self.put("public/top.csv", top_csv(state.estimates))
            self.put("public/estimates.avro", estimates_avro(state.estimates, state.plan.fingerprint))
            self.put("public/estimates.csv", estimates_csv(state.estimates))
            self._published = state.closed

    def sweep(self) -> None:
        """Delete the working files that the committed state does not need: they hold raw values."""
        state = self.state()
        needed = {*(stored.name for stored in state.tables), *state.deliveries} if state else set()
        for path in self.files.below(self.store.folder):
            if path.rpartition("/")[2] not in needed:
                self.files.delete(path)

    def text(self, name: str) -> str:
        """Return a small file whose loss costs only a wait or a repeat, or nothing if it cannot be read."""
        try:
            return self._read(name).decode(errors="replace") if self.files.exists(self.path(name)) else ""
        except OSError:
            return ""

    def note(self, name: str) -> float:
        """Return the number in such a file, or 0."""
        try:
            return float(self.text(name))
        except ValueError:
            return 0.0

    def put(self, name: str, content: bytes) -> None:
        """Replace a file atomically, unless it already has this content."""
        if self.files.exists(self.path(name)) and self._read(name) == content:
            return
        draft = self.path(f"private/{name.rpartition('/')[2]}.draft")
        with self.files.create(draft) as file:
            file.write(content)
        self.files.move(draft, self.path(name))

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

    def published_epochs(self) -> int:
        """Return how many epochs are public. estimates.csv is the last file to be written."""
        name = "public/estimates.csv"
        return self._read(name).strip().count(b"\n") if self.files.exists(self.path(name)) else 0

    def _check_key(self, state: State, keyring: Keyring | None) -> None:
        if bool(keyring) != bool(state.key_check):
            commands = "`run` or `stream`" if state.key_check else "`serve` or `tally`"
            raise InputError(f"{self._root} was started by {commands}, and only they can go on with its budgets.")
        if keyring and key_check(keyring(self._key_file(state))) != state.key_check:
            raise InputError(
                f"{self._key_file(state)} is not the key that {self._root} was started with. "
                "Give that one with --secret or --key."
            )

    def _check_not_behind(self, state: State) -> None:
        if (published := self.published_epochs()) > state.closed:
            raise InputError(
                f"{self._root}/public has {published} epochs, and private/ only {state.closed}: it is an old copy. "
                "Restore the latest, since going on from this one would spend users' budgets twice."
            )

    def _read(self, name: str) -> bytes:
        with self.files.open(self.path(name)) as file:
            return file.read()
