"""Keeps shards that have been loaded. Loading one adds up its rows and hashes its ids, and a closing needs it often.

This is only ever a copy of what the folder holds, within one process and one closing.
"""

import os
import pickle
import secrets
import tempfile
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from ldpstream.storage.tables.shards import Shards, StoredShard

_MOST_BYTES_IN_MEMORY = 256 << 20
_SHARED: dict[str, "Cache"] = {}


class Cache:
    """Holds values in memory up to a limit, and the rest in files that have no name, and so end with the process."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder if folder and os.path.isdir(folder) else None
        self._values: dict[Hashable, tuple[Any, int]] = {}
        self._files: dict[Hashable, IO[bytes]] = {}
        self._lock, self._size = threading.Lock(), 0

    def put(self, key: Hashable, value: Any) -> None:
        """Keep a value. Each key belongs to one thread at a time."""
        arrays: list[pickle.PickleBuffer] = []
        size = len(pickle.dumps(value, 5, buffer_callback=arrays.append)) + sum(each.raw().nbytes for each in arrays)
        self.drop(key)
        with self._lock:
            if self._size + size <= _MOST_BYTES_IN_MEMORY:
                self._values[key], self._size = (value, size), self._size + size
                return
        self._files[key] = file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        pickle.dump(value, file, 5)

    def get(self, key: Hashable) -> Any:
        """Return a value, or None."""
        if file := self._files.get(key):
            file.seek(0)
            return pickle.load(file)
        return self._values.get(key, (None,))[0]

    def drop(self, key: Hashable) -> None:
        """Forget a value."""
        with self._lock:
            self._size -= self._values.pop(key, (None, 0))[1]
        if file := self._files.pop(key, None):
            file.close()

    def loaded(self, stored: StoredShard) -> Shards:
        """Return a shard, and keep it."""
        if (shards := self.get(stored.number)) is None:
            self.put(stored.number, shards := stored.load())
        return shards  # type: ignore[no-any-return]

    def close(self) -> None:
        """Forget everything."""
        for key in [*self._values, *self._files]:
            self.drop(key)


@contextmanager
def shared_cache(folder: str) -> Iterator[str]:
    """Yield the name of a cache for all the steps of a job that run in this process."""
    name = secrets.token_hex(8)
    _SHARED[name] = Cache(folder)
    try:
        yield name
    finally:
        _SHARED.pop(name).close()


def cache_named(name: str) -> Cache | None:
    """Return a shared cache, unless this is another process."""
    return _SHARED.get(name)
