"""The file system as this package sees it, and the local one."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Protocol

from filelock import FileLock, Timeout

from ldpstream.protocol.errors import InputError, naming_full_disk
from ldpstream.readers.files import ReadableFiles
from ldpstream.schemas.text import decoded


@dataclass(frozen=True)
class Versioned:
    """A small file's bytes, and something that changes whenever they do."""

    content: bytes
    version: str

    @classmethod
    def of(cls, content: bytes) -> "Versioned":
        """Return content whose version is its checksum."""
        return cls(content, hashlib.sha256(content).hexdigest())


class Files(ReadableFiles, Protocol):
    """A file system. The methods that have bodies serve one that has no atomic writes, modes or locks of its own."""

    def create(self, path: str) -> AbstractContextManager[IO[bytes]]:
        """Write a file, which is durable once the context ends."""

    def read(self, path: str) -> Versioned | None:
        """Return a small file, or None if there is none."""

    def write(self, path: str, content: bytes, draft: str) -> None:
        """Replace a small file atomically, by way of a draft at the place given if that takes one."""
        with self.create(draft) as file:
            file.write(content)
        self.move(draft, path)

    def swap(self, path: str, version: str | None, content: bytes, draft: str) -> str | None:
        """Write a file only if it has this version, or is absent for None. Return its new version, or else None.

        Without a lock or a conditional write, as in Beam's file systems, this narrows a race and does not rule it out.
        """
        if ((found := self.read(path)) and found.version) != version:
            return None
        self.write(path, content, draft)
        return Versioned.of(content).version

    def move(self, source: str, target: str) -> None:
        """Put a file in the place of another, so that a reader sees one or the other whole."""

    def delete(self, path: str) -> None:
        """Remove a file."""

    def listing(self, folder: str) -> dict[str, tuple[int, float]]:
        """Return the size and the Unix time of everything below a folder."""

    def own(self, folder: str) -> AbstractContextManager[None]:
        """Make a folder that only its owner can enter, and keep other processes out, where possible."""
        return nullcontext()


class LocalFiles(Files):
    """This machine's files, synced to disk."""

    def open(self, path: str) -> IO[bytes]:
        return open(path, "rb")

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with naming_full_disk(path), open(path, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _sync_parent(path)

    def read(self, path: str) -> Versioned | None:
        try:
            return Versioned.of(Path(path).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None

    def swap(self, path: str, version: str | None, content: bytes, draft: str) -> str | None:
        with FileLock(Path(path).with_name("swap.lock")):
            return super().swap(path, version, content, draft)

    def move(self, source: str, target: str) -> None:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        os.replace(source, target)
        _sync_parent(target)

    def delete(self, path: str) -> None:
        Path(path).unlink(missing_ok=True)

    def exists(self, path: str) -> bool:
        return Path(path).is_file()

    def below(self, folder: str) -> list[str]:
        return sorted(path.as_posix() for path in Path(folder).rglob("*") if path.is_file())

    def listing(self, folder: str) -> dict[str, tuple[int, float]]:
        found = {}
        for path in self.below(folder):
            with suppress(FileNotFoundError):
                found[path] = (status := os.stat(path)).st_size, status.st_mtime
        return found

    @contextmanager
    def own(self, folder: str) -> Iterator[None]:
        lock = FileLock(Path(folder, "lock"), blocking=False)
        try:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            Path(folder).chmod(0o700)
            lock.acquire()
        except Timeout:
            raise InputError(f"Another ldpstream process is using {folder}. Wait for it to end.") from None
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        try:
            yield
        finally:
            lock.release()


def read_text(files: Files, path: str, what: str) -> str:
    """Return a small text file that a user named."""
    try:
        with files.open(path) as file:
            return decoded(file.read())
    except UnicodeError:
        raise InputError(f"The {what} {path} is not valid text. Save it as UTF-8.") from None
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error}.") from None


def _sync_parent(path: str) -> None:
    if os.name == "posix":
        folder = os.open(Path(path).parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
