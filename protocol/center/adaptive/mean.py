"""The adaptive estimate of a mean."""

from typing import Any

import numpy as np

from ldpstream.protocol.center.adaptive.filter_bank import FilterBank
from ldpstream.protocol.center.adaptive.weights import PLAIN_WEIGHT
from ldpstream.protocol.center.filter import moments
from ldpstream.protocol.center.mean_filter import VARIANCE_MEMORY
from ldpstream.protocol.center.readings import Evidence, Level
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer


class AdaptiveMean:
    """Turns each epoch's weighted reports into an observation for the bank of filters."""

    def __init__(self, model: AdaptiveModel, randomizer: MeanRandomizer, *, is_coarse: bool) -> None:
        self._bank = FilterBank(model, 1, is_coarse=is_coarse)
        self._debiased = randomizer.debiased
        self._recent = randomizer.probabilities(np.array([0.0, 1.0])).sum(axis=1) * 2
        self._started = False

    def step(self, evidence: Evidence) -> Level | None:
        """Take in one epoch."""
        counts = evidence.weights.dense(len(self._debiased)) / PLAIN_WEIGHT
        if not (self._started or evidence.weights.total):
            return None
        self._started, unbiased = True, None
        self._bank.advance(1, is_update=evidence.changed)
        if evidence.weights.total:
            self._recent = self._recent * min(1, VARIANCE_MEMORY / self._recent.sum()) + counts
            variance = moments(self._recent + 0.1, self._debiased, 0.0)[1] / counts.sum()
            unbiased = float(counts @ self._debiased / counts.sum())
            self._bank.observe(evidence.epoch, np.array([unbiased]), np.array([variance]))
        estimate, low, high = self._bank.quantiles(evidence.epoch)[:, 0].tolist()
        return Level(estimate, low, high, unbiased)

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered."""
        return {"bank": self._bank.arrays, "recent": self._recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self._bank.arrays, self._recent, self._started = snapshot["bank"], snapshot["recent"], snapshot["started"]
