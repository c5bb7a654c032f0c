"""The distribution of a number over bins, and its quantiles, such as the median and 95th percentile of a latency."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import pairwise, starmap
from operator import attrgetter

import numpy as np

from ldpstream.protocol.estimators.interface import Estimator
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.items import Items
from ldpstream.protocol.parts.domains import ItemDomain
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import BinShares, Change, ShareEstimate
from ldpstream.protocol.statistics.statistic import Bin, Figures, Quantile, Statistic, Table, bin_name
from ldpstream.protocol.user.values import Cells, EventValues, Fill, filled_numbers
from ldpstream.protocol.wording import beyond_edges

_MOST_BINS = 64
_INTERVAL = ("estimate", "low", "high")
_BIN_COLUMNS = ("above", "at_most", *_INTERVAL)


def _share_above(edge: float) -> str:
    return f"share above {edge:g}"


@dataclass(frozen=True)
class Distribution(Statistic):
    """Each event falls in a bin, and a user's value is its histogram of them. Bins are randomized as items are."""

    edges: tuple[float, ...] | None = field(default=None, metadata={"min_length": 1, "max_length": _MOST_BINS - 1})
    """Between the bins. A number on an edge is in the bin below it."""
    quantiles: tuple[float, ...] = field(default=(0.5,), metadata={"min_length": 1, "max_length": 20})

    kind, subject = "distribution", "the share of events between two edges"
    scored_subject = "the share of events in one bin"
    headings, lists = ("quantiles",), ("quantiles", "bins")
    is_in_paper = False
    tables = (
        Table("quantiles.csv", ("quantile", *_INTERVAL), lambda figures: map(astuple, figures.quantiles)),
        Table("histograms.csv", _BIN_COLUMNS, lambda figures: map(attrgetter(*_BIN_COLUMNS), figures.bins)),
    )

    def __post_init__(self) -> None:
        if not (self.edges and all(a < b for a, b in pairwise(self.edges))):
            raise ValueError('needs rising edges for kind = "distribution", such as edges = [50, 100, 200, 400]')
        if not all(0 < share < 1 for share in self.quantiles):
            raise ValueError("needs quantiles that are above 0 and below 1, such as quantiles = [0.5, 0.95]")

    @property
    def _edges(self) -> tuple[float, ...]:
        return self.edges or ()

    @property
    def domain(self) -> ItemDomain:
        return ItemDomain(len(self._edges) + 1)

    def fitted(self, plan: Plan) -> Plan:
        return replace(plan, bins=len(self._edges) + 1)

    def values(self, cells: Cells, fill: Fill) -> EventValues:
        numbers, is_absent = filled_numbers(cells, fill)
        keys = np.arange(1, len(self._edges) + 2)  # as in a dictionary, where 0 is for all other items
        bins = np.searchsorted(self._edges, numbers)
        is_lowest, is_highest = bins == 0, bins == len(self._edges)
        return EventValues(is_absent, None, bins, Items(keys), is_in_lowest_bin=is_lowest, is_in_highest_bin=is_highest)

    def estimator(self, plan: Plan, *, is_segment: bool) -> Estimator:
        from ldpstream.protocol.estimators.means import distribution_estimator

        return distribution_estimator(plan)

    def series_names(self, items: Sequence[str]) -> tuple[str, ...]:
        return *starmap(bin_name, pairwise([-math.inf, *self._edges, math.inf])), *map(_share_above, self._edges)

    def series(self, plan: Plan, items: Sequence[str]) -> Series:
        from ldpstream.protocol.estimators.means import distribution_series

        return distribution_series(plan, self.series_names(items))

    def result(self, names: Sequence[str], shares: Sequence[ShareEstimate]) -> BinShares:
        bins, above = shares[: len(self._edges) + 1], shares[len(self._edges) + 1 :]
        return BinShares.of(bins, [ShareEstimate(1 - each.estimate, 1 - each.high, 1 - each.low) for each in above])

    def compared(self, names: Sequence[str]) -> Sequence[str]:
        return names[len(self._edges) + 1 :]

    def figures(self, result: BinShares) -> Figures:
        ends, bins = pairwise([-math.inf, *self._edges, math.inf]), []
        for (above, at_most), share, raw in zip(ends, result.bins, result.raw, strict=True):
            estimate, low, high = share.clipped
            bins.append(Bin(above, at_most, estimate, low, high, raw))
        return Figures(quantiles=tuple(self._quantile(result, share) for share in self.quantiles), bins=tuple(bins))

    def change_in_units(self, change: Change) -> Change:
        """Changes are found in the share up to an edge, and published as the share above it."""
        up_to = super().change_in_units(change)
        return Change(_share_above(self._edges[int(change.what)]), 1 - up_to.before, 1 - up_to.after)

    def cells(self, figures: Figures) -> list[str]:
        return [", ".join(map(self._in_words, figures.quantiles))]

    def advice(self, figures: Figures) -> list[str]:
        if not (beyond := [each for each in figures.quantiles if math.isinf(each.estimate)]):
            return []
        return [
            f"{', '.join(map(self._in_words, beyond))}. The bins cannot tell how far beyond an outer edge a quantile "
            "lies. Add a metric with edges there, by an amendment."
        ]

    def description(self, *, has_column: bool) -> str:
        return "How {value} is distributed"

    def _in_words(self, quantile: Quantile) -> str:
        beyond = beyond_edges(quantile.estimate, self._edges[0], self._edges[-1])
        return f"p{100 * quantile.quantile:g} {beyond or format(quantile.estimate, '.4g')}"

    def _quantile(self, result: BinShares, share: float) -> Quantile:
        """The estimate takes values to be spread evenly within a bin. The interval assumes nothing of that.

        It runs from the last edge that surely has less than `share` up to it, to the first that surely has as much.
        An outer bin has no width to spread values over, so an estimate in one is infinite.
        """
        up_to = list(zip(self._edges, result.cumulative, strict=True))
        estimate = float(np.interp(share, [each.estimate for _, each in up_to], self._edges, -math.inf, math.inf))
        surely_below = (edge for edge, each in up_to if each.high < share and edge <= estimate)
        surely_above = (edge for edge, each in up_to if each.low >= share and edge >= estimate)
        return Quantile(share, estimate, max(surely_below, default=-math.inf), min(surely_above, default=math.inf))
