"""The filter of `tuned`, on made-up measurements."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest

from ldpstream.protocol.estimators.mixture_filter import MixtureFilter, moments
from ldpstream.protocol.evidence import Evidence, Sample
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.models import FilterModel

NOISE = 0.03
STILL = FilterModel(
    100, jump_chance=1e-12, expected_jump=0.2, drift_chance=1e-12, noticed=0.1, missed=0, lag=0, tolerance=0, quorum=1
)
USUAL = replace(STILL, jump_chance=0.03, drift_chance=0.1)


def follow(model, values, updates=(), *, watched=True, exhausted=False, mixture=None):
    """Return the estimates and their root mean squared errors, by epoch. A value of NaN is no measurement."""
    values = np.reshape(values, (len(values), -1))
    mixture, found = mixture or MixtureFilter(model, np.full(values.shape[1], 0.5)), []
    for epoch, value in enumerate(values, start=1):
        mixture.advance(Evidence(epoch, 1000, Counts(), Sample(), epoch in updates, watched, exhausted))
        if not np.isnan(value).any():
            mixture.observe(value, np.full(len(value), NOISE**2))
        found.append(mixture.summary())
    estimates, variances = np.squeeze(np.swapaxes(found, 0, 1))
    return estimates, np.sqrt(variances)


def noisy(signal):
    return signal + np.random.default_rng(0).normal(0, NOISE, np.shape(signal))


def test_the_moments_of_a_mixture_follow_the_law_of_total_variance():
    assert moments(np.array([1.0, 3.0]), np.array([0.0, 4.0]), np.array([2.0, 6.0])) == pytest.approx((3, 5 + 3))


def test_a_still_level_is_the_mean_of_the_measurements_since_the_last_update():
    values, counts = noisy(np.repeat([[0.3], [0.33]], 20, axis=1)), np.arange(1, 21)
    estimates, errors = follow(STILL, values.ravel(), updates=(21,))
    assert errors == pytest.approx(np.tile(NOISE / np.sqrt(counts), 2), rel=0.002)
    assert estimates == pytest.approx((values.cumsum(axis=1) / counts).ravel(), abs=NOISE / 50)


def test_after_the_last_update_an_announced_change_is_a_jump_of_about_the_expected_size():
    estimates, errors = follow(STILL, [0.3] * 10 + [np.nan], updates=(11,), exhausted=True)
    assert estimates[-1] == pytest.approx(0.3, abs=0.005)
    assert 0.8 * STILL.expected_jump < errors[-1] < 1.5 * STILL.expected_jump


def test_the_error_allows_for_a_change_that_voters_ignore_or_have_yet_to_announce():
    def added(model, **keys):
        (_, plain), (_, errors) = (follow(each, [0.3] * 10, **keys) for each in (USUAL, model))
        return errors[-1] ** 2 - plain[-1] ** 2

    assert 1.96 * math.sqrt(added(replace(USUAL, tolerance=0.1))) == pytest.approx(0.1)
    assert added(replace(USUAL, lag=0.05)) == pytest.approx(USUAL.jump_chance * 0.05)
    assert added(replace(USUAL, tolerance=0.1), updates=(10,)) == added(replace(USUAL, lag=1), watched=False) == 0


def test_with_no_voters_and_no_answers_the_variance_grows_by_that_of_the_jumps():
    model = replace(STILL, jump_chance=0.2, expected_jump=0.25, noticed=None)
    _, errors = follow(model, [0.3] * 10 + [np.nan] * 10)
    assert np.diff(errors[9:] ** 2) == pytest.approx(0.2 * 0.25**2, rel=0.01)


def test_the_silence_of_voters_keeps_the_error_small_and_their_loss_does_not():
    values = [0.3] * 10 + [np.nan] * 10
    watched, never = (follow(model, values)[1][-1] for model in (USUAL, replace(USUAL, noticed=None)))
    assert 3 * watched < never < follow(USUAL, values, watched=False)[1][-1]


def test_a_jump_that_voters_miss_is_followed_but_one_stray_measurement_is_not():
    assert follow(USUAL, np.repeat([0.3, 0.5], [20, 6]))[0][21:] == pytest.approx(0.5, abs=NOISE / 3)
    mean_of_all = 0.3 + 3 * NOISE / 21
    assert follow(USUAL, [0.3] * 20 + [0.3 + 3 * NOISE])[0][-1] == pytest.approx(mean_of_all, abs=NOISE / 20)


def test_a_random_walk_is_followed_nearly_as_well_as_by_the_kalman_filter_that_knows_its_drift():
    drift = 0.01
    walks = 0.5 + np.random.default_rng(1).normal(0, drift, (100, 30)).cumsum(axis=0)
    estimates, errors = follow(replace(STILL, drift_chance=0.9), noisy(walks))
    steady = math.sqrt((math.sqrt(drift**4 + 4 * drift**2 * NOISE**2) - drift**2) / 2)  # solves Riccati's equation
    assert np.sqrt(np.mean((estimates - walks)[40:] ** 2)) == pytest.approx(steady, rel=0.12)
    assert errors[40:].mean() == pytest.approx(steady, rel=0.12)


def test_levels_that_are_joined_or_restored_go_on_as_they_would_alone():
    values, model = noisy(np.repeat([[0.3, 0.7], [0.5, 0.7]], 10, axis=0)), replace(USUAL, tolerance=0.05)
    joined, second, restored = (MixtureFilter(model, np.array([0.5])) for _ in range(3))
    follow(model, values[:12, 0], mixture=joined)
    follow(model, values[:12, 1], mixture=second)
    joined.extend(second)
    restored.restore(copy.deepcopy(joined.snapshot()))
    assert np.array_equal(restored.summary(), joined.summary())
    together = np.array(follow(model, values[12:], mixture=restored))
    for level in range(2):
        assert together[..., level] == pytest.approx(np.array(follow(model, values[:, level]))[:, 12:])
