"""Writes all of a metric's numbers with the same decimals: as many as its margin of error supports."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass

from ldpstream.analysis.report.series import Interval
from ldpstream.protocol.wording import as_typed, beyond_edges

_MOST_DECIMALS, _LARGEST_PLAIN = 9, 1e15
"""Beyond either, a number is written to four significant figures instead."""
_STEPS_IN_A_MARGIN = 3
"""The last digit shown is worth at most a margin of error divided by this, so the margin has one or two digits."""
_STEP_WITH_NO_MARGIN = 0.01


@dataclass(frozen=True)
class Precision:
    """A number of decimals, of a plain number or of a percentage."""

    decimals: int
    is_share: bool
    edges: tuple[float, float] | None = None
    """For quantiles, the outer edges. One that lies beyond them is infinite."""

    @classmethod
    def for_margins(cls, intervals: Iterable[Interval], *, is_share: bool) -> "Precision":
        """Return the precision that suits the median margin of error, or the last if that is smaller."""
        margins = [each.margin for each in intervals if 0 < each.margin < math.inf]
        step = min(statistics.median(margins), margins[-1]) / _STEPS_IN_A_MARGIN if margins else _STEP_WITH_NO_MARGIN
        return cls.for_step(step, is_share=is_share)

    @classmethod
    def for_step(cls, step: float, *, is_share: bool) -> "Precision":
        """Return the least precision that tells apart numbers that differ by a step."""
        return cls(max(0, math.ceil(-math.log10(step * (100 if is_share else 1)) - 1e-9)), is_share)

    def value(self, number: float) -> str:
        """Return a value, such as "5.2%"."""
        return self._digits(number) + ("%" if self.is_share else "")

    def estimate(self, interval: Interval) -> str:
        """Return an estimate, such as "5.2%" or "above 800"."""
        return (self.edges and beyond_edges(interval.estimate, *self.edges)) or self.value(interval.estimate)

    def rounded(self, number: float) -> float:
        """Return a number as it is shown, so that a difference between two agrees with them."""
        return round(number, self.decimals + 2 if self.is_share else self.decimals)

    def difference(self, number: float) -> str:
        """Return the size of a difference, such as "0.6 points"."""
        digits = self._digits(abs(number))
        return f"{digits} point{'' if digits == '1' else 's'}" if self.is_share else digits

    def range(self, interval: Interval) -> str:
        """Return an interval's ends. A quantile's are edges, or are open."""
        write = as_typed if self.edges else self.value
        match math.isfinite(interval.low), math.isfinite(interval.high):
            case True, True:
                return f"{write(interval.low)} to {write(interval.high)}"
            case True, False:
                return f"above {write(interval.low)}"
            case False, True:
                return f"up to {write(interval.high)}"
        return "any value"

    def _digits(self, number: float) -> str:
        number *= 100 if self.is_share else 1
        is_plain = self.decimals <= _MOST_DECIMALS and abs(number) < _LARGEST_PLAIN
        return (f"{number:z,.{self.decimals}f}" if is_plain else f"{number:z.4g}").replace("-", "−")
