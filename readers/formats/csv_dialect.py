"""The grammar of delimited text: where rows begin and end, and how a row is split into cells.

It is written as regular expressions, built from the separator, the quote and the escape. Their quantifiers are
possessive (`*+`, `++`), so that a long or odd cell does not make them backtrack.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldpstream.schemas.study import Input

_LINE_END = r"(?:\r\n?|\n)"
_LINE = re.compile(rf"[^\r\n]*{_LINE_END}?".encode())


def without_line_end(row: bytes) -> str:
    """Return a row's text. Any line break before the last is part of a cell."""
    return row.removesuffix(b"\n").removesuffix(b"\r").decode()


@dataclass(frozen=True)
class Dialect:
    """How cells are separated and quoted.

    A quote counts only at the start of a cell, spaces aside. Within a quoted cell, it is doubled or escaped.
    """

    separator: str
    """A space stands for any run of spaces and tabs."""
    quote: str = '"'
    escape: str = ""
    """It applies within quotes or, where there are none, anywhere."""

    @classmethod
    def of(cls, separator: str, given: Input) -> "Dialect":
        """Return the study's dialect, with a separator."""
        quote = '"' if given.quote is None else given.quote
        return cls(separator, quote, given.escape if given.escape not in (None, quote) else "")

    @property
    def suits_arrow(self) -> bool:
        """Whether Arrow, which is fast, takes this separator."""
        return len(self.separator.encode()) == 1 and self.separator != " "

    def plain_end(self, text: bytes, start: int) -> int:
        """Return the end of the run of lines from `start` that are each one row, and that Arrow splits as we do."""
        if not self.suits_arrow:
            return start
        if start == 0 and self._is_all_plain(text):
            return len(text)
        found = self._plain_lines.match(text, start)
        return found.end() if found else start

    def row_end(self, text: bytes, start: int) -> int | None:
        """Return the end of the row that begins at `start`, or None if a quote in it is not properly closed."""
        found = self._row.match(text, start)
        return found.end() if found else None

    def rows(self, text: bytes) -> Iterator[str]:
        """Yield the rows of a sample. One whose quote is not closed ends with its line."""
        start = 0
        while start < len(text) and (line := _LINE.match(text, start)):
            end = self.row_end(text, start) or line.end()
            yield without_line_end(text[start:end])
            start = end

    def cannot_be_quoted(self, ahead: bytes) -> bool:
        """Return whether text that follows a line break is sure not to be the rest of a quoted cell."""
        return not self.quote or self._rest_of_cell.match(ahead) is None

    def split(self, row: str, width: int | None = None) -> list[str]:
        """Return a row's cells. `width`, the number expected, helps where columns are lined up with spaces."""
        if self.separator == " ":
            # Where columns are lined up, one space may lie within a cell, as between a date and its time.
            wide = re.split(r"\s{2,}|\t", row.strip())
            if len(wide) == width and not (self.quote and self.quote in row):
                return wide
            row = row.strip().replace("\t", " ")
        cells, start = [], 0
        while found := self._cell.match(row, start):
            cells.append(self._unescaped(found["quoted"]) + found["rest"] if found["quoted"] else found["rest"])
            if not found["separator"]:
                break
            start = found.end()
        return cells if self.quote else list(map(self._unescaped, cells))

    def _unescaped(self, cell: str) -> str:
        if not self.escape:
            return cell.replace(self.quote * 2, self.quote) if self.quote else cell
        return self._escapes.sub(lambda found: found[0][-1], cell)

    def _is_all_plain(self, text: bytes) -> bool:
        """Test quickly whether all lines suit Arrow: every quote pairs up on its line, from a cell's start.

        It may say no where the answer is yes, and `_plain_lines` then decides.
        """
        if self.escape and self.escape.encode() in text:
            return False
        if not self.quote or self.quote.encode() not in text:
            return True
        data = np.frombuffer(text, np.uint8)
        marks = np.flatnonzero((data == ord(self.quote)) | (data == ord("\n")) | (data == ord("\r")))
        is_quote = data[marks] == ord(self.quote)
        is_within = np.logical_xor.accumulate(is_quote)
        may_precede = np.zeros(256, bool)
        may_precede[list(f"{self.separator}{self.quote}\r\n".encode())] = True
        # The text ends with a line break, so that is what precedes its first byte.
        return bool(is_quote[is_within].all() and may_precede[data[marks[is_within] - 1]].all())

    @cached_property
    def _between(self) -> str:
        """The pattern of a separator."""
        return r"[ \t]++" if self.separator == " " else re.escape(self.separator)

    @cached_property
    def _bare(self) -> str:
        """The pattern of text outside quotes, up to the end of its cell."""
        if self.suits_arrow and (self.quote or not self.escape):
            return rf"[^{self._between}\r\n]*+"
        escaped = rf"{re.escape(self.escape)}(?:\r\n|[\s\S])|" if self.escape and not self.quote else ""
        return rf"(?:{escaped}(?!{self._between})[^\r\n])*+"

    @cached_property
    def _opening(self) -> str:
        """The pattern of a cell's opening quote. It never matches in a dialect without quotes."""
        return rf" *+{re.escape(self.quote)}" if self.quote else "(?!)"

    def _quoted(self, barred: str = "") -> str:
        """Return the pattern of text within quotes, up to the closing one, that has none of the `barred` characters."""
        if not self.quote:
            return ""
        quote, escape = re.escape(self.quote), re.escape(self.escape)
        escaped = (rf"|{escape}[^{barred}]" if barred else rf"|{escape}[\s\S]") if escape else ""
        return rf"(?:[^{quote}{escape}{barred}]++|{quote}{quote}{escaped})*+"

    @cached_property
    def _closing(self) -> str:
        """The pattern with which a cell that spans lines must end. Any other ending shows a stray quote."""
        return rf"{re.escape(self.quote)} *?(?={self._between}|[\r\n]|\Z)"

    @cached_property
    def _row(self) -> re.Pattern[bytes]:
        """Matches one whole row with its line end, over however many lines."""
        on_one_line = self._quoted(r"\r\n") + re.escape(self.quote) + self._bare
        cell = rf"(?>{self._opening}(?:{on_one_line}|{self._quoted()}{self._closing})|(?!{self._opening}){self._bare})"
        return re.compile(rf"{cell}(?:{self._between}{cell})*+{_LINE_END}".encode())

    @cached_property
    def _rest_of_cell(self) -> re.Pattern[bytes]:
        """Matches text that could be the end of a quoted cell which began earlier."""
        return re.compile(f"{self._quoted()}{self._closing}".encode())

    @cached_property
    def _plain_lines(self) -> re.Pattern[bytes]:
        """Matches a run of lines that are one row each, with no space before a quote and no unusual escape."""
        quote, escape = re.escape(self.quote), re.escape(self.escape)
        cell = bare = rf"[^{self._between}{escape}\r\n]*+"
        if quote:
            escaped = rf"|{escape}[{quote}{escape}]" if escape else ""
            quoted = rf"{quote}(?:[^{quote}{escape}\r\n]++|{quote}{quote}{escaped})*+{quote}"
            cell = rf"(?:{quoted}|(?!{self._opening})){bare}"
        return re.compile(rf"(?:{cell}(?:{self._between}{cell})*+{_LINE_END})*+".encode())

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        """Matches one cell: its `quoted` text, the `rest` of it, and the `separator` after it if there is one."""
        quoted = rf"{self._opening}(?P<quoted>{self._quoted()}){re.escape(self.quote)}"
        return re.compile(rf"(?:{quoted}| *)(?P<rest>{self._bare})(?P<separator>{self._between})?")

    @cached_property
    def _escapes(self) -> re.Pattern[str]:
        r"""Matches an escaped character or a doubled quote. An escape before anything else stays, as in MySQL's \N."""
        special = re.escape(f"{self.quote or self.separator}{self.escape}\r\n")
        doubled = f"|{re.escape(self.quote * 2)}" if self.quote else ""
        return re.compile(f"{re.escape(self.escape)}[{special}]{doubled}")
