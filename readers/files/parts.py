"""Cuts a large file into parts, by offsets in bytes, that workers can read separately."""

import io
import math
from collections.abc import Callable
from itertools import pairwise
from typing import IO, Any

from ldpstream.readers.columns import LONGEST_RECORD

PART_BYTES = 64 << 20
Part = tuple[int, int]
"""From one offset up to another. A block or a row group belongs to the part in which it starts."""
WHOLE: Part = (0, 2**62)
_MOST_TRIES = 20
"""So many line breaks are tried for a cut. If none is sure to start a row, the two parts stay one."""


def even_parts(size: int) -> list[Part]:
    """Return the parts of a file whose format can be cut anywhere."""
    return list(pairwise([0, *_cuts(size), WHOLE[1]]))


def _cuts(size: int) -> list[int]:
    """Return offsets that cut a file into equal parts of at most PART_BYTES. Two workers can share them evenly."""
    count = 2 * math.ceil(size / PART_BYTES / 2) if size > PART_BYTES else 1
    return [size * number // count for number in range(1, count)]


def line_parts(file: IO[bytes], size: int, starts_row: Callable[[bytes], bool]) -> list[Part]:
    """Return the parts of a text, cut at line breaks where what follows is sure to start a row."""
    cuts = [0]
    for offset in _cuts(size):
        file.seek(offset)
        ahead, end = file.read(2 * LONGEST_RECORD), 0
        for _ in range(_MOST_TRIES):
            end = ahead.find(b"\n", end, LONGEST_RECORD) + 1
            if not end or starts_row(ahead[end:]):
                if end and offset + end > cuts[-1]:
                    cuts.append(offset + end)
                break
    return list(pairwise([*cuts, WHOLE[1]]))


class FilePart(io.RawIOBase):
    """One part of a file, as if it were a whole one."""

    def __init__(self, file: IO[bytes], part: Part) -> None:
        self._file, (self._start, self._end) = file, part

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(self._start + offset) - self._start

    def read(self, size: int = -1) -> Any:
        return self._file.read(max(0, min(size, self._end - self._file.tell())))
