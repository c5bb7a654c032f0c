"""Says which files are input, of those that a folder or a glob holds.

Markers, unfinished files and any study's own output are left out. The files of a Delta, Hudi or Iceberg table are
refused.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import takewhile

from wcmatch import glob

from ldpstream.protocol.errors import InputError
from ldpstream.readers.files import ReadableFiles

_SIGNS_OF_OUTPUT = ("private/state.json", "private/key", "private/lock", "public/study.json")
_UNFINISHED = (".tmp", ".part", ".inprogress", "_$folder$")
_FLAGS = glob.GLOBSTAR | glob.BRACE | glob.DOTGLOB | glob.FORCEUNIX


def is_glob(path: str) -> bool:
    """Return whether a path has a wildcard, or braces with a choice."""
    return any(sign in path for sign in "*?[") or ("{" in path and ("," in path or ".." in path))


@dataclass(frozen=True)
class Selection:
    """The files that a folder or a glob stands for. A folder that a glob matches counts with all that is in it."""

    root: str
    """The folder below which they all lie."""
    pattern: tuple[str, ...]
    """The rest of the glob, by level."""

    @classmethod
    def of(cls, place: str) -> "Selection":
        """Split a place at its first wildcard. The name of a folder that exists has none."""
        levels = place.rstrip("/").split("/")

        def is_plain(depth: int) -> bool:
            return not is_glob(levels[depth]) or os.path.isdir("/".join(levels[: depth + 1]))

        depth = len(list(takewhile(is_plain, range(len(levels)))))
        return cls("/".join(levels[:depth]), tuple(levels[depth:]))

    def files(self, files: ReadableFiles) -> list[str]:
        """List the selected files, in order. A local glob is expanded by level, so that no other folder is walked."""
        if not self.pattern or "://" in self.root:
            return self.among(files.below(self.root))
        names = glob.glob(self._glob, flags=_FLAGS, root_dir=f"{self.root}/")
        paths = {f"{self.root}/{name}".rstrip("/") for name in names}
        return self.among({each for path in paths for each in (files.below(path) if os.path.isdir(path) else [path])})

    def among(self, paths: Iterable[str]) -> list[str]:
        """Return those of some files below the root that are selected, in order."""
        matcher = glob.compile([self._glob, f"{self._glob}/**"] if self.pattern else "**", flags=_FLAGS)
        names = ((path, path[len(self.root) + 1 :]) for path in paths)
        return sorted(path for path, name in names if matcher.match(name) and self._is_data(name))

    @property
    def _glob(self) -> str:
        """The pattern as wcmatch takes it. Two stars reach any depth even within a name, as in `**.csv`."""
        return "/".join(level if level == "**" else level.replace("**", "{*,*/**/*}") for level in self.pattern)

    def _is_data(self, name: str) -> bool:
        """Leave out markers such as _SUCCESS, unfinished files, and hidden folders that the glob does not name."""
        *folders, file = name.split("/")
        # `_day=3` is a partition.
        hidden = [each for each in folders if each.startswith(".") or (each.startswith("_") and "=" not in each)]
        named = [level for level in self.pattern if level.startswith(("_", "."))]
        is_hidden = file.startswith(("_", ".")) or not all(glob.globmatch(f, named, flags=_FLAGS) for f in hidden)
        return bool(file) and not is_hidden and not file.endswith(_UNFINISHED)


def without_failed_attempts(paths: Sequence[str]) -> list[str]:
    """Leave out Hadoop's and Spark's `_temporary/`, which a shell's glob names like any folder, unless that is all."""
    return [path for path in paths if "/_temporary/" not in path] or list(paths)


def refuse_tables(paths: Iterable[str], files: ReadableFiles) -> None:
    """Refuse the files of a table that has a log: only that says which of them are still part of it."""
    folders: set[tuple[str, bool]] = set()  # each folder above a file, and whether the file is in its data/
    for levels in (path.split("/") for path in paths if path.endswith((".parquet", ".avro"))):
        depths = range(3 if "://" in "/".join(levels) else 1, len(levels))  # scheme://bucket is three levels
        folders |= {("/".join(levels[:depth]), levels[depth] == "data") for depth in depths}
    for folder, has_data in sorted(folders):
        if kind := _table_kind(folder, has_data, files):
            raise InputError(
                f"{folder} is {kind} table. Its folder keeps files whose rows were deleted or rewritten, so it cannot "
                "be read as plain files. Export the table to Parquet, and give that."
            )


def _table_kind(folder: str, has_data: bool, files: ReadableFiles) -> str | None:
    """Return the kind of table, with its article, whose log a folder holds; or None."""
    with suppress(OSError):  # a folder above the input need not be readable
        if files.below(f"{folder}/_delta_log"):
            return "a Delta"
        if files.exists(f"{folder}/.hoodie/hoodie.properties"):
            return "a Hudi"
        if has_data and any(path.endswith(".metadata.json") for path in files.below(f"{folder}/metadata")):
            return "an Iceberg"
    return None


def outside_output_folders(paths: Iterable[str], files: ReadableFiles) -> Iterator[str]:
    """Leave out what lies in the `private/` or the `public/` of any study's output folder, also through a link."""

    @cache
    def is_output(root: str) -> bool:
        return any(files.exists(f"{root}/{sign}") for sign in _SIGNS_OF_OUTPUT)

    for path in paths:
        parts = real_path(path).split("/")
        roots = ("/".join(parts[:place]) for place, name in enumerate(parts[:-1]) if name in ("private", "public"))
        if not any(map(is_output, roots)):
            yield path


def real_path(path: str) -> str:
    """Return a local path without its links, or a URI as it is."""
    return path if "://" in path else os.path.realpath(path).replace(os.sep, "/")
