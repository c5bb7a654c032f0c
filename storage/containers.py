"""Takes the wrapping off a file: compression, an archive, and a text encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

from ldpstream.schemas.text import marked_encoding
from ldpstream.storage.columns import LONGEST_RECORD

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["Utf8", "head_of", "members", "text_encoding", "zstd"]

_BLOCK = 1 << 20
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


def text_encoding(file: IO[bytes], fallback: str | None) -> str:
    """Return a file's marked encoding, or UTF-8. A fallback is for files that are not valid UTF-8."""
    if marked := marked_encoding(head_of(file, 512)):
        return marked
    if fallback:
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(_BLOCK), b""), "utf-8"):
                pass
        except UnicodeError:
            return fallback
        finally:
            file.seek(0)
    return "utf-8"


class Utf8(io.RawIOBase):
    """A text file as UTF-8, from its start. It refuses an endless line before that can fill the memory."""

    def __init__(self, file: IO[bytes], encoding: str, *, has_lines: bool = True, mends: bool = False) -> None:
        file.seek(0)
        self._file, self._ready, self._has_lines = file, memoryview(b""), has_lines
        self._is_utf8, self._mends = encoding == "utf-8", mends
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self.was_mended = False
        """Whether bytes that are not text have been replaced by U+FFFD."""
        self.last_line = b""
        """What follows the last line break so far."""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            block = self._file.read(_BLOCK)
            text = self._transcoded(block)
            if not block and not text:
                return 0
            self._note_lines(text)
            self._ready = memoryview(text)
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size

    def _transcoded(self, block: bytes) -> bytes:
        if self._is_utf8 and block.isascii() and not self._decoder.getstate()[0]:
            return block
        try:
            return self._decoder.decode(block, final=not block).encode()
        except UnicodeError:
            if not (self._mends and self._is_utf8):
                raise
        self._decoder.errors, self.was_mended = "replace", True
        return self._transcoded(block)

    def _note_lines(self, text: bytes) -> None:
        if self._has_lines:
            end = text.rfind(b"\n")
            end = max(end, text.rfind(b"\r", end + 1))
            self.last_line = text[end + 1 :] if end >= 0 else self.last_line + text
            if len(self.last_line) > LONGEST_RECORD:
                raise ValueError(f"it has a line of more than {LONGEST_RECORD >> 20} MiB, which is the limit")
