"""Which of the files that a folder or a glob holds are input."""

import os
from collections.abc import Iterable, Iterator
from functools import cache

from ldpstream.readers.files import ReadableFiles

_SIGNS_OF_OUTPUT = ("private/state.json", "private/key", "private/lock", "public/study.json")


def is_data(path: str) -> bool:
    """Return False for markers such as _SUCCESS, hidden files, and files that are still being written."""
    name = os.path.basename(path)
    return not (name.startswith(("_", ".")) or name.endswith((".tmp", ".part", ".inprogress")))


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
