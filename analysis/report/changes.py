"""Lists a metric's changes for the report: those that the study published, which are also in changes.csv.

Steps in one direction that follow each other closely are joined into one change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldpstream.analysis.report.series import Row, named_values

_SETTLING_EPOCHS = 3
"""Steps within this many epochs of the first are one change. With more, separate changes would be joined."""
_CLEARLY_ABOVE_ZERO = 1.5
"""A ratio is given only if its denominator is above this many of its own margins of error."""


@dataclass(frozen=True)
class Change:
    """A move that chance does not explain, in the first epoch that shows it."""

    epoch: int
    segment: str
    what: str
    """An item, or a part of a distribution. It is empty for a rate or a mean."""
    before: float | None
    """None for an item that was not among the leaders."""
    after: float
    margin_before: float = math.inf
    is_new: bool = False
    """Whether the segment has just appeared, so that `before` is everyone's."""

    @property
    def size(self) -> float:
        """The later value less the earlier. An item that is not listed counts as 0."""
        return self.after - (self.before or 0)

    @property
    def factor(self) -> float | None:
        """How many times as high it became, if that is twice or more and the earlier value is sure enough to tell."""
        if self.before and self.after / 2 >= self.before > _CLEARLY_ABOVE_ZERO * self.margin_before:
            return self.after / self.before
        return None


def published_changes(segments: dict[str, list[Row]]) -> list[Change]:
    """Return the changes in a metric's rows, given by segment."""
    everyone, changes = {row["epoch"]: row for row in segments.get("", ())}, []
    for segment, rows in segments.items():
        own = []
        for place, row in enumerate(rows):
            if moved := row["change"]:
                earlier = rows[place - 1] if place else everyone.get(row["epoch"] - 1)
                value = named_values(earlier).get(moved["what"]) if earlier else None
                is_unlisted = row["top"] and not value and not moved["before"]
                before = None if is_unlisted else moved["before"]
                what = moved["what"].removeprefix("share ") if row.get("bins") else moved["what"]
                margin = value.margin if value else math.inf
                own.append(Change(row["epoch"], segment, what, before, moved["after"], margin, is_new=not place))
        changes += _joined(own)
    return changes


def _joined(changes: Sequence[Change]) -> list[Change]:
    """Make one change of steps that go the same way in quick succession: an estimate can lag behind a jump."""
    joined: list[Change] = []
    places: dict[str, int] = {}
    for change in changes:
        first = joined[places[change.what]] if change.what in places else None
        if first and change.epoch - first.epoch <= _SETTLING_EPOCHS and first.size * change.size > 0:
            joined[places[change.what]] = replace(first, after=change.after)
        else:
            places[change.what] = len(joined)
            joined.append(change)
    return joined
