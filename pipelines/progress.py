"""How long work says where it has got to."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """A stage of some work, and how much of that stage is done."""

    stage: str
    """For people to read, such as "Reading 3 files"."""
    done: int = 0
    total: int | None = None
    """In the same unit as `done`, whichever that is. None means that it is not known."""


OnProgress = Callable[[Progress], None]
"""May be called often, and from any thread of the process that started the work."""


def unwatched(progress: Progress) -> None:
    """Take the progress of work that nobody is watching."""
