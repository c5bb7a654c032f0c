"""The share of events that count, such as the crash rate."""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.items import spelled
from ldpstream.protocol.statistics.mean import Average
from ldpstream.protocol.user.values import COMPARISONS, Cells, EventValues, Fill, filled_numbers, within_limits

_SUBJECTS = {
    "mean": "The share of events",
    "any": "The share of users who had an event",
    "none": "The share of users who had no event",
    "sum": "Each user's number of events, on average,",
}


@dataclass(frozen=True)
class Rate(Average):
    """An event counts if its cell is one of some values, or is within some limits. With neither, the cell is 0 or 1."""

    above: float | None = None
    below: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    one_of: tuple[str, ...] | None = None

    kind, subject = "rate", "the rate"
    is_yes_or_no, if_clamped = True, ("set", "above")
    has_old_columns = True

    @property
    def limits(self) -> dict[str, float]:
        """The comparisons that are set."""
        return {key: limit for key in COMPARISONS if (limit := getattr(self, key)) is not None}

    @property
    def is_share(self) -> bool:
        return self.per_user != "sum"

    def check_fill(self, fill: Fill) -> None:
        if not self.one_of:
            super().check_fill(fill)

    def values(self, cells: Cells, fill: Fill) -> EventValues:
        if self.one_of:
            # An empty cell is not one of them. Leaving its event out would let taking part depend on the value.
            counts = cells.is_one_of(self.one_of)
            if fill is not None and spelled(fill) in self.one_of:
                counts = counts | cells.is_missing()
            return EventValues(np.zeros(len(counts), bool), counts.astype(np.float64))
        if self.limits:
            numbers, is_absent = filled_numbers(cells, fill)
            return EventValues(is_absent, within_limits(numbers, self.limits).astype(np.float64))
        return super().values(cells, fill)

    def description(self, *, has_column: bool) -> str:
        return f"{_SUBJECTS[self.per_user]} in which {{value}} is {{condition}}"
