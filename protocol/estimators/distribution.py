"""Estimates a distribution over bins: each bin's share of events, and the share up to each edge."""

from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.estimators.filter_bank import FilterBank
from ldpstream.protocol.estimators.interface import variance_decay
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Evidence
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import BinShares, ShareEstimate

_PRIOR_ANSWERS = 10
"""Until there are many more answers than this, they are taken to vary as they would if all bins were alike."""


class DistributionFilter:
    """Runs a bank of filters on the bins' shares, and on the cumulative shares beside them.

    Bins are the items of a Hadamard randomizer. They are few, so each possible answer has a row of debiased shares. The
    errors of bins are not independent, so a cumulative share's interval cannot be had from theirs.
    """

    def __init__(self, plan: Plan) -> None:
        randomizer, bins = plan.randomizer, plan.bins
        assert isinstance(randomizer, HadamardRandomizer)
        model = plan.model if isinstance(plan.model, AdaptiveModel) else AdaptiveModel(plan.horizon, None)
        self._bins, self._bank = bins, FilterBank(model, 2 * bins - 1, is_coarse=True)
        rows, outcomes = np.divmod(np.arange(randomizer.size), randomizer.family.outcomes)
        supports = randomizer.family.hash(rows[:, None], np.arange(1, bins + 1)) == outcomes[:, None]
        shares = randomizer.debiased_share(supports)
        shares += (1 - shares.sum(axis=1, keepdims=True)) / bins  # they are known to add up to 1
        self._debiased: Floats = np.hstack([shares, shares.cumsum(axis=1)[:, :-1]])
        """For each possible answer, numbers whose expectations are its user's shares."""
        chances = np.where(supports, randomizer.hit_chance, randomizer.lie_chance).mean(axis=1)
        self._prior = _PRIOR_ANSWERS * chances / chances.sum()
        self._recent = np.zeros(randomizer.size)
        """How often each answer has been sent of late."""
        self._started = False

    def step(self, evidence: Evidence) -> BinShares | None:
        if not (self._started or evidence.weighted.total):
            return None
        self._started, unbiased = True, [None] * len(self._debiased.T)
        self._bank.advance(1, is_update=evidence.changed)
        if evidence.weighted.total:
            counts = evidence.weighted.dense(len(self._recent)) / PLAIN_WEIGHT
            self._recent = self._recent * variance_decay(self._recent.sum()) + counts
            chances = (self._recent + self._prior) / (self._recent.sum() + _PRIOR_ANSWERS)
            variances = chances @ (self._debiased - chances @ self._debiased) ** 2
            means = counts @ self._debiased / counts.sum()
            self._bank.observe(evidence.epoch, means, variances / counts.sum())
            unbiased = means.tolist()
        shares = tuple(map(ShareEstimate, *self._bank.quantiles(evidence.epoch).tolist(), unbiased))
        return BinShares(shares[: self._bins], shares[self._bins :])

    def snapshot(self) -> dict[str, Any]:
        return {"bank": self._bank.arrays, "recent": self._recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._bank.arrays, self._recent, self._started = snapshot["bank"], snapshot["recent"], snapshot["started"]
