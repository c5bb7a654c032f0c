import pytest

from ldpstream.analysis.report.changes import published_changes
from support.report_folders import leaders, move, row, rows


def with_moves(estimates, moves):
    return {"": [each | {"change": moves.get(each["epoch"])} for each in rows(estimates)]}


def listed(changes):
    return [(change.epoch, change.what, change.before, change.after) for change in changes]


def test_only_what_was_published_is_listed_however_far_estimates_move():
    assert published_changes(with_moves([0.05] * 5 + [0.9] * 5, {})) == []


def test_a_jump_and_its_end_are_each_listed_once():
    estimates = [0.05] * 5 + [0.25] * 5 + [None, 0.05, 0.05]
    changes = published_changes(with_moves(estimates, {6: move(0.05, 0.25), 12: move(0.25, 0.05)}))
    assert listed(changes) == [(6, "", 0.05, 0.25), (12, "", 0.25, 0.05)]
    assert [change.factor for change in changes] == [5, None]


def test_each_step_keeps_its_own_date_and_values():
    steps = {3: move(0.1, 0.2), 4: move(0.2, 0.3), 5: move(0.3, 0.4)}
    changes = published_changes(with_moves([0.1, 0.1, 0.2, 0.3, 0.4], steps))
    assert listed(changes) == [(3, "", 0.1, 0.2), (4, "", 0.2, 0.3), (5, "", 0.3, 0.4)]


def test_no_factor_is_given_from_a_value_that_may_be_zero():
    (change,) = published_changes(with_moves([0.005, 0.3], {2: move(0.005, 0.3)}))
    assert change.factor is None


def test_an_item_that_becomes_a_leader():
    found = [row(1, top=leaders({"a": 0.9})), row(2, top=leaders({"b": 0.85}), change=move(0, 0.85, "b"))]
    assert listed(published_changes({"": found})) == [(2, "b", None, 0.85)]


def test_a_new_segment_is_compared_with_everyone_before_it():
    new = row(3, 0.2, segment="v=2", change=move(0.02, 0.2))
    (change,) = published_changes({"": rows([0.02, 0.02, 0.03], 0.005), "v=2": [new, row(4, 0.2, segment="v=2")]})
    assert (change.epoch, change.segment, change.is_new, change.factor) == (3, "v=2", True, pytest.approx(10))
