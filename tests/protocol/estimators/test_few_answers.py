"""Estimates from a handful of answers, from heavy ones, and across epochs with none."""

import numpy as np
import pytest
from scipy.stats import binom, norm

from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.estimators.likelihood import Likelihood
from ldpstream.protocol.evidence import Evidence, Sample
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.results import BinShares, ShareEstimate
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import Activity
from ldpstream.schemas import parse_study
from support import worlds
from support.benchmarks import load
from support.tolerances import assert_covers


@pytest.mark.parametrize(("answers", "ones"), [(3, 0), (3, 1), (30, 4), (500, 60)])
def test_with_two_levels_the_likelihood_is_the_randomizers_own(answers, ones):
    randomizer, rates = MeanRandomizer.at(4.0), np.array([0.0, 0.02, 0.1, 0.3])
    lowest, highest = randomizer.debiased
    columns = (lowest + (highest - lowest) * ones / answers, lowest, highest, answers, 1e30)
    found = Likelihood(*(np.array([[each]]) for each in columns)).given(rates[None], np.full((1, 4), 1e-12))[1][0]
    exact = binom.logpmf(ones, answers, randomizer.probabilities(rates)[1])
    assert found - found[0] == pytest.approx(exact - exact[0], abs=1e-3)


def test_with_many_answers_it_is_gaussian():
    means, variances = np.array([[0.29, 0.3, 0.31]]), np.array([[1e-5, 1e-4, 1e-3]])
    noise, found = Likelihood(*(np.array([[each]]) for each in (0.305, -0.6, 1.6, 1e4, 1e30))).given(means, variances)
    exact = norm.logpdf(0.305, means, np.sqrt(variances + noise))
    assert noise == pytest.approx(0.905 * 1.295 / 1e4, rel=0.01)
    assert found - found[0, 0] == pytest.approx(exact - exact[0, 0], abs=0.02)


def estimates(epsilon, statistic, epochs):
    """Return the estimates from each epoch's values, which are sent with no lie."""
    study = parse_study(worlds.adaptive_keys(horizon=365, epsilon=epsilon, statistic=statistic))
    plan = study.plan()
    estimator, found = study.all_metrics[0].statistic.estimator(plan, is_segment=False), []
    for epoch, values in enumerate(epochs, 1):
        sent = Counts.added(np.rint(np.array(values) * (plan.randomizer.levels - 1)).astype(int), np.ones(len(values)))
        found.append(estimator.step(Evidence(epoch, 500, sent, Sample.simple(sent), changed=epoch == 1, watched=False)))
    return found


@pytest.mark.parametrize(("epsilon", "usual"), [(4.0, 0.0), (8.0, 0.0), (8.0, 1 / 3)])
def test_one_answer_that_may_be_a_lie_does_not_carry_the_estimate_off(epsilon, usual):
    last = estimates(epsilon, {"kind": "mean", "range": [0, 1]}, [[usual] * 3] * 80 + [[usual, usual, 1]])[-1]
    assert last.clipped[1] <= usual + 0.01
    assert last.estimate < usual + 0.05


def test_a_few_zeros_do_not_show_that_a_rate_is_small():
    """With a rate of 30%, three users in a row have 0 one time in three."""
    assert estimates(8.0, {"kind": "rate"}, [[0, 0, 0]])[0].clipped[2] > 0.3


@pytest.mark.parametrize("raw", [[0.6, 0.5, 0.48], [-0.2, 0.1, 0.3], [1.4, -0.3, 0.2], [0.2, 0.3, 0.5], [-1, -1, -1]])
def test_a_distribution_adds_up_to_one_and_keeps_its_raw_figures(raw):
    shares = [
        ShareEstimate(each, each - error, each + error) for each, error in zip(raw, [0.01, 0.2, 0.2], strict=True)
    ]
    found = BinShares.of(shares, shares[:2])
    published = [each.estimate for each in found.bins]
    assert sum(published) == pytest.approx(1)
    assert [each.estimate for each in found.cumulative] == pytest.approx(np.cumsum(published)[:2])
    assert all(0 <= each.low <= each.estimate <= each.high <= 1 for each in found.bins)
    assert published[0] == pytest.approx(np.clip(raw[0], 0, 1), abs=0.01)  # it is known the best, so it moves the least
    assert list(found.raw) == raw


class Users:
    """`present(epoch)` gives the active users, and `rates(users)` the chance that each has the value 1."""

    def __init__(self, users, present, rates, seed):
        self.users, self.present, self._rates, self._random = users, present, rates, np.random.default_rng(seed)

    def draw(self, epoch, users, are_present):
        return Activity(users, np.ones(len(users)), (self._random.random(len(users)) < self._rates(users)) * 1.0)


def test_intervals_allow_for_loyal_users_who_have_outstayed_the_horizon():
    def coverage(seed):
        study = parse_study(worlds.adaptive_keys(horizon=10, epsilon=4.0, name=f"loyal {seed}"))
        team = Users(
            200_200,
            lambda epoch: np.r_[:200, 200 + 2000 * (epoch - 1) + np.arange(2000)],
            lambda users: users < 200,
            seed,
        )
        return np.mean(
            [each.result.low <= 1 / 11 <= each.result.high for each in run_protocol(study, team, seed, 90)][30:]
        )

    assert_covers([coverage(seed) for seed in range(8)])


@pytest.mark.parametrize(
    "turnout",
    [dict.fromkeys([1, 5, 6, 7, 9, 14], 0), dict.fromkeys([6, 7, 13, 14], 0), dict.fromkeys(range(4, 9), 400)],
    ids=["outages", "weekends", "a holiday"],
)
def test_epochs_with_few_users_or_none_are_not_read_as_churn(turnout):
    study = parse_study(worlds.adaptive_keys(20, epsilon=4.0, segments={"os": ["ios"]}))
    team = Users(8000, lambda epoch: np.arange(turnout.get(epoch, 8000)), lambda users: 0.1, 0)
    readings = run_protocol(study, team, 0, segments=lambda users: np.full((len(users), 1), segment_key("ios")))
    full = [each for each in readings if each.epoch not in turnout]
    answers = [each.tally.answers.total for each in full]
    assert max(answers) < 8000 / 5
    assert min(answers[-6:]) > 200
    (segment,) = full[-5].segments  # it has not started afresh after each gap
    assert segment.result.high - segment.result.low < 1.3 * (full[-5].result.high - full[-5].result.low)


@pytest.mark.parametrize(
    "cell",
    [
        (500, 8, "0.1%", False, "still"),
        (2000, 4, "bins", True, "still"),
        (2000, 4, "2%", True, "gaps"),
        (2000, 8, "mean", False, "churning"),
        (20_000, 2, "30%", False, "stepping"),
        (20_000, 4, "items", False, "stepping"),
    ],
    ids=str,
)
def test_a_slice_of_the_small_team_grid(cell, monkeypatch):
    grid = load("small_team", monkeypatch)
    outcomes = [grid.trial(grid.Cell(*cell), seed, days=70) for seed in range(2)]
    assert np.mean([each.coverage for each in outcomes]) >= grid.LEAST_COVERAGE
    assert [each.changes > 0 for each in outcomes] == [cell[-1] == "stepping"] * 2
