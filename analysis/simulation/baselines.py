"""The baselines: other ways to spend the same ε. Each is given every advantage, and is tuned in hindsight.

The first four functions smooth a *panel*, in which each user answers once and each epoch has a fresh sample. They take
each epoch's mean answer (`values`) and its number of `answers`. The others are whole methods.

Where all users answer in every epoch, the tally is drawn from its binomial distribution instead of user by user. This
is simulation, so that randomness protects nobody and may come from NumPy.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.signal import lfilter

from ldpstream.protocol.arrays import Floats

PANELS = ("panel, raw", "panel, best moving average", "panel, change-point pooling")
LDP_IDS = ("LDP-IDS, population distribution", "LDP-IDS, population absorption")
SPLIT = "ε split over epochs, best moving average"
TREE = "binary tree (Erlingsson et al.)"
MEMOIZED = "memoized (no lifetime ε)"
CLAIRVOYANT = "clairvoyant"
"""The baselines' names, as `ldpstream simulate --json` has them."""

_CHANGE_THRESHOLDS = (2.5, 3.0, 3.5, 4.0, 4.5, 5.0)
"""The differences, in standard errors, that are tried as the sign of a change."""
_WIDTHS_TRIED, _CUTS_TRIED = 40, 48
"""How many lengths, spaced geometrically, are tried for a moving average, and for the time since a change."""
_TREE_THRESHOLDS, _MEMOIZED_THRESHOLDS = 201, 1000
"""Users' own thresholds are spread evenly over [0, 1], and are stood in for by this many."""


def best_of(candidates: Iterable[Floats], truth: Floats) -> Floats:
    """Return the series with the least mean absolute error."""
    return min((np.clip(series, 0, 1) for series in candidates), key=lambda series: np.nanmean(np.abs(series - truth)))


def latest(values: Floats, answers: Floats) -> Floats:
    """Return each epoch's own estimate, or the last one where it had no answers."""
    newest = np.maximum.accumulate(np.where(answers > 0, np.arange(len(values)), -1))
    return np.where(newest >= 0, values[newest], 0.5)


def moving_averages(values: Floats, answers: Floats) -> Iterator[Floats]:
    """Yield trailing means of many widths, flat and exponential, with each epoch weighted by its answers."""
    sums = np.stack([values * answers, answers])
    running, now = np.cumsum(np.pad(sums, ((0, 0), (1, 0))), axis=1), np.arange(1, len(values) + 1)
    for width in np.unique(np.geomspace(1, len(values), _WIDTHS_TRIED).round().astype(int)):
        flat = running[:, now] - running[:, np.maximum(now - width, 0)]
        for total, weight in (flat, lfilter([1.0], [1.0, 1 / width - 1], sums)):
            yield latest(total / np.maximum(weight, 1e-300), weight)


def change_point_pools(values: Floats, answers: Floats, variance: float) -> Iterator[Floats]:
    """Yield the mean of all answers since the last change point, for each of several thresholds.

    Change points are found as the study goes, by a likelihood ratio. In each epoch, the answers since the last one are
    cut in two at many places. A cut scores (difference of the two means)² / (`variance` × (1/n₁ + 1/n₂)), where
    `variance` is one answer's. The best cut becomes the change point if its score passes the threshold squared.
    """
    total, weight = np.r_[0, np.cumsum(values * answers)], np.r_[0, np.cumsum(answers)]
    widths = np.unique(np.geomspace(1, len(values), _CUTS_TRIED).round().astype(int))
    for threshold in _CHANGE_THRESHOLDS:
        start, pooled = 0, np.full(len(values), 0.5)
        for now in range(1, len(values) + 1):
            cuts = now - widths[: widths.searchsorted(now - start)]
            before, after = weight[cuts] - weight[start] + 1e-9, weight[now] - weight[cuts] + 1e-9
            gap = (total[now] - total[cuts]) / after - (total[cuts] - total[start]) / before
            scores = gap**2 / (variance * (1 / before + 1 / after))
            if len(cuts) and scores.max() > threshold**2:
                start = cuts[scores.argmax()]
            if weight[now] > weight[start]:
                pooled[now - 1] = (total[now] - total[start]) / (weight[now] - weight[start])
        yield pooled


def responses(shares: Floats, users: Floats, epsilon: float, random: np.random.Generator) -> Floats:
    """Return the debiased mean of one bit of randomized response from each user.

    A user whose bit is 1 with a chance of `share` sends 1 with a chance of ½ + tanh(ε/2) × (share − ½).
    """
    signal, counts = math.tanh(epsilon / 2), np.maximum(users, 1).astype(np.int64)
    return 0.5 + (random.binomial(counts, 0.5 + signal * (shares - 0.5)) / counts - 0.5) / signal


def binary_tree(truth: Floats, users: float, epsilon: float, random: np.random.Generator) -> Floats:
    """Return the estimates of the binary tree of Erlingsson et al. 2019.

    Each user tells of one of its bit's changes, at one level of a tree over time. An epoch's estimate is the sum of the
    changes in the nodes that cover the epochs up to it, one for each 1 in its binary number.

    A user's bit is whether the true rate is above a threshold of its own, so that it changes as seldom as possible, and
    the bound on changes is exact. Answers use the whole ε, which is twice the published rate.
    """
    path, levels = np.r_[0, truth], len(truth).bit_length()
    bits = path > np.linspace(0, 1, _TREE_THRESHOLDS)[:, None]
    changes = max(1, int(np.diff(bits, axis=1).sum(axis=1).max()))
    now, estimate = np.arange(1, len(truth) + 1), np.zeros(len(truth))
    for level in range(levels):
        steps = np.diff(path[:: 2**level]) / changes
        noisy = changes * (2 * responses((1 + steps) / 2, np.full(len(steps), users / levels), epsilon, random) - 1)
        estimate += np.where(now >> level & 1, noisy[np.maximum((now >> level) - 1, 0)], 0)
    return estimate


def memoized(truth: Floats, users: float, epsilon: float, random: np.random.Generator) -> Floats:
    """Return the estimates from users who repeat remembered answers.

    Each user rounds the rate to a bit, against a fixed threshold of its own, and has one noisy answer for each bit.
    When its answer changes, everyone sees that the value did, so there is no lifetime ε.
    """
    edges = np.linspace(0, 1, min(_MEMOIZED_THRESHOLDS, max(1, int(users))) + 1)
    each = np.full(len(edges) - 1, users / (len(edges) - 1))
    if_one, if_zero = (
        np.r_[0, responses(0 * each + bit, each, epsilon, random).cumsum()] / len(each) for bit in (1, 0)
    )
    return np.asarray(np.interp(truth, edges, if_one + if_zero[-1] - if_zero))


def ldp_ids(truth: Floats, users: Floats, variance: float, random: np.random.Generator, *, absorbs: bool) -> Floats:
    """LDP-IDS (Ren et al. 2022) with the whole study as its window: population absorption, or else distribution.

    Half of the users measure, an even share in each epoch, how far the last release is off. If that is more than a
    new one would be, the other half pays for it: with half of those who are left, or with the shares of the epochs
    that were skipped, after which as many more are. `users` is how many are active in each epoch.
    """
    share, unspent, paid_through, release, series = 0.5 / len(truth), 0.5, 0.0, 0.0, np.zeros(len(truth))
    for epoch, (level, active) in enumerate(zip(truth.tolist(), np.maximum(users, 1).tolist(), strict=True), start=1):
        noise = variance / (share * active)
        distance = (random.normal(level, math.sqrt(noise)) - release) ** 2 - noise
        offered = share * (epoch - paid_through) if absorbs else unspent / 2
        if offered * active >= 1 and distance > variance / (offered * active):
            release = random.normal(level, math.sqrt(variance / (offered * active)))
            unspent, paid_through = unspent - offered, epoch + round(offered / share) - 1
        series[epoch - 1] = release
    return series
