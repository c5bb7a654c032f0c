"""Finds the separator and the header of delimited text.

Common sniffers choose the separator that splits the rows most evenly, which lets one user's cells change how all rows
are read. Here the header decides: it is the first line that has the most of the study's columns, under any usual
separator. A file without a header takes the one separator that fits all rows that any other fits, or is refused.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from ldpstream.readers.formats.csv_dialect import Dialect
from ldpstream.schemas.column_names import candidates
from ldpstream.schemas.study import Input

_SEPARATORS = (",", ";", "\t", "|", " ")
_MOST_TITLE_LINES = 100
_COMMENT = re.compile(r"^#[# ]*(Fields: *)?")
"""A header may be a comment, as in the W3C's logs."""
_TIME = re.compile(r"""(^|[,;|\s"'])\d|\d{4}|\d:\d\d""")
"""Every row has a time or a round, and a header has none."""


@dataclass(frozen=True)
class Layout:
    """The dialect of one file, the names of its columns, and where its rows begin."""

    dialect: Dialect
    names: list[str]
    skip: int
    """Bytes before the first row."""

    @property
    def width(self) -> int:
        """How many cells a row needs. Lines may end with spare separators."""
        return max((place + 1 for place, name in enumerate(self.names) if name.strip()), default=0)

    def holds(self, cells: Sequence[str]) -> bool:
        """Return whether some cells are as many as a row has."""
        return len(cells) >= self.width and not "".join(cells[len(self.names) :]).strip()

    def places(self, wanted: Mapping[str, str], *keys: str) -> list[int]:
        """Return the places of the columns that some keys of [input] name, for those that the file has."""
        found = (candidates(wanted[key], self.names) for key in keys if key in wanted)
        return [self.names.index(columns[0]) for columns in found if columns]

    def has_time(self, cells: Sequence[str], wanted: Mapping[str, str], digits: int = 1) -> bool:
        """Return whether there may be a time or a round of so many digits at its place among some cells."""
        return all(
            sum(map(str.isdigit, "".join(cells[at : at + 1]))) >= digits for at in self.places(wanted, "time", "round")
        )


def find_layout(sample: bytes, given: Input, wanted: Mapping[str, str]) -> Layout:
    """Return the layout of a file, given its first bytes and the study's columns by their keys.

    Where no line has any of those columns, the first line is taken for the header, so that an error can list its names.
    """
    lines = sample.splitlines(keepends=True)[:_MOST_TITLE_LINES]
    texts = [line.decode().strip("\r\n") for line in lines]
    declared = re.fullmatch(r'"?sep=(.)"?', texts[0])
    separators = [given.separator] if given.separator else [declared[1]] if declared else _SEPARATORS
    dialects = [Dialect.of(separator, given) for separator in separators]
    options = [
        Layout(dialect, dialect.split(_COMMENT.sub("", text)), sum(map(len, lines[: n + 1])))
        for n, text in enumerate(texts)
        if text.strip()
        for dialect in dialects
    ]
    matched = [len(option.places(wanted, *wanted)) for option in options]
    best = options[matched.index(max(matched))]
    if given.header:
        start = len(lines[0]) if declared else 0
        bare = [Layout(dialect, list(given.header), start) for dialect in dialects]
        lacks_header = not wanted or max(matched) < len(wanted)
        if lacks_header or any(_fitting_rows(layout, sample[start : best.skip], wanted) for layout in bare):
            return _best_fitting(bare, sample[start:], wanted)
        # The file seems to have a header after all. It is believed only if no row's cells could be posing as one.
        *titles, header = sample[: best.skip].decode().strip("\r\n").split("\n")
        if _TIME.search(header) or any(line.count(best.dialect.quote or "\n") % 2 for line in [*titles, header]):
            raise ValueError("it has a line that may be a header or a row. If it is a header, leave out input.header")
    if max(matched):
        return best
    w3c_headers = (n for n, text in enumerate(filter(str.strip, texts)) if text.startswith("#Fields:"))
    line = next(w3c_headers, 1 if declared else 0)
    return max(options[line * len(dialects) :][: len(dialects)] or options, key=_plausibility)


def _plausibility(layout: Layout) -> float:
    """Rank the ways to split a header by their number of names. Spaces beat one name, and lose to any two."""
    return min(1.5, len(layout.names)) if layout.dialect.separator == " " else len(layout.names)


def _fitting_rows(layout: Layout, sample: bytes, wanted: Mapping[str, str], *, is_guess: bool = False) -> set[int]:
    """Return the numbers of those of the first rows that have enough cells under a layout, and a time in its place.

    Spaces are common in any text, so as a guess they separate only the rows in which nothing else does.
    """
    fitting, keys = set(), layout.places(wanted, "user", "time", "round")
    guesses_spaces = is_guess and layout.dialect.separator == " "
    for number, row in enumerate(islice(layout.dialect.rows(sample), _MOST_TITLE_LINES)):
        cells = layout.dialect.split(row, layout.width)
        if layout.holds(cells) and layout.has_time(cells, wanted):
            has_other_separator = any(set(cells[at]) & set(",;|") for at in keys) or row.count("\t") >= layout.width - 1
            if not (guesses_spaces and has_other_separator):
                fitting.add(number)
    return fitting


def _best_fitting(layouts: Sequence[Layout], sample: bytes, wanted: Mapping[str, str]) -> Layout:
    """Return the layout that fits every row that any other does, and more."""
    rows = [_fitting_rows(layout, sample, wanted, is_guess=len(layouts) > 1) for layout in layouts]
    most = max(rows, key=len)
    if not most:
        raise ValueError(
            f"none of its first rows has the {layouts[0].width} cells of input.header, with a time in its place. "
            "Check input.header and input.separator"
        )
    if not all(other is most or other < most for other in rows):
        raise ValueError("its rows can be split by more than one separator. Set input.separator")
    return layouts[rows.index(most)]
