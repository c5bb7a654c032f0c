"""Bulletins that are posted before their epoch's votes, on made-up tallies."""

from dataclasses import replace

import pytest
from scipy.stats import binom

from ldpstream.protocol.messages import Bulletin, Counts, DeviceBulletin, TalliesByEpoch, Tally
from ldpstream.protocol.schedule.open_bulletins import OpenBulletins
from ldpstream.protocol.schedule.schedulers import scheduler_for
from support.tallies import Course, adaptive_plan, jumps

PLAN = adaptive_plan(120)
START = scheduler_for(PLAN).snapshot()


def opened(course, epochs, counts=1):
    """Open epochs and close none. Each one's messages all come, and are counted, before the next is opened."""
    bulletins, tallies = OpenBulletins(turnout=(course.users,)), TalliesByEpoch([], 0)
    for epoch in range(1, epochs + 1):
        bulletins = bulletins.opened(PLAN, START, tallies, epoch)
        tallies[epoch] = course.tally(PLAN, bulletins.by_epoch[epoch].before_vote)
        bulletins = bulletins.after_count(PLAN, START, tallies, counts)
    return bulletins, tallies


def after_turnouts(turnouts):
    bulletins = OpenBulletins()
    for epoch, known in enumerate(turnouts, start=1):
        bulletins = bulletins.closed(PLAN, Tally(epoch, known // 2, absent=known - known // 2))
    return bulletins


def test_with_no_change_devices_hear_what_a_gateways_users_would():
    bulletins, _ = opened(Course(), 12)
    assert {epoch: each.decision for epoch, each in bulletins.by_epoch.items()} == Course().bulletins(PLAN, 12)
    assert [each.voters_since for each in bulletins.by_epoch.values()] == [0] + [1] * 11
    assert not any(each.changed for each in bulletins.by_epoch.values())


def test_votes_bring_a_burst_to_their_own_epoch_and_one_update_to_the_next():
    posted = opened(jumps(12, size=0), 15)[0].by_epoch
    assert [epoch for epoch, each in posted.items() if each.changed] == [12]
    assert [epoch for epoch, each in posted.items() if each.decision.is_update] == [1, 13]
    assert [posted[epoch].voters_since for epoch in (12, 13, 14)] == [1, 1, 13]
    early, update = posted[12].decision.schedule, posted[13].decision.schedule
    assert early.burst_end == 13
    at_a_gateway = jumps(12, size=0).bulletins(PLAN, 12)[12].schedule
    spent = early.burst + update.burst * (update.burst_end - 13)
    assert early.burst == pytest.approx(update.burst, rel=0.05)
    assert spent == pytest.approx(at_a_gateway.burst * (at_a_gateway.burst_end - 12), rel=0.1)
    assert replace(early, burst=0, burst_end=0) == replace(posted[11].decision.schedule, burst=0, burst_end=0)


def test_votes_that_come_late_bring_a_burst_to_every_epoch_since():
    bulletins, tallies = opened(Course(), 14)
    tallies[12] = jumps(12).tally(PLAN, bulletins.by_epoch[12].before_vote)
    fired = bulletins.after_count(PLAN, START, tallies, 1)
    assert [epoch for epoch, each in fired.by_epoch.items() if each.changed] == [12, 13, 14]
    assert fired.after_count(PLAN, START, tallies, 1) == fired
    assert fired.opened(PLAN, START, tallies, 15).by_epoch[15].decision.is_update


@pytest.mark.parametrize("counts", [1, 100])
def test_the_counts_of_an_epoch_share_its_chance_of_a_false_alarm(counts):
    bulletins, tallies = opened(Course(), 2)
    most_quiet = int(binom.isf(PLAN.trigger.false_alarm / counts, 1000, PLAN.trigger.quiet_chance))
    for ones, fired_in in ((most_quiet, 0), (most_quiet + 1, 2)):
        tallies[2] = replace(tallies[2], votes=Counts.of_dense([1000 - ones, ones]))
        assert bulletins.after_count(PLAN, START, tallies, counts).fired_in == fired_in


def test_a_closed_epochs_bulletin_is_dropped_and_one_that_was_never_opened_changes_nothing():
    bulletins, tallies = opened(Course(), 3)
    assert list(bulletins.closed(PLAN, tallies[1]).by_epoch) == [2, 3]
    standing = replace(bulletins.by_epoch[3].decision, epoch=4)
    assert bulletins.posted(standing) == DeviceBulletin(standing, voters_since=1)
    assert bulletins.posted(Bulletin(3)) == bulletins.by_epoch[3]


@pytest.mark.parametrize(
    ("active", "absent", "while_open", "in_the_end"),
    [(1000, 0, 1, 1), (1500, 500, 0.75, 0.75), (600, 0, 0.6, 1), (570, 0, 0.57, 1), (300, 0, 0.3, 0.5)],
)
def test_a_weekend_is_no_loss_of_devices_but_a_fall_below_it_is(active, absent, while_open, in_the_end):
    bulletins, tally = after_turnouts(([1000] * 5 + [600] * 2) * 2), Tally(15, active, absent=absent)
    assert bulletins.share_received(tally, is_final=False) == pytest.approx(while_open)
    assert bulletins.share_received(tally, is_final=True) == pytest.approx(in_the_end)


def test_the_usual_turnout_is_that_of_recent_epochs_that_had_devices():
    bulletins = after_turnouts([5000] * 100 + [1000] * 20 + [0] * 100)
    assert bulletins.share_received(Tally(221, 500), is_final=False) == 0.5
    assert after_turnouts([1000] * 9 + [500] * 5).share_received(Tally(15, 500), is_final=False) == 0.5
    assert OpenBulletins().share_received(Tally(1), is_final=True) == 1


def test_missed_turns_are_charged_to_the_epochs_before_and_not_to_the_one_that_tells_of_them():
    """A third of the devices were offline for the last five epochs, and have come back."""
    back = Tally(15, 900, missed=Counts.of_dense([0, 0, 0, 0, 0, 300]))
    bulletins = after_turnouts([900] * 9 + [600] * 5)
    assert bulletins.share_received(back, is_final=True) == 1
    assert bulletins.closed(PLAN, back).turnout == (900,) * 14


@pytest.mark.parametrize("late", [50, 300])
def test_devices_that_are_always_too_late_come_to_be_expected(late):
    bulletins = OpenBulletins()
    for epoch in range(1, 21):
        tally = Tally(epoch, 1000 - late, missed=Counts.of_dense([0, late]))
        received, bulletins = bulletins.share_received(tally, is_final=True), bulletins.closed(PLAN, tally)
    assert received == pytest.approx(1 - late / 1000)
