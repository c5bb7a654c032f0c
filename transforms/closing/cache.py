"""Keeps a closing's loaded shards between its steps, in memory as far as they fit.

Loading a shard adds up its rows and hashes its ids, which is most of a large closing's work. The cache is only a
shortcut: all of it can be worked out again from the folder, and it lasts for one closing in one process.
"""

import os
import pickle
import tempfile
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import IO, Any

from ldpstream.protocol.errors import naming_full_disk

MOST_BYTES_IN_MEMORY = 1 << 29
"""With the keyed state that follows it, about what reading large files takes. More is a little faster."""


@dataclass(frozen=True)
class _Slot:
    """A key's place in the file."""

    offset: int
    room: int


class Cache:
    """Holds values in memory up to a limit, and the rest in a file that has no name, and so ends with the process."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder if folder and os.path.isdir(folder) else None
        self._values: dict[Hashable, tuple[Any, int]] = {}
        self._slots: dict[Hashable, _Slot] = {}
        self._file: IO[bytes] | None = None
        self._lock, self._size, self._end = threading.Lock(), 0, 0

    def put(self, key: Hashable, value: Any) -> None:
        """Keep a value, in the place of any other with its key."""
        size = _size_of(value)
        with self._lock:
            self._size -= self._values.pop(key, (None, 0))[1]
            if self._size + size <= MOST_BYTES_IN_MEMORY:
                self._values[key], self._size = (value, size), self._size + size
                return
            if key not in self._slots or self._slots[key].room < size:
                # With room to spare, a value that keeps growing seldom has to move.
                self._slots[key] = _Slot(self._end, 2 * size)
                self._end += 2 * size
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.seek(self._slots[key].offset)
            with naming_full_disk(self._folder or tempfile.gettempdir()):
                pickle.dump(value, self._file, 5)
                self._file.flush()

    def get(self, key: Hashable) -> Any:
        """Return a value, or None."""
        with self._lock:
            if key in self._values:
                return self._values[key][0]
            if self._file is None or key not in self._slots:
                return None
            self._file.seek(self._slots[key].offset)
            return pickle.load(self._file)

    def discard(self, key: Hashable) -> None:
        """Forget a value, if there is one."""
        with self._lock:
            self._size -= self._values.pop(key, (None, 0))[1]
            self._slots.pop(key, None)

    def close(self) -> None:
        """Forget everything."""
        self._values, self._slots = {}, {}
        if self._file:
            self._file.close()


class _Counter:
    def __init__(self) -> None:
        self.size = 0

    def write(self, content: Any) -> None:
        self.size += memoryview(content).nbytes


def _size_of(value: Any) -> int:
    """Return the exact size of a value in the file. Large arrays are counted without being copied."""
    pickle.dump(value, counter := _Counter(), 5)
    return counter.size
