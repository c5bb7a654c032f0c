"""Takes files back, as far as their epochs are still open."""

from collections.abc import Sequence
from dataclasses import replace

from ldpstream.protocol.errors import InputError
from ldpstream.readers.files.selection import real_path
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State


def withdraw(state: State, given: Sequence[InputRecord], paths: Sequence[str]) -> tuple[State, list[InputRecord]]:
    """Return the state without the files at some paths, and those files. Their bytes stay known, and so are skipped.

    Where a file has changed since it was taken, the earlier version goes and the given one stays. Doing it again
    changes nothing, since a command that was killed may be repeated.
    """
    gone: list[InputRecord] = []
    withdrawn = dict(state.withdrawn)
    for path in dict.fromkeys(map(real_path, paths)):
        taken = [source for source in state.pending if source.sha256 and real_path(source.path) == path]
        now = next((source for source in given if real_path(source.path) == path), None)
        if now and withdrawn.get(path) == now.sha256:
            continue
        earlier = [source for source in taken if not now or source.sha256 != now.sha256]
        if earlier or taken:
            gone += earlier or taken
        elif now and now.sha256 not in state.known:
            gone.append(now)
        elif path not in withdrawn:
            raise InputError(
                f"--withdraw {path} names no file that has rows in an open epoch. Closed epochs cannot be changed. "
                "`ldpstream status` lists the files that can be withdrawn."
            )
        withdrawn[path] = now.sha256 if now else ""
    return replace(
        state,
        pending=[source for source in state.pending if source not in gone],
        known=list(dict.fromkeys([*state.known, *(source.sha256 for source in gone)])),
        withdrawn=withdrawn,
    ), gone
