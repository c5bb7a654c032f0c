"""Keeps a device's SQLite connection from being used on both sides of a fork.

A child inherits a connection without its locks. If the parent then closes, SQLite deletes the log that the child goes
on writing to, so no other process sees what the child spends. All connections are therefore closed before a fork, and
each side opens its own when it next needs one.
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from ldpstream.devices.client.state import DeviceFile


class FileHolder:
    """A client's connection, if it is open, and the lock that keeps threads apart."""

    def __init__(self) -> None:
        self.file: DeviceFile | None = None
        self.lock = threading.RLock()
        _HOLDERS.add(self)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the lock. Meanwhile `file` is this process's own, and no thread can fork."""
        _HOLDERS.close_inherited()
        with self.lock:
            yield

    @contextmanager
    def unlocked(self) -> Iterator[None]:
        """Let go of the lock, since recording must not wait for the network. `file` may be closed meanwhile."""
        self.lock.release()
        try:
            yield
        finally:
            self.lock.acquire()

    def close(self) -> None:
        """Close the connection."""
        with self.lock:
            if self.file:
                self.file.close()
            self.file = None


class _Holders:
    """Every `FileHolder` of this process."""

    def __init__(self) -> None:
        self._all: weakref.WeakSet[FileHolder] = weakref.WeakSet()
        self._held: list[FileHolder] = []
        self._lock, self._process = threading.RLock(), os.getpid()

    def add(self, holder: FileHolder) -> None:
        with self._lock:
            self._all.add(holder)

    def before_fork(self) -> None:
        """Wait for each transaction to end, close each connection, and let no other be opened."""
        self._lock.acquire()
        for holder in list(self._all):
            holder.lock.acquire()
            self._held.append(holder)
            holder.close()

    def after_fork(self) -> None:
        self._process = os.getpid()
        while self._held:
            self._held.pop().lock.release()
        self._lock.release()

    def close_inherited(self) -> None:
        """Make up for a fork that Python was not told of, such as a server's that is written in C."""
        if self._process != os.getpid():
            self.before_fork()
            self.after_fork()


_HOLDERS = _Holders()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(
        before=_HOLDERS.before_fork, after_in_parent=_HOLDERS.after_fork, after_in_child=_HOLDERS.after_fork
    )
