"""Says when an estimate has moved by more than its intervals explain.

Comparing each epoch with the one before would miss a slow move, and one that a filter takes some epochs to follow. So
each series is compared with its *baseline*: the estimate that has had the narrowest interval since the last change. The
difference is divided by the two half-widths added in quadrature. If the largest such score passes a margin, that one
change is listed, and the present estimates become the baselines.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ldpstream.protocol.results import Change, Result

_MARGIN = 1.5
"""A change is listed once it is this many times the half-width of a 95% interval for it: about three standard errors.
Less would list changes sooner, and more of them would be noise."""
_LEAST_ERROR = 1e-12
"""Keeps two exact estimates from dividing by 0."""


class Baseline(NamedTuple):
    """An estimate, and the half-width of its interval."""

    estimate: float
    error: float


@dataclass
class ChangeFinder:
    """Finds the changes of one metric in one segment."""

    baselines: dict[str, Baseline] = field(default_factory=dict)
    """For each series of the result: the mean, each edge of a distribution, or each leader."""

    def step(self, result: Result | None) -> Change | None:
        """Take in one epoch's result, and return its clearest change, if it has one."""
        if result is None or not result.series:
            return None
        now = {what: Baseline(share.estimate, (share.high - share.low) / 2) for what, share in result.series.items()}
        before = self.baselines
        if result.is_top_list and before:
            # An item that was not listed had less than the least of those that were.
            before = dict.fromkeys(now, Baseline(0.0, min(each.estimate for each in before.values()))) | before
        scores = {what: _score(before[what], own) for what, own in now.items() if what in before}
        if scores and scores[what := max(scores, key=scores.__getitem__)] > _MARGIN:
            self.baselines = now
            return Change(what, before[what].estimate, now[what].estimate)
        self.baselines = {
            what: min(before.get(what, own), own, key=lambda each: each.error) for what, own in now.items()
        }
        return None


def _score(before: Baseline, now: Baseline) -> float:
    return abs(now.estimate - before.estimate) / max(_LEAST_ERROR, math.hypot(now.error, before.error))
