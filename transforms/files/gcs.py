"""Google Cloud Storage."""

import errno
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from ldpstream.protocol.errors import needing_extra
from ldpstream.storage.files import Versioned
from ldpstream.transforms.files.object_store import ObjectStore, client_of, seekable, split

with needing_extra("gcp", "Cloud Storage"):
    from apache_beam.io.gcp.gcsio import GcsIO
    from google.api_core.exceptions import GoogleAPIError
    from google.auth.exceptions import GoogleAuthError
    from google.cloud.storage.exceptions import DataCorruption
    from google.cloud.storage.retry import DEFAULT_RETRY

_ERRORS = {403: errno.EACCES, 404: errno.ENOENT, 412: errno.EEXIST}
_SECONDS_BETWEEN_WRITES = 1.0
"""To one name. Where two processes exceed that together, the client's retry waits out the 429."""
_free_at: dict[str, float] = {}
_lock = threading.Lock()


class GcsFiles(ObjectStore):
    """Paths that begin with gs://. An object's version is its generation."""

    def open(self, path: str) -> IO[bytes]:
        with _reaching(path) as blob:
            blob.reload()

        def fetch(first: int, last: int) -> bytes:
            with _reaching(path):
                return bytes(blob.download_as_bytes(start=first, end=last, raw_download=True, checksum=None))

        return seekable(blob.size, fetch)

    def read(self, path: str) -> Versioned | None:
        while True:
            try:
                with _reaching(path) as blob:
                    blob.reload()
            except FileNotFoundError:
                return None
            # If it is replaced just now, this generation is not found.
            with suppress(FileNotFoundError), _reaching(path):
                generation = str(blob.generation)
                return Versioned(blob.download_as_bytes(), generation)

    def exists(self, path: str) -> bool:
        with _reaching(path) as blob:
            return not path.endswith("/") and bool(blob.name and blob.exists())

    def listing(self, folder: str) -> dict[str, tuple[int, float]]:
        with _reaching(f"{folder}/") as prefix:
            found = list(prefix.bucket.list_blobs(prefix=prefix.name))
        return {f"gs://{blob.bucket.name}/{blob.name}": (blob.size, blob.updated.timestamp()) for blob in found}

    def _upload(self, path: str, file: IO[bytes], size: int) -> None:
        with _paced(path), _reaching(path) as blob:
            blob.upload_from_file(file, size=size, retry=DEFAULT_RETRY)

    def _put_if(self, path: str, version: str | None, content: bytes) -> str | None:
        with suppress(FileExistsError), _paced(path), _reaching(path) as blob:
            blob.upload_from_string(content, if_generation_match=int(version or 0), retry=DEFAULT_RETRY)
            return str(blob.generation)
        return None

    def _copy(self, source: str, target: str) -> None:
        with _reaching(source) as blob:
            blob.bucket.copy_blob(blob, blob.client.bucket(split(target)[0]), split(target)[1], retry=DEFAULT_RETRY)

    def _delete(self, path: str) -> None:
        with _reaching(path) as blob:
            blob.delete(retry=DEFAULT_RETRY)


@contextmanager
def _paced(path: str) -> Iterator[None]:
    """Wait until this process may write to a name again."""
    with _lock:
        now = time.monotonic()
        for past in [other for other, free_at in _free_at.items() if free_at <= now]:
            del _free_at[past]
        start = _free_at.get(path, now)
        _free_at[path] = start + _SECONDS_BETWEEN_WRITES
    time.sleep(start - now)
    yield
    with _lock:
        _free_at[path] = max(_free_at.get(path, 0), time.monotonic() + _SECONDS_BETWEEN_WRITES)


def _connect(settings: Any) -> GcsIO:
    return GcsIO(pipeline_options=settings)


@contextmanager
def _reaching(path: str) -> Iterator[Any]:
    """Yield the object at a path, which need not exist."""
    bucket, name = split(path)
    try:
        yield client_of(_connect).bucket(bucket).blob(name)
    except (GoogleAPIError, GoogleAuthError, DataCorruption) as error:
        raise OSError(_ERRORS.get(getattr(error, "code", 0), errno.EIO), f"Cannot use {path}: {error}") from None
