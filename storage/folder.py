"""The output folder: `public/` may be published as it is, and `private/` may not.

Work in progress goes only to `private/work/`, and replacing `private/state.json` commits it. Only after
that does anything reach `public/`. So whatever is public is never computed again, and whatever was
computed twice was never public.
"""

import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.public_study import PUBLIC_STUDY, PublicStudy
from ldpstream.schemas.public_tables import ALERTS, ESTIMATES, QUESTIONS, last_epoch_in, questions_table
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.alerts.webhooks import POSTED, Posted
from ldpstream.storage.amending import amended, require_same_top
from ldpstream.storage.centers import Centers
from ldpstream.storage.closing import ClosedEpochs
from ldpstream.storage.files import Files
from ldpstream.storage.keys import GivenKey, Keyring, NoiseKey, key_check
from ldpstream.storage.rejected import rejected_files
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.state.state import State, decode_state, encode_state
from ldpstream.storage.tables.store import Store, Stored

STATE = "private/state.json"
OWN_KEY = "private/key"
PROBLEMS = "private/problems"
"""What holds a streaming job back, one on each line."""
PULSE = "private/pulse"
"""A job on a cluster holds no lock, so it writes the time here every few seconds."""
_PULSE_SECONDS = 30
CANCELLED = "private/cancelled"
"""The commit at which the last cancelled job was launched. One that outlives its cancel reads it, and stops."""
_EXPIRY_SECONDS = 3600
"""A stream commits often, and looks for expired rows only this often."""
_SECONDS_BETWEEN_TRIES = 60
"""A webhook that is down is left alone this long, so that waiting for it does not slow a stream."""
_DRAFT_COMMITS = 100
"""A draft that is left behind is swept once this many commits have gone by."""
_TAG = re.compile(r"-on(?P<commits>\d+)-by(?P<owner>\w+)\.|-through(?P<epoch>\d+)\.")
"""What `store_for` and `store_through` put in a working file's name."""


class Overtaken(InputError):
    """Another commit came first, so this work can never be committed."""

    def __init__(self, root: str = "the output folder") -> None:
        super().__init__(f"Another process has written to {root}. Nothing of this one was kept, so run it again.")


class PrivateFolder:
    """What can be done to an output folder without its study: holding it, committing a state, and sweeping."""

    def __init__(self, files: Files, root: str, fingerprint: str) -> None:
        self.files = files
        self._root = root.rstrip("/")
        self._delivered: int | None = None
        """The commit whose deliveries this process has made."""
        self._committed: int | None = None
        """Its own last commit."""
        self._is_unsure = False
        """Whether a commit got no answer, and so may yet take effect."""
        self._known: tuple[str, State] | None = None
        """The state that it last saw, and the version of its file."""
        self._owner = secrets.token_hex(4)
        self.store = Store(files, self.path("private/work"), fingerprint)

    def path(self, name: str) -> str:
        """Return where a file of the folder lies."""
        return f"{self._root}/{name}"

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other processes out, or raise if a job is using the folder."""
        with self.files.own(self.path("private")):
            if time.time() - self.number(PULSE) < _PULSE_SECONDS:
                raise InputError(
                    f"A streaming job is using {self._root}. Cancel it, and allow {_PULSE_SECONDS} seconds."
                )
            yield

    def store_for(self, commits: int) -> Store:
        """Return where to write files that can be committed only on top of the state with this many commits."""
        return replace(self.store, tag=f"-on{commits}-by{self._owner}")

    def store_through(self, epoch: int) -> Store:
        """Return where to write files that may be committed at any time until an epoch is closed."""
        return replace(self.store, tag=f"-through{epoch}")

    def state(self) -> State | None:
        """Return the committed state, or None in a new folder."""
        path, known = self.path(STATE), self._known
        if found := self.files.read(path):
            if known is None or known[0] != found.version:
                self._known = known = found.version, decode_state(found.content, path)
            return known[1]
        if self.files.below(self.path("public")):
            if self.files.exists(path):  # another process has just made its first commit
                return self.state()
            raise InputError(
                f"{self._root} has public/ but no {STATE}. Restore private/, or choose another --out: "
                "publishing these epochs again would spend users' budgets twice."
            )
        return None

    def refreshed(self) -> State:
        """Return the committed state of a folder that must have one."""
        state = self.state()
        if state is None:
            raise InputError(f"This worker finds no state in {self._root}. Every worker must share that folder.")
        return state

    def state_at(self, commits: int) -> State:
        """Return the state with this many commits, without reading it again if it is the one last seen."""
        return self._version_and_state(commits)[1]

    def _version_and_state(self, commits: int) -> tuple[str, State]:
        if self._known is None or self._known[1].runs != commits:
            self.refreshed()
        known = self._known
        if known is None or known[1].runs != commits:
            raise Overtaken(self._root)
        return known

    def require_unchanged(self, state: State) -> None:
        """Raise if another process has committed on top of a state."""
        if (latest := self.state()) and latest.runs > state.runs and self._committed != latest.runs:
            raise Overtaken(self._root) from None

    def replace_state(self, state: State) -> State:
        """Commit a state that grew from the committed one. Raises `Overtaken` if another commit came first."""
        version, delivered = None, {}
        if state.runs:
            version, before = self._version_and_state(state.runs)
            self._deliver(before)  # in case whoever committed it died before doing so
            delivered = before.deliveries
        deliveries = {name: target for name, target in state.deliveries.items() if name not in delivered}
        state = replace(state, runs=state.runs + 1, deliveries=deliveries)
        self._is_unsure = True
        version = self.swap(STATE, version, encode_state(state))
        self._is_unsure = False
        if version is None:
            raise Overtaken(self._root)
        self._known, self._committed = (version, state), state.runs
        return state

    def _deliver(self, state: State) -> None:
        """Move a committed state's finished files out of private/work/, to where they belong."""
        if self._delivered != state.runs:
            for name, target in state.deliveries.items():
                if self.files.exists(self.store.path(name)):
                    with suppress(FileNotFoundError):  # another worker was quicker
                        self.files.move(self.store.path(name), self.path(target))
            self._delivered = state.runs

    def sweep(self, *, has_finished: bool = False) -> None:
        """Delete the working files that no commit can need any more: they hold raw values.

        Another process may be at work on top of the committed state, so files that were written for that state are
        left, unless they are this process's own and it has finished.
        """
        state = self.state() if has_finished or self._known is None else self._known[1]
        needed = {*(stored.name for stored in state.tables), *state.deliveries} if state else set()
        commits, closed, superseded = (state.runs, state.closed, state.superseded) if state else (0, 0, [])
        for path in self.files.below(self.store.folder):
            name = path.rpartition("/")[2]
            tag = _TAG.search(name)
            if tag and tag["epoch"]:
                is_past = int(tag["epoch"]) <= closed or name in superseded
            else:
                is_own = tag is not None and tag["owner"] == self._owner
                is_past = not tag or int(tag["commits"]) < commits or (is_own and has_finished and not self._is_unsure)
            if is_past and name not in needed:
                self.files.delete(path)

    def delete_drafts(self) -> None:
        """Delete the drafts that killed processes left, which a sweep keeps for a while. Hold the folder first."""
        for path in self.files.below(self.store.folder):
            if path.rpartition("/")[2].startswith("draft-"):
                self.files.delete(path)

    def text(self, name: str) -> str:
        """Return a small file whose loss costs only a wait or a repeat, or nothing if it cannot be read."""
        try:
            return found.content.decode(errors="replace") if (found := self.files.read(self.path(name))) else ""
        except (OSError, Unreachable):
            return ""

    def number(self, name: str) -> float:
        """Return the number in a small file whose loss costs only a wait or a repeat, or 0."""
        try:
            return float(self.text(name))
        except ValueError:
            return 0.0

    def put(self, name: str, content: bytes) -> None:
        """Replace a file atomically, unless it already has this content."""
        if not (found := self.files.read(self.path(name))) or found.content != content:
            self.write(name, content)

    def write(self, name: str, content: bytes) -> None:
        """Replace a file atomically."""
        self.files.write(self.path(name), content, self._draft())

    def swap(self, name: str, version: str | None, content: bytes) -> str | None:
        """Replace a file only if it still has a version. Return its new version, or else None."""
        return self.files.swap(self.path(name), version, content, self._draft())

    def _draft(self) -> str:
        """Return where to write a small file before it is moved into place."""
        commits = self._known[1].runs if self._known else 0
        return self.store.path(self.store_for(commits + _DRAFT_COMMITS).new_name("draft", "tmp"))


@contextmanager
def held_folder(files: Files, root: str) -> Iterator[tuple[PrivateFolder, State]]:
    """Hold a folder that a study has begun, for a command that takes no study file. Yield it and its state."""
    folder = PrivateFolder(files, root, committed_state(files, root).plan.fingerprint)
    with folder.held():
        yield folder, folder.refreshed()


def committed_state(files: Files, root: str) -> State:
    """Return the state of a folder that a user named, or refuse one that has none."""
    path = f"{root.rstrip('/')}/{STATE}"
    if not (found := files.read(path)):
        raise InputError(f"{root} has no {STATE}. Name the folder that was given as --out.")
    return decode_state(found.content, path)


class Folder(PrivateFolder):
    """One study's output folder: it also checks the study and its key, closes epochs, and publishes."""

    def __init__(self, files: Files, root: str, study: Study, inputs: Files | None = None) -> None:
        """`inputs` has the event files, which an amendment may need to read again."""
        super().__init__(files, root, study.fingerprint)
        self._study, self._inputs, self._amendments = study, inputs, study.amendment_terms
        self._published: int | None = None
        """The last closed epoch that this process has published."""
        self._expired_at = 0.0
        """When it last looked for rejected rows that have expired."""
        self._next_post = 0.0
        self.centers = Centers(study)

    def noise_key(self, state: State) -> NoiseKey:
        """Return the key for one attempt to close epochs. Only the attempt that is committed becomes public."""
        return NoiseKey.for_closing(self._key_file(state), self._study.noise_label, repeats_noise=state.repeats_noise)

    def _key_file(self, state: State) -> str:
        return state.key_file or self.path(OWN_KEY)

    @contextmanager
    def opened(self, plan: Plan, key: GivenKey | None, keyring: Keyring | None) -> Iterator[State]:
        """Hold the folder, and yield the state to go on from. A new one gets `plan`. Devices need no keyring."""
        with self.held():
            if state := self.continued(key, keyring):
                if self.refreshed().amendments != state.amendments:
                    self._check_not_behind(state)
                    state = self.commit(state)
                self.publish(state)
            yield state or self._new_state(plan, key, keyring)

    def continued(self, key: GivenKey | None, keyring: Keyring | None) -> State | None:
        """Return the state to go on from with this study and key, or None in a new folder. It commits nothing."""
        if (state := self.state()) is None:
            return None
        require_same_top(self._study, state, self._root)
        state = replace(state, key_file=key.place, repeats_noise=key.repeats_noise) if key else state
        self._check_key(state, keyring)
        if keyring:
            state = replace(state, identity=state.identity.continued(self._study.input, self._root))
        return amended(self._study, state, self.store_for(state.runs), self._inputs, self._root)

    def _new_state(self, plan: Plan, key: GivenKey | None, keyring: Keyring | None) -> State:
        if keyring and key is None:
            self.swap(OWN_KEY, None, secrets.token_bytes(KEY_BYTES))  # one that is there may be in use by another run
        check = key_check(keyring(key.place if key else self.path(OWN_KEY))) if keyring else ""
        repeats_noise = key is not None and key.repeats_noise
        identity = Identity.new(self._study, repeats_noise=repeats_noise)
        return State(
            self._study.terms, plan, check, key.place if key else None, repeats_noise, identity, self._amendments
        )

    def commit(self, state: State, closed: ClosedEpochs | None = None) -> State:
        """Make durable a state that grew from the committed one, with some more epochs closed if they are given.

        Every job commits by this. It then publishes what the state holds, and deletes the files that it no longer
        needs. Raises `Overtaken` if another commit came first.
        """
        if state.amendments != self._amendments:
            raise InputError(f"Another job has amended the study in {self._root}. Start this one again with that file.")
        if closed:
            if state.runs:  # an overtaken state's files may be gone, which would look like damage
                self.state_at(state.runs)
            state = self.centers.after_closing(state, self.store_for(state.runs), closed)
        state = self.replace_state(state)
        self.publish(state)
        self.sweep()
        self._expire_rejected()
        self.post_alerts(state)
        return state

    def post_alerts(self, state: State) -> None:
        """Post a committed state's alerts that are waiting, unless a webhook has only just failed."""
        events = state.alerts.events
        if any(event.webhooks for event in events) and time.monotonic() >= self._next_post:
            posted = Posted.read(self.text(POSTED))
            if posted.waiting(events):
                posted.post_waiting(events, self._study.name)
                self._next_post = time.monotonic() + _SECONDS_BETWEEN_TRIES * bool(posted.faults)
                self.put(POSTED, posted.encode())

    def _expire_rejected(self) -> None:
        """Delete the rejected rows that are older than input.keep_rejected, unless that has just been done."""
        now, kept_for = time.time(), self._study.input.keep_rejected.total_seconds()
        if abs(now - self._expired_at) >= min(kept_for, _EXPIRY_SECONDS):
            self._expired_at = now
            for path, written_at in rejected_files(self.files, self._root).items():
                if written_at <= now - kept_for:
                    self.files.delete(path)

    def publish(self, state: State) -> None:
        """Write public/ as a committed state has it. Repeating this finishes the work of a process that died in it."""
        if self._published is None:
            self._check_not_behind(state)
        self._deliver(state)
        if self._published != state.closed:
            public_study = PublicStudy.of(self._study, state.terms, state.plan, state.changes_from)
            self.put(f"public/{PUBLIC_STUDY}", public_study.encode())
            if state.plan.editions:
                self.put(f"public/{QUESTIONS}", questions_table(public_study))
            elif self.files.exists(withdrawn := self.path(f"public/{QUESTIONS}")):
                self.files.delete(withdrawn)
            if self._study.alerts or state.alerts.events:
                self.put(f"public/{ALERTS}", state.alerts.table(state.epochs))
            for name, content in self._public_files(state).items():
                self.put(f"public/{name}", content)
            self._published = state.closed
            if (latest := self.state()) and latest.closed > state.closed:
                self.publish(latest)  # this may have written over what a later commit had published

    def estimates_after(self, epoch: int, state: State) -> list[Estimate]:
        """Return the rows of a committed state's closed epochs after one."""
        try:
            earlier = state.archive.rows_after(epoch, self._study.epochs, self.store)
        except (InputError, FileNotFoundError):
            return [row for row in self.estimates_after(epoch, self._successor(state)) if row.epoch <= state.closed]
        return [row for row in earlier + state.estimates if row.epoch > epoch]

    def _public_files(self, state: State) -> dict[str, bytes]:
        try:
            return state.archive.public_files(state.estimates, self._study, self.store)
        except (InputError, FileNotFoundError):
            return self._public_files(self._successor(state))

    def _successor(self, state: State) -> State:
        """Return the later state whose commit has swept this one's archive away. If there is none, it is damaged."""
        if (latest := self.refreshed()).archive == state.archive:
            raise self.store.damaged(state.archive.file or Stored(""))
        return latest

    def published_epochs(self) -> int:
        """Return how many epochs are public. estimates.csv is the last file to be written."""
        return last_epoch_in(found.content) if (found := self.files.read(self.path(f"public/{ESTIMATES}"))) else 0

    def _check_key(self, state: State, keyring: Keyring | None) -> None:
        if bool(keyring) != bool(state.key_check):
            commands = "`run` or `stream`" if state.key_check else "`serve` or `tally`"
            raise InputError(f"{self._root} was started by {commands}, and only they can go on with its budgets.")
        if keyring and key_check(keyring(self._key_file(state))) != state.key_check:
            raise InputError(
                f"{self._key_file(state)} is not the key that {self._root} was started with, or was given by its last "
                "`ldpstream rekey`. Give that one with --secret or --key, or change the key with `ldpstream rekey`."
            )

    def _check_not_behind(self, state: State) -> None:
        """Refuse a private/ that was put back from a backup, and so has forgotten what users have spent."""
        if (published := self.published_epochs()) > state.closed:
            if (latest := self.state()) and latest.closed >= published:
                return
            raise InputError(
                f"{self._root}/public has {published} epochs, and private/ only {state.closed}: it is an old copy. "
                "Restore the latest, since going on from this one would spend users' budgets twice."
            )
