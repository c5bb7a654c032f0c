"""`tuned` on populations that are not as tidy as the paper's. Its intervals are tested in ../test_coverage.py."""

import numpy as np
import pytest

from support import worlds
from support.worlds import World

STEPS = np.repeat([0.2, 0.5, 0.25], 16)
USERS = 20_000


def tuned_plan(users=USERS, **expect):
    expect = {"changes": 2, "smallest_change": 0.25, "events_per_epoch": 200} | expect
    return worlds.study(len(STEPS), users=users, expect=expect).plan()


def score(world, plan, seed=0):
    """Return the readings, and their mean absolute error."""
    _, readings, _ = world.follow(plan, seed)
    pairs = [(r.result, truth) for r, truth in zip(readings, world.truth, strict=True) if r.result]
    return readings, np.mean([abs(result.estimate - truth) for result, truth in pairs])


def updates(readings):
    return [reading.epoch for reading in readings if reading.updated]


def one_cohorts_error(plan, users):
    """Three standard deviations of a single update; a debiased answer's is at most 0.66 at ε = 2."""
    return 3 * 0.66 / np.sqrt(users * plan.roles.estimator_slots / 1000 / plan.updates)


def test_votes_bring_an_update_in_the_epoch_of_each_change():
    plan = tuned_plan()
    readings, error = score(World.draw(STEPS, USERS, events=200), plan)
    assert updates(readings) == [1, 17, 33]
    assert error < one_cohorts_error(plan, USERS)


def test_long_spans_catch_a_change_too_small_for_one_epoch():
    plan = worlds.study(128, users=30_000, expect={"changes": 1, "smallest_change": 0.1}).plan()
    readings, _ = score(World.draw(np.repeat([0.3, 0.35], [65, 63]), 30_000, events=100), plan)
    assert len(updates(readings)) == 2
    assert 66 < updates(readings)[1] <= 82


def test_each_user_counts_once_whatever_its_number_of_events():
    busy = np.arange(USERS) % 10 == 0
    world = World.draw(np.tile(np.where(busy, 0.9, 0.1), (48, 1)), USERS, events=np.where(busy, 5000, 3))
    readings, error = score(world, tuned_plan())
    assert world.truth == pytest.approx(0.18, abs=0.01)
    assert updates(readings) == [1]
    assert error < one_cohorts_error(tuned_plan(), USERS)


def test_idle_users_late_joiners_and_leavers():
    epochs, kind = np.arange(48)[:, None], np.arange(USERS) % 3
    present = np.select([kind == 0, kind == 1], [epochs >= 10, epochs < 40], True)
    world = World.draw(STEPS, USERS, events=200, active=0.6 * present)
    plan = tuned_plan(active=0.5)
    readings, error = score(world, plan)
    assert updates(readings) == [1, 17, 33]
    assert error < one_cohorts_error(plan, 0.4 * USERS)


def test_the_panel_sees_a_change_in_who_is_active():
    newcomer = np.arange(USERS) % 2 == 0
    present = (np.arange(48)[:, None] >= 24) == newcomer
    world = World.draw(np.tile(np.where(newcomer, 0.7, 0.2), (48, 1)), USERS, events=200, active=present)
    readings, _ = score(world, tuned_plan())
    assert updates(readings) == [1]
    assert readings[-1].result.estimate == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("calibration", ["paper", "tuned"])
def test_empty_epochs_have_no_data_and_spend_no_update(calibration):
    expect = {"events_per_epoch": 2000}
    plan = worlds.study(8, calibration=calibration, epsilon=4.0, expect=expect).plan()
    world = World.draw([0.3] * 8, 6000, events=2000, active=np.array([0, 0, 1, 1, 0, 1, 1, 0])[:, None])
    readings, _ = score(world, plan)
    assert [reading.epoch for reading in readings if reading.status == "no-data"] == [1, 2, 5, 8]
    assert [reading.epoch for reading in readings if reading.result is None] == [1, 2, 5, 8]
    assert updates(readings) == [3]


@pytest.mark.parametrize(("guess", "users"), [(200_000, 2000), (1500, 60_000)])
def test_a_wrong_guess_of_the_users_brings_no_false_update(guess, users):
    for seed in range(4):
        readings, _ = score(World.draw(STEPS, users, events=200, seed=seed), tuned_plan(guess), seed)
        assert len(updates(readings)) <= 3


def test_spent_budgets_bias_nothing():
    keys, world = worlds.at_the_caps("tuned")
    plan = worlds.parse_study(keys).plan()
    errors = []
    for seed in range(5):
        messages, readings, ledger = world.follow(plan, seed)
        assert len(updates(readings)) == plan.updates
        assert readings[-1].status == "exhausted"
        assert (ledger.yes_votes + ledger.answers).max() == 1
        for sent, reading, truth in list(zip(messages, readings, world.truth, strict=True))[25:]:
            errors.append((reading.result.unbiased - truth) * np.sqrt(len(sent.answers.users)))
    assert abs(np.mean(errors)) < 4 * 0.66 / np.sqrt(len(errors))
    assert readings[-1].result.estimate == pytest.approx(0.2, abs=0.15)


def test_the_guesses_set_the_shares():
    def panel_share(**expect):
        return worlds.study(1024, epsilon=1.0, users=200_000, expect=expect).plan().roles.budgets[2].share

    assert panel_share(events_per_epoch=400, changes=6, smallest_change=0.15) <= 0.3
    assert panel_share(events_per_epoch=1, changes=6, smallest_change=0.05) >= 0.9
    assert panel_share(events_per_epoch=400, changes=0, drift=True) >= 0.9


def test_a_hopeless_study_is_warned_about():
    assert "few users" in worlds.study(1000, epsilon=0.1, users=100).plan().warnings[0]
