"""Two options that the paper suggests at its end: a tolerance for small changes, and polls of the voters' budgets."""

from dataclasses import replace

import numpy as np
import pytest

from ldpstream.protocol.accountant import audit
from support import worlds
from support.worlds import World

CALIBRATIONS = {
    "paper": {"calibration": "paper", "epsilon": 8.0, "users": 20_000, "expect": {"events_per_epoch": 40_000}},
    "tuned": {"users": 20_000, "expect": {"events_per_epoch": 40_000, "changes": 2, "smallest_change": 0.3}},
}


@pytest.mark.parametrize("calibration", CALIBRATIONS)
def test_changes_within_the_tolerance_are_ignored(calibration):
    rates = np.repeat([0.2, 0.35, 0.35, 0.8], 4)
    world, found = World.draw(rates, 20_000, events=40_000), {}
    for tolerance in (0.0, 0.2):
        _, readings, _ = world.follow(worlds.study(16, tolerance=tolerance, **CALIBRATIONS[calibration]).plan())
        found[tolerance] = [reading.epoch for reading in readings if reading.updated]
    assert len(found[0.0]) == 3
    assert found[0.2] == [1, 13]


def test_a_poll_finds_the_share_of_voters_with_budget():
    study = worlds.study(16, polls=2, **CALIBRATIONS["tuned"] | {"epsilon": 8.0, "users": 3000})
    plan = study.plan()
    # Too few voters change to cause an update, and the cohort is made large enough to measure them.
    plan = replace(
        plan,
        roles=replace(plan.roles, voter_slots=800, estimator_slots=100),
        trigger=replace(plan.trigger, quiet_chance=0.9),
    )
    rates = np.where((np.arange(16)[:, None] > 10) & (np.arange(30_000) % 10 < 3), 0.9, 0.1)
    _, readings, _ = World.draw(rates, 30_000, events=1000).follow(plan)
    polls = {reading.epoch: reading.voters_with_budget for reading in readings if reading.voters_with_budget}
    assert list(polls) == [8, 16]
    assert polls[8].estimate == pytest.approx(0.96, abs=0.05)
    assert polls[16].estimate == pytest.approx(0.67, abs=0.05)
    assert polls[16].high - polls[16].low < 0.06


@pytest.mark.parametrize("calibration", CALIBRATIONS)
@pytest.mark.parametrize("polls", [1, 3, 7])
def test_polls_are_paid_for_within_epsilon(calibration, polls):
    study = worlds.study(16, polls=polls, **CALIBRATIONS[calibration])
    losses = audit(study.plan())
    assert losses.epsilon_spent <= study.epsilon
    assert (losses.roles[0].polls, losses.roles[0].from_polls) == (polls, pytest.approx(study.epsilon / 4))
