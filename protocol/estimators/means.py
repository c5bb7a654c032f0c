"""Estimators of a rate or a mean, one for each kind of model."""

import math
from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.estimators.filter_bank import FilterBank
from ldpstream.protocol.estimators.interface import Estimator, variance_decay
from ldpstream.protocol.estimators.mixture_filter import MixtureFilter, moments
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Evidence
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Z_95, ShareEstimate

_PRIOR_USERS = 2
"""The variance of an answer starts as if this many users had answered for a value of 0, and as many for 1."""
_PRIOR_OF_A_LEVEL = 0.1
"""Added to the count of every level, so that the variance is never 0."""
_LARGEST_VARIANCE = 0.25
"""Of values in [0, 1]."""


def mean_estimator(plan: Plan, *, is_segment: bool) -> Estimator:
    """Return the estimator of a mean that goes with a plan's model."""
    randomizer = plan.randomizer
    assert isinstance(randomizer, MeanRandomizer)
    match plan.model:
        case AdaptiveModel():
            return AdaptiveMean(plan.model, randomizer, is_coarse=is_segment)
        case FilterModel():
            return FilteredMean(plan.model, randomizer)
        case LastUpdateModel():
            return LastUpdateMean(plan.model, randomizer)


class _Levels:
    """The levels that answers take: what each stands for, and how often each has been sent of late."""

    def __init__(self, randomizer: MeanRandomizer) -> None:
        self.debiased = randomizer.debiased
        self.recent: Floats = randomizer.probabilities(np.array([0.0, 1.0])).sum(axis=1) * _PRIOR_USERS

    def answer_variance(self, counts: Floats | Ints) -> float:
        """Take in an epoch's count of each level, and return the variance of one debiased answer."""
        self.recent = self.recent * variance_decay(self.recent.sum()) + counts
        return float(moments(self.recent + _PRIOR_OF_A_LEVEL, self.debiased, 0.0)[1])

    def mean(self, counts: Floats | Ints) -> float:
        """Return the mean of the debiased answers, which is unbiased for the users' mean."""
        return float(counts @ self.debiased / counts.sum())


class AdaptiveMean:
    """Hands each epoch's weighted mean, with its variance, to a bank of filters."""

    def __init__(self, model: AdaptiveModel, randomizer: MeanRandomizer, *, is_coarse: bool) -> None:
        self._bank, self._levels = FilterBank(model, 1, is_coarse=is_coarse), _Levels(randomizer)
        self._started = False

    def step(self, evidence: Evidence) -> ShareEstimate | None:
        if not (self._started or evidence.weighted.total):
            return None
        self._started, unbiased = True, None
        self._bank.advance(1, is_update=evidence.changed)
        if evidence.weighted.total:
            counts = evidence.weighted.dense(len(self._levels.debiased)) / PLAIN_WEIGHT
            unbiased, variance = self._levels.mean(counts), self._levels.answer_variance(counts) / counts.sum()
            self._bank.observe(evidence.epoch, np.array([unbiased]), np.array([variance]))
        estimate, low, high = self._bank.quantiles(evidence.epoch)[:, 0].tolist()
        return ShareEstimate(estimate, low, high, unbiased)

    def snapshot(self) -> dict[str, Any]:
        return {"bank": self._bank.arrays, "recent": self._levels.recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._bank.arrays, self._levels.recent = snapshot["bank"], snapshot["recent"]
        self._started = snapshot["started"]


class FilteredMean:
    """Merges the last update with each later epoch's panel, by a mixture filter."""

    def __init__(self, model: FilterModel, randomizer: MeanRandomizer) -> None:
        self._filter, self._levels = MixtureFilter(model, np.array([0.5])), _Levels(randomizer)
        self._started = False

    def step(self, evidence: Evidence) -> ShareEstimate | None:
        self._filter.advance(evidence)
        counts, unbiased = evidence.answers.dense(len(self._levels.debiased)), None
        answer_variance = self._levels.answer_variance(counts)
        if answers := evidence.answers.total:
            self._started, unbiased = True, self._levels.mean(counts)
            self._filter.observe(np.array([unbiased]), np.array([answer_variance / answers]))
        if not self._started:
            return None
        mean, variance = (part.item() for part in self._filter.summary())
        # The mean of the users who happen to be active scatters around the level that the filter follows.
        error = Z_95 * math.sqrt(variance + min(_LARGEST_VARIANCE, answer_variance) / max(evidence.active, 1))
        return ShareEstimate(mean, mean - error, mean + error, unbiased)

    def snapshot(self) -> dict[str, Any]:
        return {"filter": self._filter.snapshot(), "recent": self._levels.recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._filter.restore(snapshot["filter"])
        self._levels.recent, self._started = snapshot["recent"], snapshot["started"]


class LastUpdateMean:
    """The paper's estimate: the debiased mean of the last update, held until the next, with a Hoeffding interval."""

    def __init__(self, model: LastUpdateModel, randomizer: MeanRandomizer) -> None:
        self._model, self._levels = model, _Levels(randomizer)
        self._mean: float | None = None
        self._error = math.inf

    def step(self, evidence: Evidence) -> ShareEstimate | None:
        debiased = self._levels.debiased
        if answers := evidence.answers.total:
            self._mean = self._levels.mean(evidence.answers.dense(len(debiased)))
            self._error = self._model.error(float(debiased[-1] - debiased[0]), answers)
        elif evidence.changed:
            self._error = math.inf
        if self._mean is None:
            return None
        error = self._error + self._model.moved_since_update(has_answers=answers > 0, watched=evidence.watched)
        return ShareEstimate(self._mean, self._mean - error, self._mean + error, self._mean)

    def snapshot(self) -> dict[str, Any]:
        return {"mean": self._mean, "error": self._error}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._mean, self._error = snapshot["mean"], snapshot["error"]
