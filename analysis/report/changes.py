"""Lists a metric's changes for the report: those that the study published, which are also in changes.csv."""

import math
from dataclasses import dataclass

from ldpstream.analysis.report.series import Row, named_values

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
    """Whether the segment came so lately that `before` is mostly everyone's, from before it came."""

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
        own: list[Change] = []
        before_it_came = sum(row["reports"] for epoch, row in everyone.items() if rows and epoch < rows[0]["epoch"])
        for place, row in enumerate(rows):
            if moved := row["change"]:
                earlier = rows[place - 1] if place else everyone.get(row["epoch"] - 1)
                value = named_values(earlier).get(moved["what"]) if earlier else None
                is_unlisted = row["top"] and not value and not moved["before"]
                before = None if is_unlisted else moved["before"]
                is_new = not own and sum(each["reports"] for each in rows[:place]) < before_it_came
                margin = value.margin if value else math.inf
                own.append(Change(row["epoch"], segment, moved["what"], before, moved["after"], margin, is_new))
        changes += own
    return changes
