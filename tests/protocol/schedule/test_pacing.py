"""The adaptive schedule, on made-up tallies. These are its promises, and hold for any sensible tuning."""

import itertools

import numpy as np
import pytest

from ldpstream.protocol.parts.reserve import (
    FIRST_VOTERS,
    FOLLOW_UPS_AT_ONCE,
    MOST_VOTERS,
    MOST_VOTERS_OF_FEW,
    SHORTEST_REVIEW_GAP,
)
from ldpstream.protocol.schedule import tuning
from support.tallies import Course, adaptive_plan, jumps

HORIZON = 120
PLAN, ENDLESS = adaptive_plan(HORIZON), adaptive_plan(horizon=HORIZON)


def schedules(course, plan=PLAN, epochs=None):
    return {epoch: bulletin.schedule for epoch, bulletin in course.bulletins(plan, epochs).items()}


def recruited(by_epoch):
    """Return the share of users who are made voters, for each epoch in which any are."""
    return {epoch: each.voter_hazard for epoch, each in by_epoch.items() if each.voters_since == epoch}


def power_law(epoch):
    return 10_000 / np.arange(1, epoch + 1) ** 1.5


@pytest.mark.parametrize("plan", [PLAN, ENDLESS], ids=["with an end", "with no end"])
def test_a_schedule_changes_only_at_updates_and_at_the_reviews_that_it_announced(plan):
    bulletins = jumps(20, 21, 50, 90, turnout=power_law).bulletins(plan).values()
    decisions = 1
    for last, bulletin in itertools.pairwise(bulletins):
        is_review = bulletin.epoch == last.schedule.next_review
        assert (bulletin.schedule != last.schedule) == (is_review or bulletin.is_update)
        assert (bulletin.schedule.next_review != last.schedule.next_review) == is_review
        decisions += is_review or bulletin.is_update
    assert 10 < decisions <= plan.roles.most_decisions(HORIZON)


@pytest.mark.parametrize(("users", "most"), [(50_000, MOST_VOTERS), (5000, MOST_VOTERS_OF_FEW)])
def test_voters_never_pass_their_cap_however_often_they_are_right(users, most):
    shares = recruited(schedules(jumps(*range(5, HORIZON, 5), users=users)))
    for epoch, so_far in zip(shares, np.cumsum(list(shares.values())), strict=True):
        allowed = FIRST_VOTERS + (MOST_VOTERS - FIRST_VOTERS) * epoch / HORIZON
        assert so_far <= allowed * most / MOST_VOTERS * 1.005  # a schedule has three figures
    assert sum(shares.values()) > FIRST_VOTERS


def test_a_cohort_has_the_size_that_the_plan_needs_and_is_replaced_at_an_update():
    shares = recruited(schedules(jumps(20, 40), epochs=45))
    assert shares == pytest.approx(dict.fromkeys([1, 20, 40], PLAN.roles.cohort / 50_000), rel=0.005)


def test_with_too_few_users_for_voters_the_reserve_is_spent_evenly():
    found = schedules(Course(users=100)).values()
    assert {(each.voters_since, each.pace, each.burst) for each in found} == {(0, 1, 0)}


def test_a_burst_is_short_and_spends_about_what_the_pace_saves():
    """With a change every 20 epochs, the pace saves (1 − pace) × 20 epochs' worth of answers in each stretch."""
    plan = adaptive_plan(400, expect={"changes": 19})
    found = schedules(jumps(20, 40, 60, 80, users=10**5), plan, epochs=85)
    for update in (20, 40, 60, 80):
        schedule = found[update]
        span = schedule.burst_end - update
        assert 1 <= span <= tuning.LONGEST_BURST
        assert 1 - tuning.MOST_SAVED <= schedule.pace < 0.6
        assert schedule.burst * span == pytest.approx((1 - schedule.pace) * 20, rel=0.15)
    assert found[80].pace < found[20].pace, "more is saved as voters prove useful"
    assert all(each.burst_end <= epoch for epoch, each in found.items() if epoch % 20 > 5)


def follow_ups(course, plan):
    """Return the epochs that get a burst although they are no update."""
    return [
        now.epoch
        for last, now in itertools.pairwise(course.bulletins(plan).values())
        if now.schedule.burst_end != last.schedule.burst_end and not now.is_update
    ]


def test_few_answers_that_hint_at_a_change_get_a_larger_sample_in_the_next_epoch():
    plan, course = adaptive_plan(horizon=365), jumps(40, announced=False, size=0.5, answers=100)
    assert follow_ups(course, plan)[0] == 41
    schedule = schedules(course, plan, epochs=41)[41]
    added = schedule.burst / (2 * 365 - 40) * course.users
    assert (schedule.burst_end, added) == (42, pytest.approx(tuning.FOLLOW_UP_FACTOR * 100, rel=0.02))
    assert follow_ups(Course(answers=100), plan) == []


def test_an_epoch_with_many_answers_needs_no_follow_up():
    assert follow_ups(jumps(40, announced=False, answers=5000), adaptive_plan(horizon=365)) == []


def test_follow_ups_are_few_however_often_the_answers_hint():
    plan, course = adaptive_plan(horizon=365), jumps(*range(10, 365, 3), announced=False, size=0.6, answers=100)
    assert 10 < len(follow_ups(course, plan)) <= FOLLOW_UPS_AT_ONCE + 365 // plan.roles.usual_review_gap
    assert len(set(schedules(course, plan).values())) <= plan.roles.most_decisions(365)


def test_what_was_saved_is_spent_as_the_end_nears():
    found = schedules(jumps(20, 40, 60, 80, 100, 116))
    assert found[20].pace < found[100].pace < found[HORIZON].pace == 1
    assert max(recruited(found)) < HORIZON - SHORTEST_REVIEW_GAP
    assert found[116].burst * (found[116].burst_end - 116) < HORIZON - 115


def test_voters_who_miss_a_change_are_dismissed_at_the_next_review_and_trusted_less():
    missed, announced, calm = (
        schedules(course, epochs=45) for course in (jumps(22, announced=False), jumps(22), Course())
    )
    review = missed[22].next_review
    assert missed[review - 1].voters_since == calm[review].voters_since == 1
    assert missed[review].voters_since != 1
    assert missed[review].pace > 1.3 * max(announced[review].pace, calm[review].pace)


def test_voters_who_keep_missing_changes_are_only_tried_now_and_then():
    found = schedules(jumps(*range(3, HORIZON, 3), announced=False))
    later = [each for epoch, each in found.items() if epoch > 20]
    assert 0 < np.mean([each.voters_since > 0 for each in later]) < 0.5
    assert min(each.pace for each in later) > 0.9


@pytest.mark.parametrize("gap", [1, 4])
def test_updates_that_the_answers_do_not_confirm_get_fewer_cohorts(gap):
    def cohorts(size):
        course = jumps(*updates, size=size, users=15_000, gap=gap)
        return list(recruited(schedules(course, adaptive_plan(600), epochs=50)))

    updates = [10, 20, 30, 40, 50]
    assert cohorts(size=0.4) == [1, *updates]
    assert len(cohorts(size=0)) < len(updates)


def test_an_update_that_took_a_long_span_saves_less_than_a_prompt_one():
    def pace_after(epoch):
        found = schedules(jumps(epoch), epochs=45)
        return found[found[epoch].next_review].pace

    assert pace_after(1 + 2 * tuning.LONG_SPAN) > 1.3 * pace_after(2 * tuning.LONG_SPAN)


def test_a_cohort_is_replaced_when_most_of_it_has_left_or_when_it_is_old():
    def second_cohort(voters):
        return list(recruited(schedules(Course(voters=voters))))[1]

    assert 10 < second_cohort(lambda epoch: PLAN.roles.cohort // (1 if epoch < 10 else 10)) < 40
    lives = np.diff(list(recruited(schedules(Course(), ENDLESS, epochs=2 * HORIZON))))
    assert len(lives) >= 2
    assert lives == pytest.approx(HORIZON / tuning.COHORTS_IN_A_HORIZON, abs=PLAN.roles.review_gap(HORIZON) + 1)


def test_the_usual_gap_is_learned_and_users_who_stay_are_not_called_sooner():
    course = Course(turnout=lambda epoch: [0] * ((epoch - 1) // 4) + [10_000], gap=4)
    first, *_, last = schedules(course, epochs=60).values()
    assert (first.usual_gap, last.usual_gap) == (1, 4)
    assert max(last.attrition) < 0.005


def test_users_who_leave_are_called_sooner_once_the_study_is_old_enough_to_tell():
    """If half of the users leave after each turn, the square-root rule gives each turn the chance 1 − √½."""
    course = Course(turnout=lambda epoch: 10_000 * 0.5 ** np.arange(epoch))
    assert schedules(course, adaptive_plan(20 * HORIZON), epochs=60)[60].attrition[0] < 0.03
    assert schedules(course, epochs=60)[60].attrition[0] == pytest.approx(1 - 0.5**0.5 - 1 / 60, rel=0.1)


def test_only_a_study_with_no_end_slows_down_and_only_as_its_users_leave():
    def last(plan, turnout):
        return schedules(Course(turnout=turnout, users=100), plan, epochs=60)[60]

    def leaving(epoch):
        return 100 * 0.5 ** np.arange(epoch)

    assert last(PLAN, leaving).pace == last(ENDLESS, None).pace == 1
    assert 1 - tuning.MOST_SLOWDOWN <= last(ENDLESS, leaving).pace < 0.7
    assert last(ENDLESS, leaving).attrition[0] < 0.7 * last(PLAN, leaving).attrition[0]
