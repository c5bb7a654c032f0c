"""The tuned estimate of a mean: the last update, merged with each epoch's panel."""

import math
from typing import Any

import numpy as np

from ldpstream.protocol.center.filter import Z_95, MixtureFilter, moments
from ldpstream.protocol.center.readings import Evidence, Level
from ldpstream.protocol.parts.models import FilterModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer

VARIANCE_MEMORY = 500
"""Earlier reports count as this many when the variance of a report is estimated."""


class MeanFilter:
    """Turns each epoch's reports into an observation, and the belief into an interval."""

    def __init__(self, model: FilterModel, randomizer: MeanRandomizer) -> None:
        self._filter = MixtureFilter(model, np.array([0.5]))
        self._debiased = randomizer.debiased
        self._recent = randomizer.probabilities(np.array([0.0, 1.0])).sum(axis=1) * 2
        self._started = False

    def step(self, evidence: Evidence) -> Level | None:
        """Take in one epoch."""
        self._filter.advance(evidence)
        counts = evidence.reports.dense(len(self._debiased))
        self._recent = self._recent * min(1, VARIANCE_MEMORY / self._recent.sum()) + counts
        report_variance = float(moments(self._recent + 0.1, self._debiased, 0.0)[1])
        unbiased = None
        if reports := evidence.reports.total:
            unbiased = float(counts @ self._debiased) / reports
            self._filter.observe(np.array([unbiased]), np.array([report_variance / reports]))
            self._started = True
        if not self._started:
            return None
        mean, variance = (part.item() for part in self._filter.summary())
        # The mean of the users who happen to be active scatters around the level.
        error = Z_95 * math.sqrt(variance + min(0.25, report_variance) / max(evidence.active, 1))
        return Level(mean, mean - error, mean + error, unbiased)

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {"filter": self._filter.snapshot(), "recent": self._recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self._filter.restore(snapshot["filter"])
        self._recent, self._started = snapshot["recent"], snapshot["started"]
