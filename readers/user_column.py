"""Guesses which column of an event file tells people apart, for `ldpstream init` and for the checks.

Each id gets a privacy budget of its own, so a wrong guess, such as an event's id, would give each event its own ε. A
column is therefore chosen only if its name suggests a person or a device, nearly all rows have it, and its cells
repeat. Of several, the best name wins, and then the fewest distinct values. But an id that changes at a login, or is
missing before it, gives way to the device's id that spans both. If there is none, the choice is left to the study's
owner.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.readers.cells.types import as_text, present

_PERSON, _DEVICE, _GROUP = range(3)
"""Whose id a column holds, the best first."""
_PEOPLE = "user|distinct|actor|person|customer|member|player|subscriber|patient|student|visitor|uid"
_DEVICES = "device|install|installation|client|account|anonymous|anon|instance|machine|browser|cookie|idfv|idfa"
_GROUPS = "household|family|home|subscription|tenant|vehicle|card|meter"
_MERGED_IDS = ("amplitude id",)
"""A vendor has already joined a person's devices and logins under these."""
_ID_WORDS = "id|uuid|guid|uid|key|hash|number|no"
_NAME_WORDS = "login|name|email"
_NOT_OF_THE_SENDER = {"target", "parent", "recipient", "owner", "other", "previous", "is", "has", "new", "num", "n"}
"""A name with one of these words is about someone else, or is a flag or a count."""
_NOT_IDS_ALONE = (
    "browser",
    "client",
    "anonymous",
    "anon",
    "machine",
    "home",
    "card",
    "subscription",
    "vehicle",
    "meter",
    "family",
)
"""With no word such as "id" after them, these usually name a kind of thing, or a flag."""
_NEARLY_ALL = 0.8
"""A column is complete if this share of rows have it, and repeats if at most this share of its cells are distinct."""
_MOST_SUGGESTED = 5
_MANY_SPLIT, _FEWEST_SPLIT, _MOST_IDS_ON_A_DEVICE = 0.2, 10, 3
"""A device's id spans a user's ids if this share of devices, and so many, have several; but not if they have more than
so many on average, since it is then shared by many people."""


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
    if not chosen:
        return None, worth_a_look[:_MOST_SUGGESTED]
    spanning = spanning_device(columns, chosen[0].name, counts_missing=True)
    return spanning[0] if spanning else chosen[0].name, worth_a_look[:_MOST_SUGGESTED]


def spanning_device(columns: Mapping[str, pa.Array], user: str, *, counts_missing: bool) -> tuple[str, float] | None:
    """Return a column of devices' ids of which many have several ids in the column `user`, and the share that do.

    A device must have more ids than an id has devices, or it would divide people further. With `counts_missing`, having
    no id is one more id.
    """
    for name, column in columns.items():
        rank = _rank(name)
        is_device = rank is not None and rank[1] == _DEVICE and "account" not in words_of(name)
        if is_device and name != user and len(present(column)) >= _NEARLY_ALL * len(column):
            rows = pa.table({"device": as_text(column), "user": as_text(columns[user]).fill_null("")})
            rows = rows.filter((pc.field("device") != "") & ((pc.field("user") != "") | counts_missing))
            ids = rows.group_by("device").aggregate([("user", "count_distinct")])["user_count_distinct"].to_numpy()
            split = int((ids > 1).sum())
            known = rows.filter(pc.field("user") != "").group_by("user").aggregate([("device", "count_distinct")])
            devices = known["device_count_distinct"].to_numpy()
            is_split = split >= max(_FEWEST_SPLIT, _MANY_SPLIT * len(ids)) and ids.mean() <= _MOST_IDS_ON_A_DEVICE
            if is_split and devices.sum() < ids.mean() * len(devices):
                return name, split / len(ids)
    return None


def words_of(name: str) -> list[str]:
    """Return the words of a column's name in lower case, whether punctuation or capitals part them."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _rank(name: str) -> tuple[int, ...] | None:
    """Return a name's place: a shallow field before a deep one, a person before a device, an id before a name."""
    words = words_of(name)
    if _NOT_OF_THE_SENDER & set(words):
        return None
    if " ".join(words) in _MERGED_IDS:
        return (0, _PERSON - 1, 0)
    for owner, owners in ((_PERSON, _PEOPLE), (_DEVICE, _DEVICES), (_GROUP, _GROUPS)):
        for is_name, endings in enumerate((f"( ?(pseudo )?({_ID_WORDS}))?", f" ?({_NAME_WORDS})")):
            if re.search(rf"(^| )({owners}){endings}$", " ".join(words)) and (owner == _PERSON or not is_name):
                return None if words[-1] in _NOT_IDS_ALONE else (max(0, name.count(".") - 1), owner, is_name)
    return None
