"""Beam's file systems, behind the interface that `storage` asks for."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import IO, cast

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from ldpstream.protocol.errors import InputError
from ldpstream.storage.files import Files, LocalFiles


class BeamFiles:
    """Any file system that Beam knows: local, gs://, s3:// and so on."""

    def open(self, path: str) -> IO[bytes]:
        return cast(IO[bytes], FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED))

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        with FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            yield file

    def move(self, source: str, target: str) -> None:
        FileSystems.rename([source], [target])

    def delete(self, path: str) -> None:
        FileSystems.delete([path])

    def exists(self, path: str) -> bool:
        return bool(FileSystems.exists(path)) and not os.path.isdir(path)

    def below(self, folder: str) -> list[str]:
        return self.match(f"{folder.rstrip('/')}/**")

    def own(self, folder: str) -> AbstractContextManager[None]:
        """Object stores have neither modes nor locks."""
        return nullcontext()

    def match(self, pattern: str) -> list[str]:
        """Return the files that a glob matches, in order."""
        return sorted(found.path for found in FileSystems.match([pattern])[0].metadata_list)


def locate(path: str | os.PathLike[str]) -> str:
    """Return a path that means the same to every worker."""
    path = os.fspath(path)
    if not FileSystems.get_scheme(path):
        return os.path.abspath(path)
    try:
        FileSystems.get_filesystem(path)
    except ValueError:
        raise InputError(
            f"Beam has no file system for {path}. For gs://, pip install 'apache-beam[gcp]'; "
            "for s3://, pip install 'apache-beam[aws]'."
        ) from None
    return path


def durable_files(path: str) -> Files:
    """Return the file system to write state with. Beam's local one neither syncs nor locks."""
    return BeamFiles() if FileSystems.get_scheme(path) else LocalFiles()
