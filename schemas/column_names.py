"""When two names mean the same column. Names match regardless of case, spaces, `_` and `-`, and dots make a path.

The readers find a study's columns by these rules, and `exposures.py` compares a study's own names by them.
"""

import re
from collections.abc import Sequence
from functools import lru_cache


@lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """Return a name in the form in which names are compared."""
    return ".".join(re.sub(r"[\s_-]+", " ", part).strip() for part in name.strip("\ufeff").casefold().split("."))


def candidates(name: str, present: Sequence[str]) -> list[str]:
    """Return the columns that a name may mean: itself, or else those that differ in case and spacing."""
    wanted = folded(name)
    return [each for each in present if each == name] or [each for each in present if folded(each) == wanted]


def is_within(path: str, column: str) -> bool:
    """Return whether a path names a column, or something in it."""
    return f"{folded(path)}.".startswith(f"{folded(column)}.")


def overlap(first: str, second: str) -> bool:
    """Return whether two names may read the same cells: they match, or one is a path into the other."""
    return is_within(first, second) or is_within(second, first)
