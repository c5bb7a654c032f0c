"""A watched folder."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from apache_beam.io.filesystems import FileSystems

from ldpstream.pipelines.feed import Haul
from ldpstream.pipelines.ingest import is_data
from ldpstream.protocol.errors import InputError
from ldpstream.storage.intake import Intake
from ldpstream.storage.sources import Source
from ldpstream.storage.verdict import require_understood
from ldpstream.storage.watermarks import Cursor

_SETTLE = 0.5


@dataclass(frozen=True)
class FolderFeed:
    """Takes each file once it has been left alone for a moment. Its position is each file's size and time."""

    pattern: str
    _refused: dict[str, tuple[list[float], str]] = field(default_factory=dict)
    """A file that was refused is not read again until it changes."""

    def partitions(self) -> list[str]:
        return [self.pattern]

    def read(self, partition: str, cursor: Cursor, intake: Intake) -> Haul:
        look = self._look()
        taken = {path: mark for path, mark in (cursor.position or {}).items() if look.get(path) == mark}
        new = sorted(look.keys() - taken.keys())
        again = look
        if any(abs(time.time() - look[path][1]) < _SETTLE for path in new):
            time.sleep(_SETTLE)
            again = self._look()
        sources, problem = [], None
        for path in new:
            if again.get(path) != look[path]:
                problem = f"{path} is still being written."
                continue
            try:
                if self._refused.get(path, [None])[0] == look[path]:
                    raise InputError(self._refused[path][1])
                sources.append(self._take(path, intake))
                taken[path] = look[path]
            except (InputError, FileNotFoundError) as error:
                problem = str(error)
                self._refused[path] = look[path], problem
        return Haul(partition, taken, problem is None, sources, problem=problem)

    def _take(self, path: str, intake: Intake) -> Source:
        source = intake.take(path)
        try:
            require_understood(intake.summarizer.study, [replace(source, outside=0)], may_be_empty=True)
        except InputError as error:
            raise InputError(str(error).replace("The input", path, 1)) from None
        return source

    def _look(self) -> dict[str, list[float]]:
        found = FileSystems.match([self.pattern])[0].metadata_list
        return {file.path: [file.size_in_bytes, file.last_updated_in_seconds] for file in found if is_data(file.path)}

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """Files are left where they are."""


def watch(place: str, out: str) -> FolderFeed:
    """Return the feed of a folder or a glob."""
    is_glob = any(sign in place for sign in "*?[") and not os.path.isdir(place)
    if not (is_glob or FileSystems.get_scheme(place) or os.path.isdir(place)):
        raise InputError(f"--source {place} is not a folder. Make it, or give a glob or a kafka:// or pubsub:// URI.")
    if f"{out}/".startswith(f"{place.rstrip('/')}/"):
        raise InputError("--out lies within --source, so results would be read as events. Put it elsewhere.")
    return FolderFeed(place if is_glob else f"{place.rstrip('/')}/**")
