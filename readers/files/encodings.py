"""Finds the encoding of a text file or a message, and turns it into UTF-8.

No encoding is guessed from what cells hold, since one user's bytes could then change how another's id is read. A
byte-order mark, or the zero bytes of UTF-16, settle it. Otherwise text is UTF-8 unless input.encoding names
a code page. Even then each cell decides for itself alone: it is UTF-8 if it is valid as that, and in the code page if
not. That reads a mix of old and new exports rightly, and input.force_encoding turns it off.
"""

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

_BLOCK, _HEAD_BYTES = 1 << 20, 512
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
        if marked := marked_encoding(head_of(file, _HEAD_BYTES)):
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


class Utf8Stream(io.RawIOBase):
    """A text file as UTF-8, from its start.

    With `has_lines`, an endless line is refused before it can fill the memory. With `replaces_invalid`, bytes that are
    not valid UTF-8 become U+FFFD and raise nothing, so that the caller can excuse them in a column that is not used.
    """

    def __init__(
        self, file: IO[bytes], encoding: Encoding, *, has_lines: bool = True, replaces_invalid: bool = False
    ) -> None:
        file.seek(0)
        self._file, self._ready, self._has_lines = file, memoryview(b""), has_lines
        self._encoding, self._replaces_invalid = encoding, replaces_invalid
        self._decoder = codecs.getincrementaldecoder(encoding.name)()
        self._unfinished_cell = b""
        self.has_replaced = False
        """Whether bytes that are not text have been replaced by U+FFFD."""
        self.last_line = b""
        """What follows the last line break so far."""
        self.counters: Counter[str] = Counter()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            block = self._file.read(_BLOCK)
            text = self._transcoded(self._by_cell(block), is_last=not block)
            if not block and not text:
                return 0
            self._track_last_line(text)
            self._ready = memoryview(text)
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size

    def _by_cell(self, block: bytes) -> bytes:
        """Transcode the cells that are in the code page, if there is one. A block's last cell waits for its end."""
        if not (code_page := self._encoding.code_page):
            return block
        content = self._unfinished_cell + block
        end = max(map(content.rfind, _DELIMITERS)) + 1 if block else len(content)
        self._unfinished_cell = content[end:]
        if len(self._unfinished_cell) > LONGEST_RECORD:
            raise ValueError(_TOO_LONG)
        return cells_as_utf8(content[:end], code_page, self.counters)

    def _transcoded(self, block: bytes, is_last: bool) -> bytes:
        """Return the next block in UTF-8, checked. A character may begin in one block and end in the next."""
        is_utf8 = self._encoding.name == "utf-8"
        if is_utf8 and block.isascii() and not self._decoder.getstate()[0]:
            return block
        try:
            return self._decoder.decode(block, final=is_last).encode()
        except UnicodeError:
            if not (self._replaces_invalid and is_utf8):
                raise
        self._decoder.errors, self.has_replaced = "replace", True
        return self._transcoded(block, is_last)

    def _track_last_line(self, text: bytes) -> None:
        if self._has_lines:
            end = text.rfind(b"\n")
            end = max(end, text.rfind(b"\r", end + 1))
            self.last_line = text[end + 1 :] if end >= 0 else self.last_line + text
            if len(self.last_line) > LONGEST_RECORD:
                raise ValueError(_TOO_LONG)


def cells_as_utf8(content: bytes, code_page: str, counted: Counter[str]) -> bytes:
    """Transcode from a code page the cells that are not valid UTF-8. One that is valid in neither is left as it is.

    `counted` learns which of the two encodings were met. Text that is all in one of them is done in one piece, which is
    faster and gives the same result.
    """

    def transcoded(found: re.Match[bytes]) -> bytes:
        with suppress(UnicodeError):
            found[0].decode()
            counted[counters.UTF8_TEXT] += 1
            return found[0]
        counted[counters.CODE_PAGE_TEXT] += 1
        with suppress(UnicodeError):
            return found[0].decode(code_page).encode()
        return found[0]

    if content.isascii():
        return content
    with suppress(UnicodeError):
        content.decode()
        counted[counters.UTF8_TEXT] += 1
        return content
    if _ASCII.decode(code_page, "replace") == _ASCII.decode() and not _UTF8_CHARACTER.search(content):
        with suppress(UnicodeError):
            counted[counters.CODE_PAGE_TEXT] += 1
            return content.decode(code_page).encode()
    return _cell_beyond_ascii(code_page).sub(transcoded, content)


@lru_cache
def _cell_beyond_ascii(code_page: str) -> re.Pattern[bytes]:
    """Return a pattern for a whole cell that has a byte above 127.

    Where each byte is a character, the rarer separators cannot be part of one, and so they end a cell too.
    """
    is_one_byte_each = len(bytes(range(128, 256)).decode(code_page, "replace")) == 128
    ends = re.escape(_DELIMITERS + b"|:~\x01\x1f" if is_one_byte_each else _DELIMITERS)
    return re.compile(rb"(?<![^%s])[^%s\x80-\xff]*+[\x80-\xff][^%s]*+" % (ends, ends, ends))
