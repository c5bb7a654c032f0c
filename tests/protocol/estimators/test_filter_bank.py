"""The filter bank, on made-up measurements.

With a few models of the test's own, it must give the exact posterior, which textbook Kalman filters find by trying
every history of jumps. With its real models, it is held to what any good filter must do.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import ndtr

from ldpstream.protocol.estimators import signal_models
from ldpstream.protocol.estimators.filter_bank import FilterBank
from ldpstream.protocol.estimators.likelihood import Likelihood
from ldpstream.protocol.parts.models import AdaptiveModel

NEVER, LONG = 1e-30, 10**9
"""A chance of a jump that leaves none, and a horizon in which nothing is forgotten."""
NOISE = 0.03
BANKS = pytest.mark.parametrize("is_coarse", [False, True], ids=["fine", "coarse"])


@dataclass
class Model:
    """One signal model. The state is the level, the transient part, and a cosine and a sine for each frequency."""

    prior: float = 1.0
    drift: float = 0.0
    jump_chance: float = NEVER
    jump: float = 0.0
    transient: float = 0.0
    persistence: float = 0.0
    is_trend: bool = False
    season: float = 0.0

    def loadings(self, epoch, frequencies):
        angles = 2 * math.pi * epoch * np.array(frequencies)
        return np.r_[1, 0 if self.is_trend else 1, np.cos(angles), np.sin(angles)]

    def predicted(self, mean, covariance, scale):
        kept, seasons = self.persistence, np.eye(len(mean) - 2)
        move = block_diag([[1, kept if self.is_trend else 0], [0, kept]], seasons)
        renewed = np.array([1 if self.is_trend else 0, 1]) * self.transient * math.sqrt(1 - kept**2)
        own = np.diag([self.drift**2, 0]) + np.outer(renewed, renewed)
        added = block_diag(own, seasons * signal_models.SEASON_DRIFT * self.season**2)
        return move @ mean, move @ covariance @ move.T + scale * added

    def jumps(self, is_update):
        """Return the chance and the size of each thing that the level may do at once."""
        if is_update:
            large = signal_models.JUMP_CHANCE_ALONE
            return [(large, signal_models.ANNOUNCED_JUMP), (1 - large, signal_models.ANNOUNCED_NUDGE)]
        return [(1, 0)] if self.jump_chance == NEVER else [(1 - self.jump_chance, 0), (self.jump_chance, self.jump)]


def exact(models, values, frequencies=(), updates=()):
    """Return the posterior's median and its middle 95% in each epoch. A value of NaN is no measurement."""
    size, found = 2 + 2 * len(frequencies), []
    first = np.eye(size)[0]
    histories = [(m.prior, m, first / 2, np.diag([1, m.transient**2, *[m.season**2] * (size - 2)])) for m in models]
    for epoch, value in enumerate(values, start=1):
        weights, levels = zip(*((w, m.loadings(0, ()) @ mean[:2]) for w, m, mean, _ in histories), strict=True)
        level, later = np.average(levels, weights=weights), []
        for weight, model, *belief in histories:
            mean, smooth = model.predicted(*belief, max(4 * level * (1 - level), signal_models.LEAST_SCALE))
            for chance, jump in model.jumps(epoch in updates):
                covariance = smooth + jump**2 * np.outer(first, first)
                likelihood, *updated = observed(mean, covariance, model.loadings(epoch, frequencies), value)
                later.append((weight * chance * likelihood, model, *updated))
        histories = later
        parts = [(w, (h := m.loadings(epoch, frequencies)) @ mean, h @ cov @ h) for w, m, mean, cov in histories]
        found.append(quantiles(*np.array(parts).T))
    return np.array(found)


def observed(mean, covariance, loadings, value):
    if np.isnan(value):
        return 1.0, mean, covariance
    spread, surprise = loadings @ covariance @ loadings + NOISE**2, value - loadings @ mean
    gain = covariance @ loadings / spread
    likelihood = math.exp(-(surprise**2) / spread / 2) / math.sqrt(spread)
    return likelihood, mean + gain * surprise, covariance - np.outer(gain, loadings @ covariance)


def quantiles(weights, means, variances):
    def excess(point, share):
        return np.average(ndtr((point - means) / np.sqrt(variances)), weights=weights) - share

    return [brentq(excess, -5, 5, args=(share,)) for share in (0.5, 0.025, 0.975)]


@pytest.fixture
def bank_of(monkeypatch):
    """Makes a bank that has only the given models."""

    def make(models, frequencies=(), hypotheses=4, horizon=LONG):
        family = signal_models.Family.of(models, list(frequencies), hypotheses, prior=1.0)
        monkeypatch.setattr(signal_models, "families_for", lambda *_: [family])
        return FilterBank(AdaptiveModel(horizon, None), 1)

    return make


def real_bank(is_coarse, signals=1, epochs_in_a_day=None):
    return FilterBank(AdaptiveModel(200, epochs_in_a_day), signals, is_coarse=is_coarse)


def gaussian(means, deviation, reach=1000.0):
    """The likelihood of very many answers, each of which may lie far outside [0, 1], as at a tiny ε."""
    column = np.ones((len(means), 1))
    return Likelihood(means[:, None], -reach * column, (1 + reach) * column, (reach / deviation) ** 2 * column, 1e30)


def follow(bank, values, updates=(), first_epoch=1):
    """Return the estimates and the two ends, by epoch, of one signal or (along the last axis) of several."""
    found = []
    for epoch, value in enumerate(np.reshape(values, (len(values), -1)), start=first_epoch):
        bank.advance(1, is_update=epoch in updates)
        if not np.isnan(value).any():
            bank.observe(epoch, gaussian(value, NOISE))
        found.append(bank.quantiles(epoch))
    return np.squeeze(found)


def noisy(signal, seed=0):
    return signal + np.random.default_rng(seed).normal(0, NOISE, np.shape(signal))


def assert_agree(found, expected, within=0.04):
    """The bank finds a quantile to within 3% of a standard deviation, of which an interval spans about four."""
    deviation = (expected[:, 2:] - expected[:, 1:2]) / 3.92
    assert (np.abs(found - expected) / deviation).max() < within


def test_a_constant_is_estimated_by_the_mean_of_its_measurements(bank_of):
    values, counts = noisy(np.full(30, 0.3)), np.arange(1, 31)
    mean, error = np.cumsum(values) / counts, 1.96 * NOISE / np.sqrt(counts)
    assert_agree(follow(bank_of([Model()]), values), np.column_stack([mean, mean - error, mean + error]))


@pytest.mark.parametrize("level", [0.5, 0.1, 0.0])
@pytest.mark.parametrize(
    ("model", "frequencies"),
    [
        (Model(drift=0.02), ()),
        (Model(drift=0.005, transient=0.03, persistence=0.8), ()),
        (Model(drift=0.002, transient=0.01, persistence=0.8, is_trend=True), ()),
        (Model(drift=0.005, transient=0.01, season=0.05), (1 / 7, 2 / 7)),
    ],
    ids=["drift", "wobble", "trend", "season"],
)
def test_one_model_with_no_jumps_is_a_kalman_filter(bank_of, model, frequencies, level):
    values = noisy(level + 0.08 * np.sin(2 * np.pi * np.arange(30) / 7))
    values[[10, 11, 12, 20]] = np.nan
    assert_agree(follow(bank_of([model], frequencies), values), exact([model], values, frequencies))


def test_models_are_weighted_by_their_priors_and_by_how_well_they_predicted(bank_of):
    models = [Model(3.0, drift=0.001), Model(1.0, drift=0.015), Model(0.5, drift=0.06)]
    values = noisy(0.4 + np.r_[np.zeros(12), 0.02 * np.arange(12)])
    assert_agree(follow(bank_of(models), values), exact(models, values))


@pytest.mark.parametrize("size", [0.0, 0.1, 0.3])
@pytest.mark.parametrize("updates", [(), (5,)], ids=["unannounced", "announced"])
def test_a_few_hypotheses_stand_for_every_history_of_jumps(bank_of, size, updates):
    """Merging histories is not exact, so the quantiles may be off by a little more."""
    models, values = [Model(drift=0.002, jump_chance=0.03, jump=0.2)], noisy(0.3 + size * (np.arange(1, 10) >= 5))
    assert_agree(follow(bank_of(models), values, updates), exact(models, values, updates=updates), within=0.15)


@pytest.mark.parametrize(
    "model",
    [
        Model(drift=0.02),
        Model(transient=0.05, persistence=0.8),
        Model(jump_chance=0.01, jump=0.2),
    ],
)
def test_one_step_over_many_epochs_is_as_many_steps(bank_of, model):
    values, bank = np.r_[0.5, 0.45, 0.55, [np.nan] * 5], bank_of([model])
    follow(bank, values[:3])
    bank.advance(5, is_update=False)
    assert_agree(bank.quantiles(8).T, exact([model], values)[-1:], within=0.15)


def test_one_step_over_many_epochs_carries_a_trend_as_far_as_many_steps(bank_of):
    model, values = Model(transient=0.03, persistence=0.99, is_trend=True), 0.2 + 0.03 * np.arange(18.0)
    bank = bank_of([model])
    values[10:14] = np.nan
    follow(bank, values[:10])
    bank.advance(4, is_update=False)
    found = np.vstack([bank.quantiles(14).T, follow(bank, values[14:], first_epoch=15)])
    assert_agree(found, exact([model], values)[13:], within=0.15)


def test_a_measurement_over_many_epochs_says_nothing_of_the_seasons(bank_of):
    bank = bank_of([Model(season=0.05)], [1 / 7])
    bank.advance(1, is_update=False)
    bank.observe(None, gaussian(np.array([0.3]), 1e-5))
    assert_agree(bank.quantiles(1).T, 0.3 + 1.96 * 0.05 * np.array([[0, -1, 1]]))


def test_the_estimate_leans_toward_a_plain_model_and_the_interval_does_not(bank_of):
    plain, wobbling, values = Model(), Model(transient=0.05), np.array([0.3, 0.3, 0.3, 0.42])
    found = follow(bank_of([plain, wobbling]), values)
    leaning = exact([Model(signal_models.PLAINNESS), wobbling], values)
    assert_agree(found, np.column_stack([leaning[:, 0], exact([plain, wobbling], values)[:, 1:]]))


def test_a_model_that_has_long_been_wrong_is_taken_up_when_it_comes_right(bank_of):
    values = noisy(np.r_[0.5 + 0.2 * (-1) ** np.arange(100), np.full(10, 0.5)])
    models = [Model(drift=0.001), Model(drift=0.001, transient=0.2)]
    forgetting, remembering = (follow(bank_of(models, horizon=horizon), values)[-1] for horizon in (50, LONG))
    assert np.ptp(forgetting) < np.ptp(remembering) / 2


@BANKS
def test_a_still_signal_is_pooled_nearly_as_well_as_by_a_plain_mean(is_coarse):
    values = noisy(np.full((60, 8), 0.3))
    errors = follow(real_bank(is_coarse, 8), values)[-20:, 0] - 0.3
    assert np.sqrt(np.mean(errors**2)) < 2 * NOISE / math.sqrt(50)


@BANKS
@pytest.mark.parametrize(("updates", "delay"), [((31,), 0), ((), 1)], ids=["announced", "unannounced"])
def test_a_jump_is_followed_at_once(is_coarse, updates, delay):
    found = follow(real_bank(is_coarse), np.repeat([0.3, 0.45], [30, 5]), updates)
    assert found[30 + delay :, 0] == pytest.approx(0.45, abs=NOISE / 2)


@BANKS
def test_a_ramp_is_followed_with_little_lag(is_coarse):
    """A filter for a random walk with steps of this size would be 2.5 epochs behind."""
    ramp = 0.2 + 0.01 * np.arange(60)
    assert follow(real_bank(is_coarse), ramp)[30:, 0] == pytest.approx(ramp[30:], abs=0.015)


@BANKS
@pytest.mark.parametrize(("epochs_in_a_day", "period"), [(1, 7), (12, 12)], ids=["weekly", "daily"])
def test_a_season_is_foreseen_through_epochs_with_no_answers(is_coarse, epochs_in_a_day, period):
    signal = 0.4 + 0.1 * np.sin(2 * np.pi * np.arange(10 * period) / period)
    values = np.r_[signal[:-period], [np.nan] * period]
    found = follow(real_bank(is_coarse, epochs_in_a_day=epochs_in_a_day), values)
    assert found[-period:, 0] == pytest.approx(signal[-period:], abs=NOISE)


@BANKS
def test_with_no_answers_the_interval_widens(is_coarse):
    _, low, high = follow(real_bank(is_coarse), np.r_[noisy(np.full(20, 0.3)), [np.nan] * 20]).T
    assert (np.diff((high - low)[19::5]) > 0).all()


@BANKS
def test_signals_are_followed_apart_and_a_mirror_image_gets_the_mirrored_estimate(is_coarse):
    values = noisy(np.repeat([0.1, 0.4], 10))
    alone = follow(real_bank(is_coarse, epochs_in_a_day=1), values, updates=(4,))
    together = follow(real_bank(is_coarse, 2, epochs_in_a_day=1), np.column_stack([values, 1 - values]), updates=(4,))
    assert_agree(together[..., 0], alone)
    assert_agree(1 - together[:, [0, 2, 1], 1], alone)


@BANKS
def test_a_bank_goes_on_from_its_arrays(is_coarse):
    values, (first, second) = noisy(np.repeat([0.1, 0.4], 8)), (real_bank(is_coarse, 1, 1) for _ in range(2))
    follow(first, values[:10])
    second.arrays = [array.copy() for array in first.arrays]
    assert np.array_equal(*(follow(bank, values[10:], first_epoch=11) for bank in (first, second)))


@BANKS
def test_an_impossible_measurement_leaves_the_bank_working(is_coarse):
    found = follow(real_bank(is_coarse), np.r_[[0.3] * 5, 50.0, [0.6] * 30])
    assert np.isfinite(found).all()
    assert found[-1, 0] == pytest.approx(0.6, abs=NOISE)
