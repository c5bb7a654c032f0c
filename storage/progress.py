"""private/progress.json: what the end of an unbounded job tells its start, since a Beam graph has no cycles."""

from dataclasses import dataclass

from pydantic import TypeAdapter

from ldpstream.storage.closing import Closing
from ldpstream.storage.folder import Folder

_NAME = "private/progress.json"


@dataclass(frozen=True)
class Progress:
    """The last step that ended. Losing it costs only a repeat."""

    step: int = 0
    commits: int = 0
    """Which state is the committed one."""
    next: Closing | None = None
    """The closing to go on with, now that its votes have been counted."""
    was_idle: bool = False
    """Whether a stream found nothing to read or to close."""


_ADAPTER = TypeAdapter(Progress)


def read_progress(folder: Folder) -> Progress:
    """Return what was last posted."""
    return _read(folder)[0]


def post_progress(folder: Folder, progress: Progress) -> None:
    """Say that a step has ended, unless a later one has: a runner may replay a step after a restore."""
    while True:
        posted, version = _read(folder)
        if posted.step > progress.step or folder.swap(_NAME, version, _ADAPTER.dump_json(progress)):
            return


def restart_progress(folder: Folder, commits: int) -> None:
    """Give up whatever step an earlier job left unfinished."""
    post_progress(folder, Progress(read_progress(folder).step + 2, commits))


def _read(folder: Folder) -> tuple[Progress, str | None]:
    found = folder.files.read(folder.path(_NAME))
    try:
        return (_ADAPTER.validate_json(found.content), found.version) if found else (Progress(), None)
    except ValueError:
        return Progress(), found.version if found else None
