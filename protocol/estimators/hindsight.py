"""Estimates past epochs from the answers on both sides of them (a two-filter smoother).

One bank of filters runs forward in time, through each epoch's answers. A second runs backward, and stops just short of
them. The two have seen different answers, so their beliefs are multiplied, model by model and hypothesis by hypothesis.
What both believed before any answer is divided out, so that it counts once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats
from ldpstream.protocol.estimators.filter_bank import Belief, FilterBank, mixture_quantiles
from ldpstream.protocol.estimators.likelihood import VARIANCE_MEMORY, Likelihood
from ldpstream.protocol.estimators.pooling import AnswerSums
from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.plan import Plan

_EPOCHS_AT_ONCE, _MARGIN, _SIGNALS_AT_ONCE = 1024, 256, 24
"""One bank's beliefs are kept until the other comes by. These bound them to about 300 MB: a long study is taken in
pieces, each with a margin of epochs on both sides."""
_NO_TRIALS = 1e-9
"""Stands for an epoch with no answers, so that signals with gaps can share a bank."""
_LEAST_VARIANCE = 1e-12
"""Given to the transient part of a model that has none, so that all models can be multiplied alike."""
_DOUBT = 0.75
"""The share of the models' log-likelihoods that an interval leaves out. It was set by `benchmarks/periods.py`. With 0,
restless signals are covered too seldom, and with 1 a still one's interval is as wide as before any answer chose a
model."""
_NEGLIGIBLE_WEIGHT = 1e-4
_LIKELIHOOD_PARTS = len(fields(Likelihood))


@dataclass(frozen=True)
class Smoother:
    """Smooths some signals of one metric over the epochs from `first`. `updates` says which of those were updates."""

    plan: Plan
    first: int
    updates: Flags
    is_coarse: bool

    def smoothed(self, groups: Sequence[tuple[Flags, AnswerSums]]) -> list[Floats]:
        """Return, for each group of users, the estimate and its 95% interval by epoch (first axis) and series (last).

        A group is given as the epochs in which it has users, with the sums of its answers in each of those.
        """
        parts = [self._likelihoods(*group) for group in groups]
        likelihoods = np.concatenate(parts, axis=-1)
        epochs, _, signals = likelihoods.shape
        found = np.zeros((epochs, 3, signals))
        for signal in range(0, signals, _SIGNALS_AT_ONCE):
            own = slice(signal, signal + _SIGNALS_AT_ONCE)
            for start in range(0, epochs, _EPOCHS_AT_ONCE):
                for place, ends in self._piece(likelihoods[..., own], range(epochs)[start : start + _EPOCHS_AT_ONCE]):
                    found[place, :, own] = ends
        by_group = np.split(found, len(groups), axis=-1)
        return [each[is_there] for each, (is_there, _) in zip(by_group, groups, strict=True)]

    def _likelihoods(self, is_there: Flags, sums: AnswerSums) -> Floats:
        """Return the fields of each epoch's `Likelihood`. How answers vary is judged by the nearest few hundred."""
        running = sums.sizes.cumsum()
        starts = running.searchsorted(running - sums.sizes - VARIANCE_MEMORY / 2)
        stops = np.minimum(len(running), running.searchsorted(running + VARIANCE_MEMORY / 2) + 1)
        spread, sizes = sums.added(starts, stops).spread(), sums.effective_sizes[:, None]
        heavy = (np.maximum(sums.cubed, _NO_TRIALS) / np.maximum(sums.by_square[:, 0, 0], _NO_TRIALS))[:, None]
        steepest = self.plan.epsilon * sums.sizes[:, None] / heavy / (spread.highest - spread.lowest)
        trials = np.maximum(_NO_TRIALS, sizes / spread.dispersion)
        found = np.empty((len(is_there), _LIKELIHOOD_PARTS, trials.shape[1]))
        found[:] = np.array([0.5, -1, 2, _NO_TRIALS, 0])[:, None]
        found[is_there] = np.stack([sums.means(spread), spread.lowest, spread.highest, trials, steepest], axis=1)
        return found

    def _piece(self, likelihoods: Floats, wanted: range) -> Iterator[tuple[int, Floats]]:
        """Yield each of some places among the epochs, with the estimates and their intervals there."""
        model = (
            self.plan.model if isinstance(self.plan.model, AdaptiveModel) else AdaptiveModel(self.plan.horizon, None)
        )
        forward, backward = (FilterBank(model, likelihoods.shape[-1], is_coarse=self.is_coarse) for _ in range(2))
        from_later, is_update_next = {}, np.append(self.updates[1:], False)
        for place in reversed(range(wanted.start, min(len(likelihoods), wanted.stop + _MARGIN))):
            backward.advance(1, is_update=bool(is_update_next[place]))
            if place in wanted:
                from_later[place] = backward.beliefs(self.first + place)
            backward.observe(self.first + place, Likelihood(*likelihoods[place, :, :, None]))
        for place in range(max(0, wanted.start - _MARGIN), wanted.stop):
            forward.advance(1, is_update=bool(self.updates[place]))
            forward.observe(self.first + place, Likelihood(*likelihoods[place, :, :, None]))
            if place in wanted:
                yield place, _quantiles(forward.beliefs(self.first + place), from_later.pop(place))


def _quantiles(from_earlier: list[Belief], from_later: list[Belief]) -> Floats:
    """Return each signal's estimate and interval.

    As in the bank, the estimate leans toward plain models. With so many answers a few models take all the weight, and a
    wobble that none of them fits would decide the coverage. So the interval also holds the one that results if the
    models' records are doubted.
    """
    products = map(_product, from_earlier, from_later)
    log_weight, leaning, doubting, mean, variance = (np.concatenate(each, -1) for each in zip(*products, strict=True))
    logs = np.stack([leaning, log_weight, doubting])
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    weight = weights.max(axis=0)
    most = int((weight > _NEGLIGIBLE_WEIGHT).sum(axis=-1).max())
    kept = np.argpartition(weight, -most, axis=-1)[:, -most:]
    mean, variance = (np.take_along_axis(each, kept, -1) for each in (mean, variance))
    weights = np.take_along_axis(weights, kept[None], -1)
    weights /= weights.sum(axis=-1, keepdims=True)
    trusted, doubted = (mixture_quantiles(weights[[0, ends, ends]], mean, variance) for ends in (1, 2))
    return np.stack([trusted[0], np.minimum(trusted[1], doubted[1]), np.maximum(trusted[2], doubted[2])])


def _product(earlier: Belief, later: Belief) -> list[Floats]:
    """Return the three log weights of `_quantiles`, and the signal's mean and variance, for each pair of hypotheses.

    Each belief is a Gaussian over the signal s and its transient part t. In information form they add: precisions
    (ss, st, tt), precisions times means (s, t), and the log of a constant. Seen backward, a slope has the other sign.
    """
    sign = 1 - 2 * later.is_trend
    later = later._replace(transient=sign * later.transient, covariance=sign * later.covariance)
    pairs = zip(_information(earlier), _information(later), strict=True)
    ss, st, tt, s, t, constant = (first[:, None] + second for first, second in pairs)
    # A belief cannot be vaguer than the prior that is divided out, or the product would be no distribution.
    vaguest = np.maximum(earlier.transient_variance[:, None], later.transient_variance)
    usual = np.maximum(earlier.usual_variance, vaguest) + _LEAST_VARIANCE
    tt = tt - 1 / usual
    determinant = ss * tt - st**2
    mean, transient = (tt * s - st * t) / determinant, (ss * t - st * s) / determinant
    log_weight = constant + (mean * s + transient * t - np.log(determinant / usual)) / 2 - np.log(earlier.prior)
    record = np.log(earlier.weight.sum(axis=0) * later.weight.sum(axis=0) / earlier.prior**2)
    parts = log_weight, log_weight + np.log(earlier.plainness), log_weight - _DOUBT * record, mean, tt / determinant
    return [np.moveaxis(part, 2, 0).reshape(part.shape[2], -1) for part in parts]


def _information(belief: Belief) -> tuple[Floats, ...]:
    transient_variance = belief.transient_variance + _LEAST_VARIANCE
    determinant = belief.signal_variance * transient_variance - belief.covariance**2
    ss, st, tt = (each / determinant for each in (transient_variance, -belief.covariance, belief.signal_variance))
    s, t = ss * belief.signal + st * belief.transient, st * belief.signal + tt * belief.transient
    constant = np.log(belief.weight) - (belief.signal * s + belief.transient * t + np.log(determinant)) / 2
    return ss, st, tt, s, t, constant
