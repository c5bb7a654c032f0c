"""The users to forget: how their list is read, and how they are recognized in rows that were never understood."""

import csv
import json
import re
import unicodedata
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import Conventions, as_text
from ldpstream.readers.cells.user_ids import to_users
from ldpstream.schemas.column_names import candidates
from ldpstream.schemas.study import Input
from ldpstream.storage.files import Files, read_text
from ldpstream.storage.state.identity import Identity

_USUAL_HEADERS = ("user", "users", "user_id", "userid", "id")
_LINES_BEFORE_A_HEADER = 10
_DISTINCTIVE = 16
"""An id of this many characters is recognized even within a word. A shorter one must stand apart: 17 is not in 170."""
_WORD_START = re.compile(r"(?<![^\W_])")


class UserList:
    """Some users' ids, as the study has stored them."""

    def __init__(self, cells: Sequence[str], *, is_canonical: bool) -> None:
        """Read cells as the study's input would be read. An id that has lost digits raises `InputError`."""
        self._input = Input(canonical_ids=is_canonical, missing=())
        self.ids = list(dict.fromkeys(filter(None, self._read(cells, Conventions(self._input)))))
        self._known = set(self.ids)
        self._by_length: dict[int, dict[str, str]] = defaultdict(dict)
        """For each length, the spellings that have it, each with its id."""
        for user in self.ids:
            for spelling in map(_folded, _spellings(user)):
                self._by_length[len(spelling)][spelling] = user

    @classmethod
    def read(cls, files: Files, path: str, identity: Identity) -> "UserList":
        """Return the users that a file lists."""
        lines = [line for line in re.split(r"[\r\n]", read_text(files, path, "list of users")) if line.strip()]
        try:
            users = cls(_id_cells(lines, identity.column), is_canonical=identity.is_canonical)
        except (csv.Error, InputError) as error:
            raise InputError(f"Cannot read the list of users {path}: {error}") from None
        if not users.ids:
            raise InputError(f"{path} lists no users. Give one id on each line.")
        return users

    def named_by(self, cells: Sequence[str | None]) -> list[str | None]:
        """Return for each cell of a user column the listed id that it spells, or None."""
        return [user if user in self._known else None for user in self._read(cells, Conventions(self._input, False))]

    def mentioned_in(self, text: str, *, short_numbers: bool = True) -> set[str]:
        """Return the listed ids that some text holds, in any case. Without `short_numbers`, a mere 17 is no id."""
        text, found = _folded(text), set()
        word_starts = [each.start() for each in _WORD_START.finditer(text)]
        for length, spellings in self._by_length.items():
            is_distinctive = length >= _DISTINCTIVE
            for start in range(len(text) - length + 1) if is_distinctive else word_starts:
                if user := spellings.get(text[start : start + length]):
                    stands_apart = not text[start + length : start + length + 1].isalnum()
                    if is_distinctive or (stands_apart and (short_numbers or not user.lstrip("-").isdigit())):
                        found.add(user)
        return found

    @staticmethod
    def _read(cells: Sequence[str | None], conventions: Conventions) -> list[str | None]:
        users = to_users(pa.array(cells, pa.string()), conventions)
        ids = users.ids.to_pylist()
        return [ids[place] if place >= 0 else None for place in users.places.tolist()]


def _id_cells(lines: list[str], column: str | None) -> list[str]:
    """Return the ids in a list: one column of a table whose header names it, or else what each line holds."""
    names = [column, *_USUAL_HEADERS] if column else _USUAL_HEADERS
    for number, line in enumerate(lines[:_LINES_BEFORE_A_HEADER]):
        for separator in ",;\t|":
            header = [cell.strip() for cell in _cells(line, separator)]
            found = [cell for name in names for cell in candidates(name, header)]
            if found and len(header) > 1:
                place, rows = header.index(found[0]), csv.reader(lines[number + 1 :], delimiter=separator)
                return [row[place] for row in rows if place < len(row)]
    cells = list(map(_only_cell, lines))
    return cells[1:] if cells and any(candidates(name, [cells[0].strip()]) for name in names) else cells


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _only_cell(line: str) -> str:
    """Return a line without the quotes and the empty cells that a spreadsheet adds. An id may hold a comma."""
    cells = _cells(line.strip().strip(",;"), ",")
    return cells[0] if len(cells) == 1 else line


def _spellings(user: str) -> Iterator[str]:
    """Yield the ways in which raw text may hold an id: plain, escaped as JSON, and a UUID's other forms."""
    yield from (user, json.dumps(user)[1:-1], json.dumps(user)[1:-1].replace("/", "\\/"), user.replace('"', '""'))
    with suppress(ValueError):
        parsed = uuid.UUID(user)
        yield from (str(parsed), parsed.hex, as_text(pa.array([parsed.bytes]))[0].as_py())


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).lower()
