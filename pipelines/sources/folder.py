"""A watched folder as a source of events. While any file in it is half written or is refused, no epoch closes."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, field

from apache_beam.io.filesystems import FileSystems

from ldpstream.pipelines.sources.base import ReadResult, Source
from ldpstream.protocol.errors import InputError, Unreadable
from ldpstream.readers.files.selection import Selection, is_glob, outside_output_folders, real_path, refuse_tables
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor, InputRecord
from ldpstream.transforms.files.beam_files import BeamFiles

_SETTLE = 0.5
"""A file that changed within this many seconds is listed again after as long, and is taken only if it is the same."""


@dataclass(frozen=True)
class FolderSource(Source):
    """Takes each file once it has been left alone for a moment. Its position is each file's size and time."""

    place: str
    _refused: dict[str, tuple[list[float], str]] = field(default_factory=dict)
    """A file that was refused is not read again until it changes."""

    def partitions(self) -> list[str]:
        return [self.place]

    def read(self, partition: str, cursor: Cursor, ingester: Ingester) -> ReadResult:
        look = self._look()
        taken = {path: mark for path, mark in (cursor.position or {}).items() if look.get(path) == mark}
        new = sorted(look.keys() - taken.keys())
        again = look
        if any(abs(time.time() - look[path][1]) < _SETTLE for path in new):
            time.sleep(_SETTLE)
            again = self._look()
        found = {path: self._taken(path, look[path], again.get(path), ingester) for path in new}
        for path, refusal in ingester.clashes([each for each in found.values() if not isinstance(each, str)]).items():
            found[path], self._refused[path] = refusal, (look[path], refusal)
        sources = [each for each in found.values() if not isinstance(each, str)]
        problem = next((each for each in reversed(found.values()) if isinstance(each, str)), None)
        taken |= {each.path: look[each.path] for each in sources}
        return ReadResult(partition, taken, problem is None, sources, problem=problem)

    def _taken(self, path: str, mark: list[float], later: list[float] | None, ingester: Ingester) -> InputRecord | str:
        """Return a file's record, or why it is not taken, given its size and time at two looks."""
        if later != mark:
            return f"{path} is still being written."
        if self._refused.get(path, [None])[0] == mark:
            return self._refused[path][1]
        try:
            refuse_tables([path], BeamFiles())
            return ingester.take(path)
        except (Unreadable, FileNotFoundError) as error:
            return str(error)
        except InputError as error:
            self._refused[path] = mark, str(error)
            return str(error)

    def _look(self) -> dict[str, list[float]]:
        """Return the size and the time of each file, but for those that any study has published."""
        marks = self._list()
        return {path: marks[path] for path in outside_output_folders(marks, BeamFiles())}

    def _list(self) -> dict[str, list[float]]:
        selection = Selection.of(self.place)
        if FileSystems.get_scheme(self.place):
            found = BeamFiles().listing(selection.root)
            return {path: list(found[path]) for path in selection.among(found)}
        marks = {}
        for path in selection.files(BeamFiles()):
            with suppress(FileNotFoundError):
                marks[path] = [(stat := os.stat(path)).st_size, stat.st_mtime]
        return marks


def watch(place: str, out: str) -> FolderSource:
    """Return the source that is a folder or a glob."""
    if not (is_glob(place) or FileSystems.get_scheme(place) or os.path.isdir(place)):
        raise InputError(f"--source {place} is not a folder. Make it, or give a glob or a kafka:// or pubsub:// URI.")
    if f"{real_path(out)}/".startswith(f"{real_path(place).rstrip('/')}/"):
        raise InputError("--out lies within --source, so results would be read as events. Put it elsewhere.")
    return FolderSource(place)
