"""Takes the wrapping off a file: compression and archives."""

import bz2
import gzip
import lzma
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["head_of", "members", "zstd"]

_DEEPEST = 3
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
    """Yield what a file holds, with the names of what was wrapped around it."""
    head = head_of(file, 8)
    if len(wrapping) > _DEEPEST:
        raise ValueError(f"it is packed more than {_DEEPEST} times over")
    with ExitStack() as stack:
        for magic, (name, unpack) in _UNPACKERS.items():
            if head.startswith(magic):
                yield from members(stack.enter_context(unpack(file)), (*wrapping, name))
                return
        if not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield file, wrapping
            return
        archive = stack.enter_context(zipfile.ZipFile(file))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise ValueError("it is a spreadsheet or a document, so save it as CSV")
        for name in sorted(archive.namelist()):
            if not name.endswith("/") and not any(part.startswith(("_", ".")) for part in name.split("/")):
                with archive.open(name) as member:
                    yield from members(member, (*wrapping, f"zip member {name}"))
