"""Guesses which column tells people apart. A wrong guess can give each event its own ε, so doubt leaves it open."""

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
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class _Candidate:
    name: str
    rank: tuple[int, ...] | None
    """How little its name suggests a person's id, if at all."""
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
    return chosen[0].name if chosen else None, worth_a_look[:5]


def _rank(name: str) -> tuple[int, ...] | None:
    """Prefer a shallow field to a deep one, a person to a device, and an id to a name."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if _NOT_OF_THE_SENDER & set(words):
        return None
    for tier, owners in enumerate((_PEOPLE, _DEVICES)):
        for kind, endings in enumerate((f"( ?(pseudo )?({_ID_WORDS}))?", f" ?({_NAME_WORDS})")):
            if re.search(rf"(^| )({owners}){endings}$", " ".join(words)) and not (tier and kind):
                is_bare_device = bool(tier) and words[-1] in ("browser", "client", "anonymous", "anon", "machine")
                return None if is_bare_device else (max(0, name.count(".") - 1), tier, kind)
    return None
