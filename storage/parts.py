"""Cuts a large file into stretches of bytes that workers can read separately."""

import io
from typing import IO, Any, Literal

PART_BYTES = 64 << 20
Part = tuple[int, int]
"""From one offset up to another. A block or a row group belongs to the part in which it starts."""
Cuts = Literal["anywhere", "at lines", "nowhere"]
WHOLE: Part = (0, 2**62)


class Cutter:
    """Is shown a file's bytes in order, and cuts at line ends that are not within quotes."""

    def __init__(self) -> None:
        self._cuts, self._seen, self._is_quoted = [0], 0, False

    def feed(self, block: bytes) -> None:
        """Take the next bytes."""
        if self._seen - self._cuts[-1] >= PART_BYTES:
            end = block.find(b"\n") + 1
            if end and self._is_quoted == bool(block.count(b'"', 0, end) % 2):
                self._cuts.append(self._seen + end)
        self._is_quoted ^= bool(block.count(b'"') % 2)
        self._seen += len(block)

    @property
    def parts(self) -> list[Part]:
        """The parts, in order."""
        return list(zip(self._cuts, [*self._cuts[1:], WHOLE[1]], strict=True))


def even_parts(size: int) -> list[Part]:
    """Return the parts of a file whose format can be cut anywhere."""
    cuts = range(0, max(1, size), PART_BYTES)
    return list(zip(cuts, [*cuts[1:], WHOLE[1]], strict=True))


class Stretch(io.RawIOBase):
    """One part of a file, as if it were a whole one."""

    def __init__(self, file: IO[bytes], part: Part) -> None:
        self._file, (self._start, self._end) = file, part

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(self._start + offset) - self._start

    def read(self, size: int = -1) -> Any:
        return self._file.read(max(0, min(size, self._end - self._file.tell())))
