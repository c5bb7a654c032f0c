"""Guesses which columns of an event file `ldpstream init` may offer as segments.

A segment is public, so offering a value or an outcome as one would give it away. Outcomes have too many names to list.
A column is therefore offered only if every word of its name is known to describe a device, a release or a place, and
if it behaves so: nearly all rows have it, and it seldom changes for a user.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.readers.cells.types import as_text, present
from ldpstream.readers.user_column import words_of

_SEGMENTS = "version|platform|os|operating system|browser|country|region|locale|language|lang"
_SEGMENTS_OF_A_DEVICE = "(device|phone) (model|type|category|brand|manufacturer)|(release|update) channel"
_BEFORE = (
    "app|application|build|release|sdk|os|operating system|browser|client|device|system|ui|geo|location|user|service|"
    "info|context|properties|attributes|resource|metadata|meta"
)
_AFTER = "name|code|family|major"
_NAME = re.compile(f"(({_BEFORE}) ?)*({_SEGMENTS}|{_SEGMENTS_OF_A_DEVICE})( ?({_AFTER}))?")
"""Matches a whole name, so neither "conversion" nor "purchase_country" does."""
_NEARLY_ALL = 0.8
_MOST_VALUES_FOR_A_USER = 1.5
"""On average, among users with several rows. Some do upgrade or travel within a file."""


def is_named_like_a_segment(name: str) -> bool:
    """Return whether a column's whole name is one that segments usually have, such as app_version or geo.country."""
    return bool(_NAME.fullmatch(" ".join(words_of(name))))


def is_own_version(name: str) -> bool:
    """Return whether a segment column is named like the application's version, and not like its platform's."""
    words = " ".join(words_of(name))
    return "version" in words and not re.search(r"\b(os|system|browser|sdk)", words)


def is_steady(column: pa.Array, users: pa.Array | None) -> bool:
    """Return whether nearly all rows have a cell in a column and, if the users are known, it seldom changes for one."""
    if len(present(column)) < _NEARLY_ALL * len(column):
        return False
    if users is None:
        return True
    rows = pa.table({"user": as_text(users), "cell": as_text(column)}).drop_null()
    counts = rows.group_by("user").aggregate([("cell", "count"), ("cell", "count_distinct")])
    values = counts["cell_count_distinct"].filter(pc.greater(counts["cell_count"], 1)).to_numpy()
    return bool(values.sum() <= _MOST_VALUES_FOR_A_USER * len(values))
