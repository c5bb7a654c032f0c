import numpy as np
import pytest

from ldpstream.analysis.report.changes import derived_changes, published_changes
from support.report_folders import interval, leaders, row, rows, spread


def moves(changes):
    return [(change.epoch, change.what, change.before, change.after) for change in changes]


def test_noise_within_its_margins_is_no_change():
    # Every estimate is drawn afresh, which is the worst case: published ones are smoothed, and stray less.
    noise = np.random.default_rng(0).normal(0, 0.01 / 1.96, 3000)
    assert derived_changes(rows((0.3 + noise).tolist())) == []


def test_a_jump_and_its_end_are_each_listed_once():
    changes = derived_changes(rows([0.05] * 5 + [0.25] * 5 + [None, 0.05, 0.05]))
    assert moves(changes) == [(6, "", 0.05, 0.25), (12, "", 0.25, 0.05)]
    assert [change.factor for change in changes] == [5, None]


def test_an_estimate_that_follows_a_jump_in_steps_gives_one_change():
    assert moves(derived_changes(rows([0.1, 0.1, 0.2, 0.3, 0.4, 0.4, 0.4]))) == [(3, "", 0.1, 0.4)]


def test_a_drift_is_listed_once_it_has_added_up():
    (change,) = derived_changes(rows([0.3 + 0.004 * epoch for epoch in range(10)]))
    assert change.before == 0.3
    assert change.size > 0.02


def test_intervals_that_overlap_support_no_change():
    unsure = row(2, 0.95) | {"low": 0.0, "high": 1.0}
    assert derived_changes([row(1, 0.02), unsure]) == []
    assert moves(derived_changes([row(1, 0.02), unsure, row(3, 0.95)])) == [(3, "", 0.02, 0.95)]


def test_no_factor_is_given_from_a_value_that_may_be_zero():
    (change,) = derived_changes(rows([0.005, 0.3]))
    assert change.factor is None


def test_a_leader_that_takes_the_place_of_another():
    found = [row(1, top=leaders({"a": 0.9})), row(2, top=leaders({"b": 0.85}))]
    assert moves(derived_changes(found)) == [(2, "b", None, 0.85), (2, "a", 0.9, None)]


def test_items_that_come_and_go_at_the_end_of_the_list_are_no_change():
    lists = [{"a": 0.6, "b": 0.1}, {"a": 0.6, "c": 0.11}, {"a": 0.6}, {}, {"a": 0.6, "b": 0.1}]
    assert derived_changes([row(epoch, top=leaders(each)) for epoch, each in enumerate(lists, start=1)]) == []


def test_a_distribution_changes_by_its_bins():
    later = spread(150)
    later["bins"][0] |= interval(0.1, 0.03)
    later["bins"][3] |= interval(0.3, 0.03)
    changes = derived_changes([row(1, **spread(150)), row(2, **later)])
    assert moves(changes) == [(2, "above 400", 0.1, 0.3), (2, "up to 100", 0.3, 0.1)]


def test_a_new_segment_is_compared_with_everyone_before_it():
    new = row(3, 0.2, segment="v=2", change={"what": "", "before": 0.02, "after": 0.2})
    (change,) = published_changes({"": rows([0.02, 0.02, 0.03], 0.005), "v=2": [new, row(4, 0.2, segment="v=2")]})
    assert (change.epoch, change.segment, change.is_new, change.factor) == (3, "v=2", True, pytest.approx(10))
