"""Guesses which column of an event file tells people apart, for `ldpstream init`.

Each id gets a privacy budget of its own, so a wrong guess, such as an event's id, would give each event its own ε. A
column is therefore chosen only if its name suggests a person or a device, nearly all rows have it, and its cells
repeat. Of several, the best name wins, and then the fewest distinct values. If there is none, the choice is left to the
study's owner.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa

from ldpstream.readers.cells.types import present

_PEOPLE = "user|distinct|actor|person|customer|member|player|subscriber|patient|student|visitor|uid"
_DEVICES = "device|install|installation|client|account|anonymous|anon|instance|machine|browser|cookie|idfv|idfa"
_ID_WORDS = "id|uuid|guid|uid|key|hash|number|no"
_NAME_WORDS = "login|name|email"
_NOT_OF_THE_SENDER = {"target", "parent", "recipient", "owner", "other", "previous", "is", "has", "new", "num", "n"}
"""A name with one of these words is about someone else, or is a flag or a count."""
_NOT_IDS_ALONE = ("browser", "client", "anonymous", "anon", "machine")
"""With no word such as "id" after them, these usually name a kind of thing, or a flag."""
_NEARLY_ALL = 0.8
"""A column is complete if this share of rows have it, and repeats if at most this share of its cells are distinct."""
_MOST_SUGGESTED = 5


@dataclass(frozen=True)
class _Candidate:
    """A column, with how many rows it has, how many of them have a cell, and how many of those differ."""

    name: str
    rank: tuple[int, ...] | None
    """Lower for a name that is more like a person's id, and None for one that is not like it at all."""
    rows: int
    present: int
    distinct: int

    @property
    def is_complete(self) -> bool:
        return self.present >= _NEARLY_ALL * self.rows

    @property
    def repeats(self) -> bool:
        return 1 < self.distinct <= _NEARLY_ALL * self.present


def guess_user(columns: Mapping[str, pa.Array]) -> tuple[str | None, list[str]]:
    """Return the user's column if its name and its cells both suggest it, and the columns that are worth a look."""
    found = []
    for name, column in columns.items():
        cells = present(column)
        found.append(_Candidate(name, _rank(name), len(column), len(cells), len(cells.unique())))
    named = sorted((each for each in found if each.rank and each.is_complete), key=lambda c: (c.rank, c.distinct))
    repeating = sorted((each for each in found if each.repeats and each.distinct > 2), key=lambda c: -c.distinct)
    chosen = [each for each in named if each.repeats]
    # A daily summary has one row for each user, and an export may have one file for each.
    chosen = chosen or [each for each in named if re.fullmatch(r"user[\W_]?(id)?", each.name.strip().lower())]
    # Most columns repeat, so that is worth a mention only where no name settles it.
    worth_a_look = list(dict.fromkeys(each.name for each in (named if chosen else named + repeating)))
    return chosen[0].name if chosen else None, worth_a_look[:_MOST_SUGGESTED]


def words_of(name: str) -> list[str]:
    """Return the words of a column's name in lower case, whether punctuation or capitals part them."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _rank(name: str) -> tuple[int, ...] | None:
    """Return a name's place: a shallow field before a deep one, a person before a device, and an id before a name."""
    words = words_of(name)
    if _NOT_OF_THE_SENDER & set(words):
        return None
    for is_device, owners in enumerate((_PEOPLE, _DEVICES)):
        for is_name, endings in enumerate((f"( ?(pseudo )?({_ID_WORDS}))?", f" ?({_NAME_WORDS})")):
            if re.search(rf"(^| )({owners}){endings}$", " ".join(words)) and not (is_device and is_name):
                is_bare_device = bool(is_device) and words[-1] in _NOT_IDS_ALONE
                return None if is_bare_device else (max(0, name.count(".") - 1), is_device, is_name)
    return None
