"""What S3 and Cloud Storage have in common."""

import errno
import io
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from tempfile import SpooledTemporaryFile
from typing import IO, Any, TypeVar

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.options.value_provider import RuntimeValueProvider

from ldpstream.protocol.errors import Unreachable
from ldpstream.storage.files import Files

_READ_AHEAD = 4 << 20
_IN_MEMORY = 32 << 20
_ATTEMPTS, _FIRST_PAUSE = 5, 0.1
_Fetched = TypeVar("_Fetched")
_NO_OPTIONS = PipelineOptions([])
_clients: dict[object, tuple[Any, Any]] = {}
"""For each kind of store, the settings last seen, and their client."""


def split(path: str) -> tuple[str, str]:
    """Return a URI's bucket and name."""
    bucket, _, name = path.partition("://")[2].partition("/")
    return bucket, name


def is_marker(path: str) -> bool:
    """Return whether this is one of the empty objects that consoles and other tools leave to stand for a folder."""
    return path.endswith(("/", "_$folder$"))


def client_of(connect: Callable[..., Any]) -> Any:
    """Return a store's client, made from the options where Beam's file systems find credentials and endpoints."""
    settings = FileSystems._pipeline_options or RuntimeValueProvider.runtime_options or _NO_OPTIONS
    if connect not in _clients or _clients[connect][0] is not settings:
        _clients[connect] = settings, connect(settings).client
    return _clients[connect][1]


class ObjectStore(Files):
    """An object appears whole or not at all, so no draft is needed. A failure is an OSError, or `Unreachable`.

    There are no locks. Of two runs, the later to commit is refused.
    """

    @abstractmethod
    def listing(self, folder: str) -> dict[str, tuple[int, float]]:
        """Return the size and the Unix time of every object below a folder."""

    @abstractmethod
    def _upload(self, path: str, file: IO[bytes], size: int) -> None: ...

    @abstractmethod
    def _put_if(self, path: str, version: str | None, content: bytes) -> str | None:
        """Return the new version, or None if the condition failed."""

    @abstractmethod
    def _copy(self, source: str, target: str) -> None: ...

    @abstractmethod
    def _delete(self, path: str) -> None:
        """Remove the one object of this very name."""

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        with SpooledTemporaryFile(_IN_MEMORY) as file:
            yield file
            size = file.tell()
            file.seek(0)
            self._upload(path, file, size)

    def write(self, path: str, content: bytes, draft: str) -> None:
        self._upload(path, io.BytesIO(content), len(content))

    def swap(self, path: str, version: str | None, content: bytes, draft: str) -> str | None:
        if written := self._put_if(path, version, content):
            return written
        # The client repeats a request whose answer was lost, and the repeat then fails against the first.
        found = self.read(path)
        return found.version if found and found.content == content else None

    def move(self, source: str, target: str) -> None:
        self._copy(source, target)
        self.delete(source)

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._delete(path)

    def below(self, folder: str) -> list[str]:
        return sorted(path for path in self.listing(folder.rstrip("/")) if not is_marker(path))


def downloaded(fetch: Callable[[], _Fetched]) -> _Fetched:
    """Return what a download gives, and repeat it if its body is cut off: boto3 repeats only the request (boto3#4111).

    One that keeps failing raises `Unreachable`. Readers of archives and of formats would take an OSError for damage.
    """
    for attempt in range(_ATTEMPTS):
        time.sleep(_FIRST_PAUSE * (2**attempt - 1))
        try:
            return fetch()
        except OSError as error:
            if error.errno not in (None, errno.EIO):
                raise
            cause = error.strerror or str(error)
    raise Unreachable(cause)


def seekable(size: int, fetch: Callable[[int, int], bytes]) -> IO[bytes]:
    """Return a file, given what fetches the bytes from one offset through another."""
    return io.BufferedReader(_Ranges(size, fetch), min(_READ_AHEAD, max(1, size)))


class _Ranges(io.RawIOBase):
    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._size, self._fetch, self._position = size, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._next(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def readall(self) -> bytes:
        return self._next(self._size)

    def _next(self, most: int) -> bytes:
        end = min(self._size, self._position + most)
        content = downloaded(lambda: self._whole(self._position, end)) if end > self._position else b""
        self._position += len(content)
        return content

    def _whole(self, start: int, end: int) -> bytes:
        if len(content := self._fetch(start, end - 1)) != end - start:
            raise OSError(errno.EIO, f"A download gave {len(content)} bytes of {end - start}.")
        return content
