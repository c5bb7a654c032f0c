"""The schedule's test of the answers, against what a two-sample z-test can and cannot tell apart."""

import math

import numpy as np
import pytest

from ldpstream.protocol.evidence import Sample
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.schedule import tuning
from ldpstream.protocol.schedule.change_test import ChangeTest

BITS, ANSWERS, HORIZON = MeanRandomizer.at(2.0), 10_000, 256
ERROR = 0.5 / math.sqrt(ANSWERS)
"""The standard error of one epoch's share of ones, near a half."""


def answers(share, total=ANSWERS):
    ones = round(share * total)
    return Sample.simple(Counts.of_dense([total - ones, ones])).weighted


def changes(shares, total=ANSWERS, horizon=HORIZON):
    test = ChangeTest()
    return [epoch for epoch, share in enumerate(shares, 1) if test.step(BITS, answers(share, total), horizon)]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("score", "found"), [(3.0, []), (4.5, [11])])
def test_one_epoch_shows_a_change_that_is_beyond_the_largest_of_a_horizons_noise(sign, score, found):
    """The largest of 256 normal scores is about 3, and is above 4.5 one time in 500."""
    difference = sign * score * ERROR * math.sqrt(1 + 1 / 10)
    assert changes([0.5] * 10 + [0.5 + difference]) == found


def test_a_longer_horizon_needs_a_clearer_change():
    shares = [0.5] * 10 + [0.5 + 4 * ERROR]
    assert [changes(shares, horizon=horizon) for horizon in (30, 10**5)] == [[11], []]


def test_each_change_is_shown_once_and_the_next_is_measured_from_it():
    assert changes([0.5] * 10 + [0.6] * 30 + [0.5] + [0.6] * 10) == [11, 41, 42]


def test_a_change_too_small_for_one_epoch_is_shown_by_a_block_of_them():
    (epoch,) = changes([0.5] * 64 + [0.5 + 1.2 * ERROR] * 64)
    assert 68 < epoch <= 96


def test_noise_alone_seldom_shows_a_change():
    random, horizons = np.random.default_rng(0), 12
    found = sum(len(changes(random.binomial(400, 0.3, 64) / 400, 400, horizon=64)) for _ in range(horizons))
    spans = sum(span < 64 for span in tuning.CHANGE_SPANS)
    assert found <= horizons * spans * tuning.FALSE_CHANGES


def test_a_handful_of_answers_shows_nothing_and_answers_that_are_all_alike_are_not_exact():
    assert changes([0.0] * 14 + [1.0], total=tuning.FEWEST_ANSWERS - 1) == []
    assert changes([0.0] * 8, total=100) == []


@pytest.mark.parametrize(("score", "is_unconfirmed"), [(0, True), (2, True), (4, False)])
def test_an_update_is_judged_once_by_the_answers_on_its_two_sides(score, is_unconfirmed):
    first = ChangeTest().after_update(BITS, answers(0.5))
    assert not first.leaves_update_unconfirmed()
    second = first.after_update(BITS, answers(0.5 + score * ERROR * math.sqrt(2)))
    assert [second.leaves_update_unconfirmed(), second.leaves_update_unconfirmed()] == [is_unconfirmed, False]


def test_of_items_the_shares_of_the_leaders_are_tested():
    randomizer = HadamardRandomizer(MeanRandomizer.at(2.0, 4), digits=3, longest=0)
    family, rows = randomizer.family, np.arange(randomizer.family.rows)

    def answers_for(shares):
        """Return true answers, spread evenly over the rows of the hash."""
        times = np.zeros(randomizer.size, np.int64)
        for cell, share in shares.items():
            times[rows * family.outcomes + family.hash(rows, np.full(len(rows), cell))] += round(100 * share)
        return Sample.simple(Counts.of_dense(times)).weighted

    before, after = answers_for({50: 0.6, 33: 0.4}), answers_for({50: 0.6, 21: 0.4})
    test = ChangeTest().after_update(randomizer, before)
    assert test.cells[:2] == [50, 33]
    assert [test.step(randomizer, each, HORIZON) for each in (before, before, after)] == [False, False, True]
