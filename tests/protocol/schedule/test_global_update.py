"""The test of the votes, against exact binomial tails."""

import numpy as np
import pytest
from scipy.stats import binom

from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.thresholds import BinomialTrigger, HoeffdingTrigger
from ldpstream.protocol.schedule.global_update import fires, fires_in_a_segment, threshold
from ldpstream.protocol.segments import Breakdown, SegmentCounts

QUIET, FALSE_ALARM = 0.2, 1e-3


def firing(trigger, votes):
    """Return, for each number of ones, whether it calls for an update."""
    return np.array([fires(trigger, Counts.of_dense([votes - ones, ones])) for ones in range(votes + 1)])


@pytest.mark.parametrize("votes", [0, 3, 40, 500])
def test_the_binomial_test_fires_as_often_as_its_false_alarms_allow(votes):
    at_least = binom.sf(np.arange(votes + 1) - 1, votes, QUIET)
    assert np.array_equal(firing(BinomialTrigger(QUIET, FALSE_ALARM), votes), at_least < FALSE_ALARM)


@pytest.mark.parametrize("votes", [40, 500])
def test_the_papers_test_fires_where_hoeffdings_bound_allows(votes):
    excess = np.maximum(0, np.arange(votes + 1) / votes - QUIET)
    bound = np.exp(-2 * votes * excess**2)
    assert np.array_equal(firing(HoeffdingTrigger(QUIET, -np.log(FALSE_ALARM)), votes), bound < FALSE_ALARM)


@pytest.mark.parametrize("trigger", [BinomialTrigger(QUIET, FALSE_ALARM), HoeffdingTrigger(QUIET, 7.0)])
def test_the_threshold_is_the_share_above_which_votes_fire(trigger):
    assert np.array_equal(firing(trigger, 200), np.arange(201) / 200 > threshold(trigger, 200))


def test_segments_share_one_chance_of_a_false_alarm():
    def fires_with(ones):
        times = np.array([80, 20] * 9 + [100 - ones, ones])
        votes = SegmentCounts(np.repeat(np.arange(10), 2), np.tile([0, 1], 10), times)
        return fires_in_a_segment(BinomialTrigger(QUIET, FALSE_ALARM), [Breakdown(votes=votes)])

    most_quiet = int(binom.isf(FALSE_ALARM / 10, 100, QUIET))
    assert [fires_with(most_quiet), fires_with(most_quiet + 1)] == [False, True]
