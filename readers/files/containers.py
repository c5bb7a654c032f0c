"""Takes the wrapping off a file: compression and archives, told from their first bytes, and possibly nested."""

import bz2
import gzip
import lzma
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["head_of", "member_name", "members", "zstd"]

_DEEPEST = 3
_TAR_MAGIC_AT = slice(257, 265)
_UNPACKERS: dict[tuple[bytes, ...], tuple[str, Callable[[IO[bytes]], Any]]] = {
    (b"\x1f\x8b",): ("gzip", gzip.open),
    (b"\x28\xb5\x2f\xfd",): ("zstd", zstd.open),
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): ("bzip2", bz2.open),
    (b"\xfd7zXZ",): ("xz", lzma.open),
}


def head_of(file: IO[bytes], size: int) -> bytes:
    """Return a file's first bytes, and go back to its start."""
    head = file.read(size)
    file.seek(0)
    return head


def members(file: IO[bytes], wrapping: tuple[str, ...] = ()) -> Iterator[tuple[IO[bytes], tuple[str, ...]]]:
    """Yield each file that a file holds, or the file itself, with its wrapping, such as ("gzip", "tar member a.csv").

    An Excel workbook is a zip archive too, and is yielded whole. Hidden members are left out.
    """
    head = head_of(file, _TAR_MAGIC_AT.stop)
    if len(wrapping) > _DEEPEST:
        raise ValueError(f"it is packed more than {_DEEPEST} times over")
    with ExitStack() as stack:
        for magic, (name, unpack) in _UNPACKERS.items():
            if head.startswith(magic):
                yield from members(stack.enter_context(unpack(file)), (*wrapping, name))
                return
        if head[_TAR_MAGIC_AT] in (b"ustar\x0000", b"ustar  \x00"):
            yield from _tar_members(stack.enter_context(tarfile.open(fileobj=file, mode="r:")), wrapping)
            return
        if not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield file, wrapping
            return
        archive = stack.enter_context(zipfile.ZipFile(file))
        if "xl/workbook.xml" in archive.namelist():
            file.seek(0)
            yield file, wrapping
            return
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise ValueError("it is a document, or a spreadsheet other than .xlsx, so save it as CSV")
        for name in sorted(archive.namelist()):
            if not name.endswith("/") and not _is_hidden(name):
                with archive.open(name) as member:
                    yield from members(member, (*wrapping, f"zip member {name}"))


def member_name(wrapping: tuple[str, ...]) -> str:
    """Return a file's path within the archives around it."""
    return "/".join(name.partition(" member ")[2] for name in wrapping if " member " in name)


def _tar_members(archive: tarfile.TarFile, wrapping: tuple[str, ...]) -> Iterator[tuple[IO[bytes], tuple[str, ...]]]:
    """Yield the files in a tar archive. Nothing is unpacked to disk, and links are not followed.

    An archive that is cut between two members looks whole to `tarfile`, so its closing block of zeros is checked here.
    """
    for entry in archive:
        if entry.isfile() and entry.size and not _is_hidden(entry.name) and (member := archive.extractfile(entry)):
            yield from members(member, (*wrapping, f"tar member {entry.name}"))
    archive.fileobj.seek(archive.offset)
    if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise ValueError("it is cut short or damaged: the tar archive has no end")


def _is_hidden(name: str) -> bool:
    return any(part.startswith(("_", ".")) and part != "." for part in name.split("/"))
