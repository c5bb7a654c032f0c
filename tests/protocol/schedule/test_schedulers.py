"""What holds of every scheduler, on made-up tallies."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.protocol.segments import Breakdown, SegmentCounts
from support import worlds
from support.tallies import Course, adaptive_plan, jumps, votes_of

PLANS = {
    "paper": worlds.study(40, calibration="paper", epsilon=12.0, expect={"events_per_epoch": 20_000}).plan(),
    "tuned": worlds.study(40, users=50_000, expect={"changes": 2, "smallest_change": 0.3}).plan(),
    "adaptive": adaptive_plan(40),
    "adaptive with no end": adaptive_plan(horizon=40),
}
each_plan = pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
fixed_roles = pytest.mark.parametrize("plan", [PLANS["paper"], PLANS["tuned"]], ids=["paper", "tuned"])


def eventful():
    """Users come and go. Voters announce three changes, miss one, and once call for an update when there is none."""
    course = jumps(5, 14, 22, 34, turnout=lambda epoch: 20_000 / np.arange(1, epoch + 1))
    return replace(course, yes_share=lambda epoch: 1.0 if epoch in (5, 10, 14, 34) else 0.0)


def started(plan):
    """Return a scheduler that has had its first update, and has voters."""
    scheduler = scheduler_for(plan)
    scheduler.end_epoch(Course().tally(plan, scheduler.bulletin))
    return scheduler


@each_plan
def test_the_first_epoch_with_a_user_is_the_first_update(plan):
    scheduler = scheduler_for(plan)
    assert scheduler.end_epoch(Tally(1))[1] == Bulletin(1)
    assert scheduler.end_epoch(Tally(2), Bulletin(2).with_update())[1] == Bulletin(2), "nobody was there to hear it"
    evidence, bulletin = scheduler.end_epoch(Tally(3, active=1))
    assert (bulletin.updates, bulletin.last_update, evidence.changed) == (1, 3, True)
    assert scheduler.bulletin == replace(bulletin, epoch=4)


@each_plan
def test_an_update_comes_in_the_epoch_of_the_yes_votes_and_in_no_other(plan):
    _, evidence, bulletins = jumps(7).run(plan)
    assert [bulletin.epoch for bulletin in bulletins if bulletin.is_update] == [1, 7]
    assert [each.epoch for each in evidence if each.changed] == [1, 7]


@each_plan
def test_deciding_changes_nothing(plan):
    scheduler = scheduler_for(plan)
    for tally, _, bulletin in zip(*eventful().run(plan), strict=True):
        before = scheduler.snapshot()
        scheduler.decide(replace(tally, votes=votes_of(plan, 1000, 1.0)))
        assert scheduler.decide(Tally(tally.epoch, tally.active, tally.votes)) == bulletin
        assert scheduler.snapshot() == before
        scheduler.end_epoch(tally)


@each_plan
def test_a_scheduler_that_is_restored_in_every_epoch_goes_on_identically(plan):
    scheduler = scheduler_for(plan)
    for tally, evidence, bulletin in zip(*eventful().run(plan), strict=True):
        scheduler = scheduler_for(plan, json.loads(json.dumps(scheduler.snapshot())))
        own_evidence, own_bulletin = scheduler.end_epoch(tally)
        assert own_bulletin == bulletin
        assert (own_evidence.changed, own_evidence.exhausted) == (evidence.changed, evidence.exhausted)


@each_plan
def test_a_bulletin_that_users_have_heard_stands_whatever_the_votes(plan):
    for changed in (False, True):
        scheduler = started(plan)
        heard = scheduler.bulletin
        assert scheduler.end_epoch(Course().tally(plan, heard), heard, changed=changed)[0].changed == changed
    heard = scheduler.bulletin
    assert scheduler.end_epoch(jumps(3).tally(plan, heard), heard)[1] == heard


@each_plan
@pytest.mark.parametrize("epoch", [1, 3])
def test_epochs_end_in_order(plan, epoch):
    with pytest.raises(ValueError, match="Epoch 2 is the next"):
        started(plan).end_epoch(Tally(epoch, 10))


@fixed_roles
def test_a_change_after_the_last_update_is_marked_once_and_exhausts_the_plan(plan):
    _, evidence, bulletins = Course(yes_share=lambda epoch: 1.0).run(plan, plan.updates + 3)
    assert [bulletin.is_update for bulletin in bulletins] == [True] * plan.updates + [False] * 3
    later = [(each.changed, each.exhausted, each.watched) for each in evidence[plan.updates :]]
    assert later == [(True, True, False), (False, True, False), (False, True, False)]


@fixed_roles
def test_silence_counts_only_from_a_quorum(plan):
    quorum = int(np.ceil(plan.model.quorum))
    _, evidence, _ = Course(voters=lambda epoch: quorum if epoch == 2 else quorum - 1).run(plan, 3)
    assert [each.watched for each in evidence] == [False, True, False]


def test_cover_is_no_evidence():
    _, evidence, _ = jumps(3).run(PLANS["paper"], 4)
    assert [each.answers.total for each in evidence] == [500, 0, 500, 0]


def test_a_change_in_one_small_segment_is_an_update():
    plan = PLANS["adaptive"]

    def is_update(yes_share, *, by_segment):
        parts = [votes_of(plan, 5000, 0.0), votes_of(plan, 60, yes_share)]
        counts = SegmentCounts(np.repeat([1, 2], 2), np.tile([0, 1], 2), np.concatenate([p.times for p in parts]))
        breakdowns = (Breakdown(votes=counts),) if by_segment else ()
        return started(plan).decide(Tally(2, 50_000, Counts.sum(parts), breakdowns=breakdowns)).is_update

    assert is_update(1.0, by_segment=True)
    assert not is_update(1.0, by_segment=False)
    assert not is_update(0.0, by_segment=True)
