"""Turns text into UTF-8. Between UTF-8 and a code page, each cell decides for itself alone."""

import codecs
import io
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from ldpstream.readers import counters
from ldpstream.readers.columns import LONGEST_RECORD
from ldpstream.readers.files.containers import head_of
from ldpstream.schemas.study import Input
from ldpstream.schemas.text import marked_encoding

_BLOCK = 1 << 20
_TOO_LONG = f"it has a line of more than {LONGEST_RECORD >> 20} MiB, which is the limit"
_DELIMITERS = b'\n\r",;\t'
"""No code page uses these within a character, as Shift JIS and others use | and the backslash."""
_ASCII = bytes(range(128))
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xf4][\x80-\xbf]")


@dataclass(frozen=True)
class Encoding:
    """How a file's or a message's bytes spell its text."""

    name: str
    code_page: str | None = None
    """With UTF-8, the encoding of the cells that are not valid in it."""

    @classmethod
    def of(cls, file: IO[bytes], given: Input) -> "Encoding":
        """Return what the first bytes mark, or else what the study says."""
        if marked := marked_encoding(head_of(file, 512)):
            return cls(marked)
        if given.encoding is None or codecs.lookup(given.encoding).name == "utf-8":
            return cls("utf-8")
        if given.force_encoding:
            return cls(given.encoding)
        if _DELIMITERS.decode(given.encoding, "replace") == _DELIMITERS.decode():
            return cls("utf-8", given.encoding)
        # In UTF-16 or EBCDIC even the digits differ, so the first bytes tell.
        return cls("utf-8" if re.match(rb"[\t\n\r -~]{4}", head_of(file, 4)) else given.encoding)

    def __str__(self) -> str:
        return f"{self.name} or {self.code_page}" if self.code_page else self.name


class Utf8(io.RawIOBase):
    """A text file as UTF-8, from its start. It refuses an endless line before that can fill the memory."""

    def __init__(self, file: IO[bytes], encoding: Encoding, *, has_lines: bool = True, mends: bool = False) -> None:
        file.seek(0)
        self._file, self._ready, self._has_lines = file, memoryview(b""), has_lines
        self._encoding, self._mends = encoding, mends
        self._decoder = codecs.getincrementaldecoder(encoding.name)()
        self._unfinished_cell = b""
        self.was_mended = False
        """Whether bytes that are not text have been replaced by U+FFFD."""
        self.last_line = b""
        """What follows the last line break so far."""
        self.remarks: Counter[str] = Counter()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            block = self._file.read(_BLOCK)
            text = self._transcoded(
                self._by_cell(block, page) if (page := self._encoding.code_page) else block, not block
            )
            if not block and not text:
                return 0
            self._note_lines(text)
            self._ready = memoryview(text)
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size

    def _by_cell(self, block: bytes, code_page: str) -> bytes:
        content = self._unfinished_cell + block
        end = max(map(content.rfind, _DELIMITERS)) + 1 if block else len(content)
        self._unfinished_cell = content[end:]
        if len(self._unfinished_cell) > LONGEST_RECORD:
            raise ValueError(_TOO_LONG)
        return cells_as_utf8(content[:end], code_page, self.remarks)

    def _transcoded(self, block: bytes, is_last: bool) -> bytes:
        is_utf8 = self._encoding.name == "utf-8"
        if is_utf8 and block.isascii() and not self._decoder.getstate()[0]:
            return block
        try:
            return self._decoder.decode(block, final=is_last).encode()
        except UnicodeError:
            if not (self._mends and is_utf8):
                raise
        self._decoder.errors, self.was_mended = "replace", True
        return self._transcoded(block, is_last)

    def _note_lines(self, text: bytes) -> None:
        if self._has_lines:
            end = text.rfind(b"\n")
            end = max(end, text.rfind(b"\r", end + 1))
            self.last_line = text[end + 1 :] if end >= 0 else self.last_line + text
            if len(self.last_line) > LONGEST_RECORD:
                raise ValueError(_TOO_LONG)


def cells_as_utf8(content: bytes, code_page: str, noted: Counter[str]) -> bytes:
    """Transcode the cells that are not valid UTF-8. One that is valid in neither is left as it is."""

    def transcoded(found: re.Match[bytes]) -> bytes:
        with suppress(UnicodeError):
            found[0].decode()
            noted[counters.UTF8_TEXT] += 1
            return found[0]
        noted[counters.CODE_PAGE_TEXT] += 1
        with suppress(UnicodeError):
            return found[0].decode(code_page).encode()
        return found[0]

    if content.isascii():
        return content
    with suppress(UnicodeError):
        content.decode()
        noted[counters.UTF8_TEXT] += 1
        return content
    if _ASCII.decode(code_page, "replace") == _ASCII.decode() and not _UTF8_CHARACTER.search(content):
        with suppress(UnicodeError):
            noted[counters.CODE_PAGE_TEXT] += 1
            return content.decode(code_page).encode()
    return _cell_beyond_ascii(code_page).sub(transcoded, content)


@lru_cache
def _cell_beyond_ascii(code_page: str) -> re.Pattern[bytes]:
    is_one_byte_each = len(bytes(range(128, 256)).decode(code_page, "replace")) == 128
    ends = re.escape(_DELIMITERS + b"|:~\x01\x1f" * is_one_byte_each)
    return re.compile(rb"(?<![^%s])[^%s\x80-\xff]*+[\x80-\xff][^%s]*+" % (ends, ends, ends))
