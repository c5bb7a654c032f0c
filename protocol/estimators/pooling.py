"""Estimates the mean over a period from its answers themselves, with no model of how the signal moves.

A period's value is the mean of its epochs' values, each weighted by its active users. If the same share of them
answered in every epoch, the answers are a sample of the whole period, and their mean will do. But a burst or a focus
draws far more, and would then decide the result. Weighting each epoch apart fails too, where one has two answers and
the next has none. So the period is cut into *stretches* in which the share who answer is steady. Each stretch's
answers are pooled, and stand for its users (post-stratification).

The interval is Wilson's, for so many trials between the two ends of a debiased answer as give the variance that is
seen (`likelihood.py` has the reason).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import xlogy

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.estimators.ratios import Ratio
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Sample
from ldpstream.protocol.results import widened

_EVIDENCE_TO_CUT = 10
"""Twice the log of the likelihood ratio at which a stretch is cut in two. With less, chance would cut it, and widen
the interval. With more, uneven sampling would go unseen, and bias the estimate."""
_TINY = 1e-12


@dataclass(frozen=True)
class Spread:
    """How debiased answers vary. Each array has a row for each sample, and a column for each series."""

    ratio: Ratio
    lowest: Floats
    highest: Floats
    dispersion: Floats
    """Their variance, over that of answers which have the same mean and are all at one of those two ends."""


@dataclass(frozen=True)
class AnswerSums:
    """All that is needed of some samples, in some series. The first axis of each array but `ends` is the sample."""

    by_weight: Floats
    by_square: Floats
    """`Series.moments`, by the answers' weights and by their squares."""
    expected_squares: Floats
    """What the sum of the squares is expected to be. It is less by chance if no heavy answer was drawn."""
    cubed: Floats
    ends: Floats

    @classmethod
    def of(cls, samples: Sequence[Sample], series: Series) -> "AnswerSums":
        """Return the sums of some samples."""
        moments = np.zeros((2, len(samples), 4, len(series.names) + 1))
        for place, sample in enumerate(samples):
            if sample.size:
                moments[:, place] = series.moments(sample.weighted), series.moments(sample.squared)
        cubed = np.array([sample.cubed / PLAIN_WEIGHT for sample in samples])
        return cls(moments[0], moments[1], moments[0, :, 0, 0].copy(), cubed, series.ends)

    def with_means(self, rows: Flags, means: Floats, sizes: Floats) -> "AnswerSums":
        """Return these, with some samples of the one series known only by a mean, and taken to vary all they can."""
        (lowest, highest), ones = self.ends[:, 0], np.ones_like(means)
        own = np.stack([ones, means, (lowest + highest) * means - lowest * highest, means], axis=1)
        arrays = [each.copy() for each in self._arrays]
        arrays[0][rows] = arrays[1][rows] = np.stack([own, np.ones_like(own)], axis=2) * sizes[:, None, None]
        arrays[2][rows] = arrays[3][rows] = sizes
        return self._with(arrays)

    def __getitem__(self, rows: Flags | Ints | slice) -> "AnswerSums":
        return self._with([each[rows] for each in self._arrays])

    @property
    def sizes(self) -> Floats:
        """The total weight of each sample."""
        return self.by_weight[:, 0, 0]

    @property
    def effective_sizes(self) -> Floats:
        """What each sample is worth as a simple random one (Kish).

        One that lacks heavy answers by chance also lacks the users whom those stand for, so it gets only half the gain.
        """
        squares = self.by_square[:, 0, 0]
        return np.asarray(self.sizes**2 / np.maximum(_TINY, np.maximum(squares, (squares + self.expected_squares) / 2)))

    def added(self, starts: Ints, stops: Ints) -> "AnswerSums":
        """Return a sample for each pair of places, which pools these from the first up to the second."""
        running = (np.concatenate([np.zeros_like(each[:1]), each.cumsum(axis=0)]) for each in self._arrays)
        return self._with([each[stops] - each[starts] for each in running])

    def total(self, factors: Floats) -> "AnswerSums":
        """Return one sample that pools them all, with each one's weights multiplied by a factor."""
        powers = zip(self._arrays, (1, 2, 2, 3), strict=True)
        return self._with([np.tensordot(factors**power, each, 1)[None] for each, power in powers])

    def means(self, spread: Spread) -> Floats:
        """Return each sample's mean in each series, among the users who have a value."""
        means = self._averaged(self.by_weight)[:, 1]
        return np.asarray(np.clip(spread.ratio.linearized(means[:, :-1], means[:, -1:]), spread.lowest, spread.highest))

    def spread(self) -> Spread:
        """Return how each sample's answers vary.

        Heavy answers may differ from the rest, so the variance is the larger of those by weights and by their squares.
        A few answers may agree by chance, so it is then taken nearer to the most that it can be.
        """
        plain, size = self._averaged(self.by_weight), np.maximum(1, self.effective_sizes)[:, None]
        ratio = Ratio.of(plain[:, 1, :-1], plain[:, 1, -1:], size)
        lowest, highest = (ratio.linearized(x, h) for x, h in zip(self.ends[:, :-1], self.ends[::-1, -1], strict=True))
        mean, variances = ratio.linearized(plain[:, 1, :-1], plain[:, 1, -1:]), []
        for moments in (plain, self._averaged(self.by_square)):
            (x, squared, crossed), (h, h_squared) = moments[:, 1:, :-1].swapaxes(0, 1), moments[:, 1:3, -1].T[..., None]
            around_ratio = (squared - 2 * ratio.values * crossed + ratio.values**2 * h_squared) / ratio.share**2
            shift, own_shift = mean - ratio.values, ratio.linearized(x, h) - ratio.values
            variances.append(around_ratio - 2 * shift * own_shift + shift**2)
        most = np.maximum(0, (mean - lowest) * (highest - mean))
        seen = (np.maximum(0, np.maximum(*variances)) + _TINY**0.5) / (most + _TINY**0.5)
        return Spread(ratio, lowest, highest, np.minimum(np.maximum(1, seen), seen * (1 + 1 / size) + 2 / size**2))

    @property
    def _arrays(self) -> list[Floats]:
        return [self.by_weight, self.by_square, self.expected_squares, self.cubed]

    def _with(self, arrays: Sequence[Floats]) -> "AnswerSums":
        return replace(self, by_weight=arrays[0], by_square=arrays[1], expected_squares=arrays[2], cubed=arrays[3])

    @staticmethod
    def _averaged(moments: Floats) -> Floats:
        return np.asarray(moments / np.maximum(_TINY, moments[:, :1]))


@dataclass(frozen=True)
class Pool:
    """The mean of a period's answers in each series, as a share of the range that is not clipped."""

    mean: Floats
    lowest: Floats
    highest: Floats
    trials: Floats
    size: float
    """The effective number of answers."""
    represented: float
    """The share of the period's users whom they stand for."""

    @classmethod
    def of(cls, sums: AnswerSums, represented: float = 1.0) -> "Pool":
        """Return that of the first of some samples."""
        spread, size = sums.spread(), float(sums.effective_sizes[0])
        trials = size / spread.dispersion[0]
        return cls(sums.means(spread)[0], spread.lowest[0], spread.highest[0], trials, size, represented)

    @classmethod
    def of_period(cls, sums: AnswerSums, active: Floats, weights: Floats, represented: Floats) -> "Pool | None":
        """Return the mean of some epochs' values under some weights, or None if they have no answers.

        `represented` is the share of each epoch's active users that its answers can stand for. A stretch with no
        answers stands for nobody, and widens the interval by its weight.
        """
        factors, stood_for, shares = np.zeros(len(active)), 0.0, weights / weights.sum()
        for own in _stretches(sums.sizes, active):
            per_user = shares[own] / active[own]
            if total := sums.sizes[own] @ per_user:
                factors[own] = per_user * shares[own].sum() / total
                stood_for += shares[own] @ represented[own]
        return cls.of(sums.total(factors * sums.sizes.sum()), float(stood_for)) if factors.any() else None

    def interval(self, z: float) -> tuple[Floats, Floats]:
        """Return the two ends of each interval, for a confidence of this many standard errors."""
        width, pull = self.highest - self.lowest, z**2 / self.trials
        share = (self.mean - self.lowest) / width
        middle, half = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        low, high = (self.lowest + width * (middle + side * half) / (1 + pull) for side in (-1, 1))
        return widened(low, high, self.represented)


def _stretches(answers: Floats, active: Floats) -> Iterator[slice]:
    """Cut some epochs wherever the share of users who answer clearly changes (binary segmentation)."""
    pending = [(0, len(answers))]
    while pending:
        start, stop = pending.pop()
        count, users = answers[start:stop].cumsum(), active[start:stop].cumsum()
        rest = np.maximum(0, count[-1] - count[:-1])
        apart = xlogy(count[:-1], count[:-1] / users[:-1]) + xlogy(rest, rest / (users[-1] - users[:-1]))
        if len(apart) and 2 * (apart.max() - xlogy(count[-1], count[-1] / users[-1])) > _EVIDENCE_TO_CUT:
            pending += pairwise([start, start + 1 + int(apart.argmax()), stop])
        else:
            yield slice(start, stop)
