"""Estimators of whatever is a mean of debiased answers: a rate, a mean, or the shares of a distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.estimators.filter_bank import FilterBank
from ldpstream.protocol.estimators.interface import Estimator
from ldpstream.protocol.estimators.likelihood import Likelihood, variance_decay, weighted_variance
from ldpstream.protocol.estimators.mixture_filter import MixtureFilter, moments
from ldpstream.protocol.estimators.ratios import Ratio, debiased_levels
from ldpstream.protocol.estimators.series import Series, TabledSeries
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Evidence, Sample
from ldpstream.protocol.items import NONE
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Z_95, BinShares, Result, ShareEstimate

_PRIOR_USERS = 2
"""The variance of an answer starts as if this many users had answered for a value of 0, and as many for 1."""
_PRIOR_OF_A_LEVEL = 0.1
"""Added to the count of every level, so that the variance is never 0."""
_PRIOR_OF_BINS = 10
"""Until there are many more answers than this, they are taken to vary as they would if all bins were alike."""
_LARGEST_VARIANCE = 0.25
"""Of values in [0, 1]."""


def mean_series(plan: Plan) -> TabledSeries:
    """Return the one series of a mean, which has no name."""
    randomizer = plan.randomizer
    assert isinstance(randomizer, MeanRandomizer)
    debiased, has_value = debiased_levels(randomizer) if plan.private_filter else (randomizer.debiased, None)
    return TabledSeries.of(("",), debiased[None], has_value)


def mean_estimator(plan: Plan, *, is_segment: bool) -> Estimator:
    """Return the estimator of a mean that goes with a plan's model."""
    randomizer, series = plan.randomizer, mean_series(plan)
    assert isinstance(randomizer, MeanRandomizer)
    debiased, has_value = series.debiased[0], series.debiased[1] if plan.private_filter else None
    highest = 1 - 1 / (randomizer.levels - 1) if plan.private_filter else 1.0
    at_first = randomizer.probabilities(np.array([0.0, highest])).sum(axis=1) * _PRIOR_USERS
    levels = DebiasedAnswers(debiased[None], at_first, _PRIOR_OF_A_LEVEL, has_value)
    match plan.model:
        case AdaptiveModel():
            return BankedMeans(plan, levels, series, itemgetter(0), is_coarse=is_segment)
        case FilterModel():
            return FilteredMean(plan.model, levels, series)
        case LastUpdateModel():
            return LastUpdateMean(plan.model, levels, series)


def distribution_estimator(plan: Plan) -> Estimator:
    """Return the estimator of each bin's share of events, and of the share up to each edge.

    Bins are the items of a Hadamard randomizer, and are few, so each share is the mean of a debiased answer. The errors
    of bins are not independent, so the cumulative shares are series of their own, for the sake of their intervals.
    """
    randomizer, bins = plan.randomizer, plan.bins
    assert isinstance(randomizer, HadamardRandomizer)
    supports, shares = _debiased_bins(plan)
    if_alike = np.where(supports, randomizer.hit_chance, randomizer.lie_chance).mean(axis=1)
    debiased = np.hstack([shares[:, :bins], shares.cumsum(axis=1)[:, : bins - 1]]).T
    prior, has_value = _PRIOR_OF_BINS * if_alike / if_alike.sum(), 1 - shares[:, -1] if plan.private_filter else None
    answers = DebiasedAnswers(debiased, np.zeros(randomizer.size), prior, has_value)
    up_to_edges = TabledSeries.of(tuple(map(str, range(bins - 1))), debiased[bins:], has_value)
    return BankedMeans(
        plan, answers, up_to_edges, lambda shares: BinShares.of(shares[:bins], shares[bins:]), is_coarse=True
    )


def distribution_series(plan: Plan, names: tuple[str, ...]) -> TabledSeries:
    """Return the series of each bin's share, and then of the share above each edge, under some names."""
    shares = _debiased_bins(plan)[1].T
    bins, has_value = shares[: plan.bins], 1 - shares[-1] if plan.private_filter else None
    return TabledSeries.of(names, np.vstack([bins, bins[:0:-1].cumsum(axis=0)[::-1]]), has_value)


def _debiased_bins(plan: Plan) -> tuple[Flags, Floats]:
    """Return whether each answer (rows) supports each bin and any "none", and the share that it stands for in each."""
    randomizer = plan.randomizer
    assert isinstance(randomizer, HadamardRandomizer)
    rows, outcomes = np.divmod(np.arange(randomizer.size), randomizer.family.outcomes)
    cells = [*range(1, plan.bins + 1), *([NONE % randomizer.family.cells] if plan.private_filter else [])]
    supports = randomizer.family.hash(rows[:, None], np.array(cells)) == outcomes[:, None]
    shares = randomizer.debiased_share(supports)
    shares += (1 - shares.sum(axis=1, keepdims=True)) / len(cells)  # they are known to add up to 1
    return supports, shares


@dataclass
class DebiasedAnswers:
    """For answers that take few values: what each value stands for in some series, and how much those numbers vary."""

    debiased: Floats
    """For each series (rows) and value, a number whose expectation is the user's own figure in that series."""
    recent: Floats
    """How often each value has been sent of late."""
    prior: Floats | float
    """Added to those counts, so that a variance is never 0."""
    has_value: Floats | None = None
    """Under a private filter, `debiased` counts a user with no value as 0, and these are the h of `ratios.py`."""

    def __post_init__(self) -> None:
        self.recent_squared = self.recent
        """The same, by the squares of the answers' weights."""

    def counts(self, answers: Counts) -> Ints:
        """Return how often each value was sent."""
        return answers.dense(len(self.recent))

    def means(self, counts: Floats | Ints) -> Floats:
        """Return the mean of the debiased answers in each series, which is unbiased for the users' mean."""
        return np.asarray(self._standing_for @ counts / counts.sum())

    def variances(self, sample: Sample) -> Floats:
        """Take in an epoch's answers, and return the variance of one debiased answer in each series."""
        kept = variance_decay(self.recent.sum(), sample)
        self.recent = self.recent * kept + self.counts(sample.weighted) / PLAIN_WEIGHT
        self.recent_squared = self.recent_squared * kept + self.counts(sample.squared) / PLAIN_WEIGHT
        numbers, squares = self._standing_for, self.recent_squared + self.prior
        level, plain = moments(self.recent + self.prior, numbers, 0.0)
        if sample.heaviest == 1:
            return plain
        by_squares = (numbers - level[:, None]) ** 2 @ squares / squares.sum()
        return weighted_variance(plain, by_squares, squares.sum(), sample.heaviest)

    def likelihood(self, sample: Sample, epsilon: float) -> Likelihood:
        """Take in an epoch's answers, and return the likelihood of their mean in each series."""
        variances, numbers, recent = self.variances(sample), self._standing_for, self.recent + self.prior
        mean, level = self.means(self.counts(sample.weighted)), self.means(recent)
        return Likelihood.of(
            sample, mean, np.stack([numbers.min(axis=1), numbers.max(axis=1)]), level, variances, epsilon
        )

    @property
    def _standing_for(self) -> Floats:
        """What each value stands for in each series, among the users who have a value."""
        if self.has_value is None:
            return self.debiased
        chances = (recent := self.recent + self.prior) / recent.sum()
        ratio = Ratio.of(self.debiased @ chances, float(self.has_value @ chances), recent.sum())
        return ratio.linearized(self.debiased.T, self.has_value[:, None]).T


class BankedMeans:
    """Hands the likelihood of each epoch's weighted means to a bank of filters. `result` joins its estimates."""

    def __init__(
        self, plan: Plan, answers: DebiasedAnswers, series: Series, result: Callable[[Any], Result], *, is_coarse: bool
    ) -> None:
        model = plan.model if isinstance(plan.model, AdaptiveModel) else AdaptiveModel(plan.horizon, None)
        self._bank, self._epsilon = FilterBank(model, len(answers.debiased), is_coarse=is_coarse), plan.epsilon
        self._answers, self.series, self._result, self._started = answers, series, result, False

    def step(self, evidence: Evidence) -> Result | None:
        if not (self._started or evidence.sample.size):
            return None
        self._started = True
        unbiased: list[Any] = [None] * len(self._answers.debiased)
        self._bank.advance(1, is_update=evidence.changed)
        if evidence.sample.size:
            self._bank.observe(evidence.epoch, likelihood := self._answers.likelihood(evidence.sample, self._epsilon))
            unbiased = likelihood.mean.ravel().tolist()
        return self._result(tuple(map(ShareEstimate, *self._bank.quantiles(evidence.epoch).tolist(), unbiased)))

    def snapshot(self) -> dict[str, Any]:
        recent = {"recent": self._answers.recent, "recent_squared": self._answers.recent_squared}
        return {"bank": self._bank.arrays, **recent, "started": self._started}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._bank.arrays, self._started = snapshot["bank"], snapshot["started"]
        self._answers.recent, self._answers.recent_squared = snapshot["recent"], snapshot["recent_squared"]


class FilteredMean:
    """Merges the last update with each later epoch's panel, by a mixture filter."""

    def __init__(self, model: FilterModel, levels: DebiasedAnswers, series: Series) -> None:
        self.series = series
        self._filter, self._levels, self._started = MixtureFilter(model, np.array([0.5])), levels, False

    def step(self, evidence: Evidence) -> ShareEstimate | None:
        self._filter.advance(evidence)
        counts, unbiased = self._levels.counts(evidence.answers), None
        answer_variance = self._levels.variances(evidence.sample).item()
        if answers := evidence.answers.total:
            self._started, unbiased = True, self._levels.means(counts).item()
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

    def __init__(self, model: LastUpdateModel, levels: DebiasedAnswers, series: Series) -> None:
        self.series = series
        self._model, self._levels = model, levels
        self._mean: float | None = None
        self._error = math.inf

    def step(self, evidence: Evidence) -> ShareEstimate | None:
        if answers := evidence.answers.total:
            self._mean = self._levels.means(self._levels.counts(evidence.answers)).item()
            self._error = self._model.error(float(np.ptp(self._levels.debiased)), answers)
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
