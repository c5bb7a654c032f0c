"""The finder of changes, on samples that are drawn directly."""

import numpy as np
import pytest
from scipy.stats import binom

from ldpstream.protocol.estimators.changes import ChangeFinder
from ldpstream.protocol.estimators.ratios import debiased_levels
from ldpstream.protocol.estimators.series import TabledSeries
from ldpstream.protocol.evidence import Sample
from ldpstream.protocol.messages import STRATA, Counts
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.parts.reserve import CHANCES
from support.tolerances import FAILURE

RANDOMIZER = MeanRandomizer.at(4.0, 3)
SERIES = TabledSeries.of(("",), RANDOMIZER.debiased[None], None)
LIGHT, HEAVY = 24, 72
"""Two strata. A user in the second is called a 64th as often."""


def levels(random, users, shares):
    """Return how often each level is sent by users of whom these shares have each."""
    return random.multinomial(users, RANDOMIZER.probabilities(np.linspace(0, 1, 3)) @ shares)


def simple(random, answers, rate):
    return Sample.simple(Counts.of_dense(levels(random, answers, [1 - rate, 0, rate])))


def with_a_loyal_few(random):
    """The loyal have the value 1, and one of them answers in every other epoch."""
    strata, counts = np.zeros(STRATA, np.int64), []
    for stratum, users, shares in [(LIGHT, 2000, [1, 0, 0]), (HEAVY, 250, [0, 0, 1])]:
        strata[stratum] = users
        times = levels(random, random.binomial(users, CHANCES[stratum]), shares)
        counts.append(Counts(np.arange(3) * STRATA + stratum, times))
    return Sample.from_reserve(Counts.sum(counts), strata)


def changes(samples, horizon=100, false_chance=0.05, series=SERIES):
    finder = ChangeFinder(horizon)
    found = ((epoch, finder.step(epoch, sample, series, false_chance)) for epoch, sample in enumerate(samples, 1))
    return {epoch: change for epoch, change in found if change}


@pytest.mark.parametrize(
    "draw",
    [lambda random: simple(random, 3, 0.002), lambda random: simple(random, 5000, 0.3), with_a_loyal_few],
    ids=["three answers", "many answers", "heavy answers"],
)
def test_where_nothing_changes_at_most_the_stated_share_of_studies_list_anything(draw):
    """A large chance is stated, so that few studies can show whether it is kept to."""
    random, studies, stated = np.random.default_rng(0), 80, 0.3
    listing = sum(bool(changes([draw(random) for _ in range(25)], 25, stated)) for _ in range(studies))
    assert listing <= binom.isf(FAILURE, studies, stated)


@pytest.mark.parametrize("sent", [[0, 0, 1], [1, 0, 1], [1, 0, 2]])
def test_no_change_rests_on_one_or_two_answers_that_may_be_lies(sent):
    random = np.random.default_rng(0)
    assert not changes([*(simple(random, 50, 0) for _ in range(60)), Sample.simple(Counts.of_dense(sent))])


def test_a_step_and_its_end_are_each_listed_once_with_the_means_on_both_sides():
    random = np.random.default_rng(0)
    found = changes([simple(random, 600, rate) for rate in np.repeat([0.02, 0.15, 0.02], [30, 10, 30])])
    assert list(found) == [31, 41]
    assert [(each.before, each.after) for each in found.values()] == [
        pytest.approx(means, abs=0.04) for means in [(0.02, 0.15), (0.15, 0.02)]
    ]


def test_a_change_too_small_for_any_one_epoch_is_listed_in_the_end():
    random = np.random.default_rng(0)
    (epoch,) = changes([simple(random, 30, rate) for rate in np.repeat([0.1, 0.2], 45)])
    assert 50 < epoch < 85


def test_more_users_without_a_value_is_no_change_in_the_value():
    random, (numbers, has_value) = np.random.default_rng(0), debiased_levels(RANDOMIZER)
    series = TabledSeries.of(("",), numbers[None], has_value)

    def samples(rate, with_a_value):
        shares = [(1 - rate) * with_a_value, rate * with_a_value, 1 - with_a_value]
        return [Sample.simple(Counts.of_dense(levels(random, 5000, shares))) for _ in range(15)]

    assert list(changes([*samples(0.3, 0.9), *samples(0.3, 0.4), *samples(0.45, 0.4)], series=series)) == [31]


def test_a_finder_goes_on_from_its_snapshot_and_keeps_few_blocks():
    random, finder = np.random.default_rng(0), ChangeFinder(200)
    for epoch in range(1, 500):
        finder.step(epoch, simple(random, 40, 0.1), SERIES, 0.05)
    assert len(finder.blocks) <= 3 * np.log2(200)
    assert 200 <= sum(block.epochs for block in finder.blocks) < 300
    sample, restored = simple(random, 40, 0.9), ChangeFinder.restored(200, finder.snapshot())
    assert restored.step(500, sample, SERIES, 0.05) == finder.step(500, sample, SERIES, 0.05) is not None
