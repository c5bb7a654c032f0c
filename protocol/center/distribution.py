"""Estimates a distribution over bins: each bin's share, and the share up to each edge."""

from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.center.adaptive.filter_bank import FilterBank
from ldpstream.protocol.center.adaptive.weights import PLAIN_WEIGHT
from ldpstream.protocol.center.mean_filter import VARIANCE_MEMORY
from ldpstream.protocol.center.readings import Distribution, Evidence, Level
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel

_PRIOR_REPORTS = 10
"""Until there are more, reports are taken to vary as they would if all bins were alike."""


class DistributionFilter:
    """Filters the cumulative shares beside the bins' own, since the errors of bins are not independent."""

    def __init__(self, model: AdaptiveModel, randomizer: HadamardRandomizer, bins: int) -> None:
        self._bins, self._bank = bins, FilterBank(model, 2 * bins - 1, is_coarse=True)
        rows, outcomes = np.divmod(np.arange(randomizer.size), randomizer.family.outcomes)
        supports = randomizer.family.hash(rows[:, None], np.arange(1, bins + 1)) == outcomes[:, None]
        shares = (supports - randomizer.stray_chance) / (randomizer.hit_chance - randomizer.stray_chance)
        shares += (1 - shares.sum(axis=1, keepdims=True)) / bins  # they are known to add up to 1
        self._debiased: Floats = np.hstack([shares, shares.cumsum(axis=1)[:, :-1]])
        """For each report, numbers whose expectations are its user's shares."""
        lie = (1 - randomizer.hit_chance) / (randomizer.family.outcomes - 1)
        chances = np.where(supports, randomizer.hit_chance, lie).mean(axis=1)
        self._prior = _PRIOR_REPORTS * chances / chances.sum()
        self._recent = np.zeros(randomizer.size)
        self._started = False

    def step(self, evidence: Evidence) -> Distribution | None:
        """Take in one epoch."""
        weights = evidence.weights if evidence.weights.total else _unweighted(evidence.reports)
        if not (self._started or weights.total):
            return None
        self._started, unbiased = True, [None] * len(self._debiased.T)
        self._bank.advance(1, is_update=evidence.changed)
        if weights.total:
            counts = weights.dense(len(self._recent)) / PLAIN_WEIGHT
            self._recent = self._recent * min(1, VARIANCE_MEMORY / max(1, self._recent.sum())) + counts
            chances = (self._recent + self._prior) / (self._recent.sum() + _PRIOR_REPORTS)
            variances = chances @ (self._debiased - chances @ self._debiased) ** 2
            means = counts @ self._debiased / counts.sum()
            self._bank.observe(evidence.epoch, means, variances / counts.sum())
            unbiased = means.tolist()
        levels = tuple(map(Level, *self._bank.quantiles(evidence.epoch).tolist(), unbiased))
        return Distribution(levels[: self._bins], levels[self._bins :])

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {"bank": self._bank.arrays, "recent": self._recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self._bank.arrays, self._recent, self._started = snapshot["bank"], snapshot["recent"], snapshot["started"]


def _unweighted(reports: Counts) -> Counts:
    return Counts(reports.values, reports.times * PLAIN_WEIGHT)
