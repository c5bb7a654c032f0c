"""Beam's file systems, behind the interface that `storage` asks for."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import IO, cast

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from ldpstream.protocol.errors import InputError, needing_extra
from ldpstream.storage.files import Files, LocalFiles, Versioned
from ldpstream.storage.keys import GivenKey, checked_key, read_key
from ldpstream.transforms.files.object_store import ObjectStore, is_marker

_SECRET = "gcp-secret://"


class BeamFiles(Files):
    """Any file system that Beam knows: local, gs://, s3:// and so on. Writes to the last two go by `durable_files`."""

    def open(self, path: str) -> IO[bytes]:
        if store := _object_store(path):
            return store.open(path)
        return cast(IO[bytes], FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED))

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        with FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            yield file

    def read(self, path: str) -> Versioned | None:
        if not self.exists(path):
            return None
        with self.open(path) as file:
            return Versioned.of(file.read())

    def move(self, source: str, target: str) -> None:
        FileSystems.rename([source], [target])

    def delete(self, path: str) -> None:
        FileSystems.delete([path])

    def exists(self, path: str) -> bool:
        if store := _object_store(path):
            return store.exists(path)
        return bool(FileSystems.exists(path)) and not os.path.isdir(path)

    def below(self, folder: str) -> list[str]:
        if not FileSystems.get_scheme(folder):
            return LocalFiles().below(folder)
        return sorted(path for path in self.listing(folder.rstrip("/")) if not is_marker(path))

    def listing(self, folder: str) -> dict[str, tuple[int, float]]:
        """Return the size and the Unix time of everything below a URI."""
        if store := _object_store(folder):
            return store.listing(folder)
        found = FileSystems.match([f"{folder}/**"])[0].metadata_list
        return {each.path: (each.size_in_bytes, each.last_updated_in_seconds) for each in found}


def _object_store(path: str) -> ObjectStore | None:
    if path.startswith("s3://"):
        from ldpstream.transforms.files.s3 import S3Files

        return S3Files()
    if path.startswith("gs://"):
        from ldpstream.transforms.files.gcs import GcsFiles

        return GcsFiles()
    return None


def locate(path: str | os.PathLike[str]) -> str:
    """Return a path that means the same to every worker."""
    path = os.fspath(path)
    if not FileSystems.get_scheme(path):
        return os.path.abspath(path)
    try:
        FileSystems.get_filesystem(path)
    except ValueError:
        raise InputError(
            f"Beam has no file system for {path}. For gs://, pip install 'ldpstream[gcp]'; "
            "for s3://, pip install 'ldpstream[aws]'."
        ) from None
    return path


def durable_files(path: str) -> Files:
    """Return the file system to write state with. Beam's local one neither syncs nor locks."""
    return _object_store(path) or (BeamFiles() if FileSystems.get_scheme(path) else LocalFiles())


def given_key(key: str | os.PathLike[str] | None, secret: str | os.PathLike[str] | None) -> GivenKey | None:
    """Return the key that --key or --secret names, at a place that means the same to every worker."""
    if key and secret:
        raise InputError("Give either a key, whose noise repeats, or a secret, whose noise does not; not both.")
    if not (place := key or secret):
        return None
    return GivenKey(str(place) if str(place).startswith(_SECRET) else locate(place), repeats_noise=not secret)


def fetch_key(place: str) -> bytes:
    """Return the key in a file, or in Google Cloud's Secret Manager."""
    return checked_key(_secret(place), place) if place.startswith(_SECRET) else read_key(BeamFiles(), place)


@cache
def _secret(place: str) -> bytes:
    if not re.fullmatch(_SECRET + r"projects/[^/]+/secrets/[^/]+/versions/\d+", place):
        raise InputError(f"{place} should look like {_SECRET}projects/PROJECT/secrets/NAME/versions/NUMBER.")
    with needing_extra("gcp", "Secret Manager"):
        from google.api_core.exceptions import GoogleAPIError
        from google.auth.exceptions import GoogleAuthError
        from google.cloud.secretmanager import SecretManagerServiceClient
    try:
        return bytes(SecretManagerServiceClient().access_secret_version(name=place.removeprefix(_SECRET)).payload.data)
    except (GoogleAPIError, GoogleAuthError) as error:
        raise InputError(f"Cannot read the key {place}: {error}") from None
