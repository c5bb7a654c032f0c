"""private/progress.json: how the end of an unbounded job tells its start that a step is over.

A Beam graph has no cycles, so the loop of an unbounded job goes through the output folder. One step is under way at a
time. Its last stage posts how it ended, and the first stage polls for that. Losing the file costs only a repeat.
"""

from dataclasses import dataclass, replace

from pydantic import TypeAdapter

from ldpstream.storage.closing import ClosingAttempt
from ldpstream.storage.folder import Folder

_NAME = "private/progress.json"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_POLLS_IN_A_STEP = 20
"""Between those limits, a pause is this part of the time for which the step has run, so it adds little to it."""


@dataclass(frozen=True)
class LastStep:
    """The latest step to have ended."""

    step: int = 0
    commits: int = 0
    """Which state is the committed one."""
    next: ClosingAttempt | None = None
    """The attempt to go on with, if the step found a decision or the end of them."""
    was_idle: bool = False
    """Whether a stream found nothing to read or to close."""


@dataclass
class StepPoller:
    """The start of the loop: it knows which step is under way. A DoFn keeps it in keyed state, and polls on a timer."""

    step: int = 0
    started_at: float = 0.0

    def poll(self, folder: Folder, now: float) -> LastStep | None:
        """Return how the step ended, or None if it has not.

        If the result has a `next`, that is now the step under way, and the caller must send it to the shards.
        """
        last = read_last_step(folder)
        if last.step < self.step:
            return None
        if last.step > self.step or last.next is None:
            return replace(last, next=None)  # a later step is another job's, which has been given up
        self.step, self.started_at = last.next.step, now
        return last

    def start(self, last: LastStep, now: float) -> int:
        """Begin the step after one that has ended, and return its number."""
        self.step, self.started_at = last.step + 1, now
        return self.step

    def pause(self, now: float) -> float:
        """Return how many seconds to wait before polling again."""
        return min(_LONGEST_PAUSE, max(_SHORTEST_PAUSE, (now - self.started_at) / _POLLS_IN_A_STEP))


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


def give_up_step(folder: Folder, step: int) -> None:
    """End a step that was run again after a restore, although the folder had moved on. Nothing of it is kept."""
    post_last_step(folder, LastStep(step, folder.refreshed().runs))


def skip_earlier_steps(folder: Folder, commits: int) -> None:
    """Start a new job two steps on, so that whatever an earlier job left unfinished can post nothing."""
    post_last_step(folder, LastStep(read_last_step(folder).step + 2, commits))


def _read(folder: Folder) -> tuple[LastStep, str | None]:
    found = folder.files.read(folder.path(_NAME))
    try:
        return (_ADAPTER.validate_json(found.content), found.version) if found else (LastStep(), None)
    except ValueError:
        return LastStep(), found.version if found else None
