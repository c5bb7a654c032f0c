"""Starts on the SHA-256 of large local files while a command is still importing Beam, which leaves a core idle.

A file's parts are read only once its checksum shows that it is new, and some processors hash just 200 MB in a second.
This is only a shortcut: the checksum is the same without it.
"""

import hashlib
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

_BLOCK = 16 << 20
"""Large, since the thread waits for the interpreter's lock after each."""


@dataclass(frozen=True)
class _Beginnings:
    version: tuple[int, ...]
    checksums: list["hashlib._Hash"] = field(default_factory=list)
    """Of the file's first block, of its first two, and so on."""


_hashed: dict[str, _Beginnings] = {}


@contextmanager
def hashing_early(paths: Sequence[str]) -> Iterator[None]:
    """Hash as much of some files as there is time for. Paths that are not of local files are left alone."""
    stop = threading.Event()
    thread = threading.Thread(target=_hash, args=(paths, stop), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def hashed_early(path: str, most_bytes: int) -> tuple[int, "hashlib._Hash"] | None:
    """Return the length and the checksum of a file's beginning, if that was hashed and the file has not changed."""
    with suppress(KeyError, OSError):
        found = _hashed.pop(path)
        if found.version == _version(path) and (blocks := min(len(found.checksums), most_bytes // _BLOCK)):
            return blocks * _BLOCK, found.checksums[blocks - 1]
    return None


def _hash(paths: Sequence[str], stop: threading.Event) -> None:
    for path in map(os.path.abspath, paths):
        # Whoever reads the file in earnest will say what is wrong with it.
        with suppress(OSError):
            if not stop.is_set() and os.path.isfile(path) and os.path.getsize(path) >= _BLOCK:
                _hashed[path] = found = _Beginnings(_version(path))
                checksum = hashlib.sha256()
                with open(path, "rb") as file:
                    while not stop.is_set() and len(block := file.read(_BLOCK)) == _BLOCK:
                        checksum.update(block)
                        found.checksums.append(checksum.copy())


def _version(path: str) -> tuple[int, ...]:
    status = os.stat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
