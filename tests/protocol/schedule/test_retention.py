"""Retention, on the turnout of users whose chance of reaching each turn is known."""

import math

import numpy as np
import pytest

from ldpstream.protocol.messages import TURN_CLASSES
from ldpstream.protocol.schedule.retention import Retention
from support.tallies import turn_sums

NEWCOMERS, EPOCHS = 2000, 300
TURNS = np.arange(1, 1000)


def learned(survival, gap=1, epochs=EPOCHS):
    """Newcomers arrive in every epoch. A share `survival[k]` of them have turn k + 1, `k × gap` epochs after the first.

    There is a review 20 epochs before the end.
    """
    retention = Retention()
    for age in range(epochs):
        if age == epochs - 20:
            retention = retention.after_review()
        retention.add(turn_sums(NEWCOMERS * survival[: age // gap + 1], gap))
    return retention


def attrition(retention, turns_left, age=EPOCHS):
    return retention.attrition([turns_left] * TURN_CLASSES, age, review_gap=30)


def square_root_rule(survival, turn, turns_left):
    """Return a turn's chance, if chances go by the root of the share who reach each turn, less the even chance."""
    roots = np.sqrt(survival[turn - 1 : turn - 1 + turns_left])
    return roots[0] / roots.sum() - 1 / turns_left


@pytest.mark.parametrize("gap", [1, 4])
def test_the_gap_between_turns_is_found_although_users_leave(gap):
    assert learned(0.7 ** (TURNS - 1), gap, epochs=40).gap() == pytest.approx(gap)


def test_there_is_no_gap_until_somebody_comes_back():
    assert learned(TURNS == 1, epochs=5).gap() is None


def test_users_are_counted_in_the_class_of_their_latest_turn():
    retention = learned(np.ones(10), epochs=9)  # one epoch's newcomers are at each turn from 1 to 9
    assert retention.waiting[:5] == [NEWCOMERS * turns for turns in (1, 2, 4, 2, 0)]
    assert sum(retention.taken) == NEWCOMERS * sum(range(1, 10))


@pytest.mark.parametrize("gap", [1, 5])
@pytest.mark.parametrize("epochs", [12, 70])
def test_users_who_all_come_back_are_not_called_sooner(gap, epochs):
    """At these ages, every class that has been reached has had the time for its first users to come back."""
    found = attrition(learned(np.ones(100), gap, epochs), 50, age=epochs)
    assert found == pytest.approx([0] * TURN_CLASSES, abs=0.005)


@pytest.mark.parametrize(("stays", "gap"), [(0.65, 1), (0.8, 1), (0.8, 3)])
def test_a_constant_chance_of_leaving_gives_the_closed_form(stays, gap):
    """The roots of a geometric survival curve are a geometric series."""
    retention, root = learned(stays ** (TURNS - 1), gap), math.sqrt(stays)
    for turns_left in (3, 100):
        expected = (1 - root) / (1 - root**turns_left) - 1 / turns_left
        half_of_the_reserve = [1 - 0.5 ** (1 / turns_in_class) for turns_in_class in (1, 2, 4)]
        assert attrition(retention, turns_left)[:3] == pytest.approx(
            np.minimum(expected, half_of_the_reserve), rel=0.05
        )


def test_however_many_seem_to_leave_no_class_spends_more_than_half_of_the_reserve():
    chances = np.array(attrition(learned(0.02 ** (TURNS - 1)), 100)[:4])
    assert (1 - (1 - chances) ** [1, 2, 4, 8]).max() == pytest.approx(0.5)


def test_under_a_power_law_newcomers_are_called_soonest():
    survival = TURNS**-1.5
    found = attrition(learned(survival), 60)
    expected = [square_root_rule(survival, turn, 60) for turn in (1, 3, 6, 12)]  # the middle of each class
    assert found[:4] == pytest.approx(expected, rel=0.15)


def test_users_who_never_come_back_are_called_soon_and_a_last_turn_needs_no_more():
    retention = learned(TURNS == 1)
    assert 1 / 3 < attrition(retention, 100)[0] <= 1 - 1 / 100
    assert attrition(retention, 1) == attrition(retention, 0.2) == [0] * TURN_CLASSES


def test_a_review_forgets_the_gaps_from_before_it():
    retention = learned(np.ones(100), epochs=10).after_review()
    retention.add(turn_sums([100, 100, 100], gap=7))
    assert retention.gap() == 7
