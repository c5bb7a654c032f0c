"""private/progress.json: what the end of an unbounded job tells its start, since a Beam graph has no cycles."""

from dataclasses import dataclass

from pydantic import TypeAdapter

from ldpstream.storage.closing import Closing
from ldpstream.storage.folder import Folder

_NAME = "private/progress.json"


@dataclass(frozen=True)
class LastStep:
    """The latest step to have ended. Losing it costs only a repeat."""

    step: int = 0
    commits: int = 0
    """Which state is the committed one."""
    next: Closing | None = None
    """The closing to go on with, now that its votes have been counted."""
    was_idle: bool = False
    """Whether a stream found nothing to read or to close."""


_ADAPTER = TypeAdapter(LastStep)


def read_last_step(folder: Folder) -> LastStep:
    """Return what was last posted."""
    return _read(folder)[0]


def post_last_step(folder: Folder, last: LastStep) -> None:
    """Say that a step has ended, unless a later one has: a runner may replay a step after a restore."""
    while True:
        posted, version = _read(folder)
        if posted.step > last.step or folder.swap(_NAME, version, _ADAPTER.dump_json(last)):
            return


def abandon_step(folder: Folder, commits: int) -> None:
    """Give up whatever step an earlier job left unfinished."""
    post_last_step(folder, LastStep(read_last_step(folder).step + 2, commits))


def _read(folder: Folder) -> tuple[LastStep, str | None]:
    found = folder.files.read(folder.path(_NAME))
    try:
        return (_ADAPTER.validate_json(found.content), found.version) if found else (LastStep(), None)
    except ValueError:
        return LastStep(), found.version if found else None
