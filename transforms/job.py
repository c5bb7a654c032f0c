"""What every step of a job knows. It is part of the job graph, so it holds no secret."""

import secrets
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import zip_longest

from ldpstream.schemas.study import Study
from ldpstream.storage.closing import Closing, Search, shards_to_close
from ldpstream.storage.epoch_closer import EpochCloser
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.state import State
from ldpstream.transforms.beam_files import durable_files


@dataclass(frozen=True)
class Job:
    """One study and its output folder."""

    study: Study = field(compare=False)
    out: str
    keep_reports: bool = False
    shards: int | None = None
    """None lets each closing choose by its size."""
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells this job's caches from those of any other on the same folder."""

    @property
    def folder(self) -> Folder:
        """The output folder. The steps in one process share it, and with it the state that it last read."""
        return _shared(self)[0]

    @property
    def closer(self) -> EpochCloser:
        """Makes the state that follows a closing."""
        return _shared(self)[1]

    def closing(self, state: State, until: int, step: int = 0) -> Closing:
        """Return a new attempt, with noise of its own, to close the epochs through `until`."""
        has_users = any(epoch <= until for epoch in state.rows_by_open_epoch)
        shards = self.shards or shards_to_close(self.study, state, until, self.keep_reports)
        searches = tuple(
            Search(decisions, memory, is_decided=not (decisions or has_users))
            for decisions, memory in zip_longest(state.decisions_through(until), state.bulletins)
        )
        closing = Closing(self.folder.noise_key(state), shards, state.closed, until, searches, state.runs, step)
        return closing if closing.decisions_left(state.plan) else closing.as_decided()


@lru_cache(maxsize=8)
def _shared(job: Job) -> tuple[Folder, EpochCloser]:
    return Folder(durable_files(job.out), job.out, job.study), EpochCloser(job.study)
