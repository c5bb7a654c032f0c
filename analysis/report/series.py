"""Turns the rows that a study published into named values over time, which is what the report draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.wording import as_typed

Row: TypeAlias = dict[str, Any]
"""A record of estimates.avro."""


class Interval(NamedTuple):
    """An estimate with its 95% interval. An exact figure has both ends at the estimate."""

    estimate: float
    low: float
    high: float

    @classmethod
    def of(cls, record: Row) -> "Interval":
        """Return the interval in a published row, leader, bin or quantile."""
        return cls(record["estimate"], record["low"], record["high"])

    @classmethod
    def exact(cls, value: float) -> "Interval":
        """Return a figure that has no margin."""
        return cls(value, value, value)

    @property
    def margin(self) -> float:
        """The distance to the farther end. It is infinite for a quantile that is beyond an outer edge."""
        if np.isinf(self.estimate):
            return np.inf
        return max(self.estimate - self.low, self.high - self.estimate)


@dataclass(frozen=True)
class Series:
    """A named value in each epoch."""

    name: str
    values: Floats
    """A row for each epoch from the first, with the estimate and the two ends. They are NaN where there is none."""

    @classmethod
    def of(cls, name: str, epochs: int, by_epoch: Mapping[int, Interval | None]) -> "Series":
        """Return a series of so many epochs, from those that have a value."""
        values = np.full((epochs, 3), np.nan)
        for epoch, value in by_epoch.items():
            if value:
                values[epoch - 1] = value
        return cls(name, values)

    @property
    def estimates(self) -> Floats:
        """The estimates alone."""
        return self.values[:, 0]

    def at(self, epoch: int) -> Interval | None:
        """Return one epoch's value."""
        return None if np.isnan(self.values[epoch - 1, 0]) else Interval(*self.values[epoch - 1].tolist())


def named_values(row: Row) -> dict[str, Interval]:
    """Return what is charted of a row: its leaders, its quantiles, or its one estimate, which has no name."""
    if row["estimate"] is not None:
        return {"": Interval.of(row)}
    if row["top"]:
        return {leader["item"]: Interval.of(leader) for leader in row["top"]}
    return {_quantile_name(each["quantile"]): Interval.of(each) for each in row.get("quantiles", ())}


def named_bins(row: Row) -> dict[str, Interval]:
    """Return the share of events in each bin of a distribution."""
    return {_bin_name(each["above"], each["at_most"]): Interval.of(each) for each in row.get("bins", ())}


@cache
def _bin_name(above: float, at_most: float) -> str:
    if above == -np.inf:
        return f"up to {as_typed(at_most)}"
    return f"above {as_typed(above)}" if at_most == np.inf else f"from {as_typed(above)} to {as_typed(at_most)}"


@cache
def _quantile_name(quantile: float) -> str:
    percent = f"{100 * quantile:.10g}"
    ending = "th" if percent[-2:] in ("11", "12", "13") else {"1": "st", "2": "nd", "3": "rd"}.get(percent[-1], "th")
    return "median" if quantile == 0.5 else f"{percent}{ending} percentile"
