"""How often the 95% intervals hold the truth. Each trial is a small study of its own: see support/tolerances.py."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ldpstream.analysis.simulation.scenarios import Sizes, series_scenario, workload_scenario
from ldpstream.analysis.simulation.trials import score, simulate
from ldpstream.analysis.simulation.workloads import WORKLOADS
from ldpstream.protocol.estimators.leaders import oracle_for
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.schemas import parse_study
from support import worlds
from support.tolerances import FAILURE, assert_covers, least_coverage

STEPS = np.repeat([0.2, 0.5, 0.25], 16)
GUESSES = {"changes": 2, "smallest_change": 0.25, "events_per_epoch": 200}


def coverages(keys, signal, sizes, trials):
    """Return each trial's coverage. The signal is a workload's name, a series, or a function that draws a series."""
    study, found = parse_study(keys), []
    for seed in range(trials):
        if isinstance(signal, str):
            scenario = workload_scenario(study, signal, seed, sizes)
        else:
            series = signal(np.random.default_rng(seed)) if callable(signal) else signal
            scenario = series_scenario(study, series, seed, sizes)
        found.append(score([simulate(study, scenario, seed, with_baselines=False)]).coverage)
    return found


@pytest.mark.parametrize(("correlation", "trials"), [(0.0, 16), (0.7, 32)])
def test_the_tolerance_passes_right_intervals_and_fails_those_a_quarter_too_narrow(correlation, trials):
    """Errors are normal, and correlated from epoch to epoch. Each repeat is a whole test, of trials with 50 epochs."""
    shocks = np.random.default_rng(0).normal(0, np.sqrt(1 - correlation**2), (1000, trials, 60))
    errors = np.abs(lfilter([1], [1, -correlation], shocks)[..., 10:])

    def share_failing(half_width):
        return np.mean([each.mean() < least_coverage(each) for each in (errors < half_width).mean(axis=-1)])

    assert share_failing(1.96) <= 5 * FAILURE  # of 1,000 repeats, more than five fail less than one time in 1,000
    assert share_failing(0.75 * 1.96) > 0.99


def test_adaptive_with_jumps_and_thin_cohorts():
    series = np.repeat([0.2, 0.5, 0.25, 0.6], 10)
    assert_covers(coverages(worlds.adaptive_keys(40, epsilon=1.0), series, Sizes(6000, events=400), trials=16))


def test_adaptive_with_a_weekly_season():
    series = np.tile([0.3, 0.32, 0.31, 0.33, 0.35, 0.5, 0.52], 10)
    assert_covers(coverages(worlds.adaptive_keys(70), series, Sizes(7000, events=400), trials=20))


def test_adaptive_past_its_horizon():
    series = 0.4 + 0.1 * np.sin(np.arange(75) / 5)
    assert_covers(coverages(worlds.adaptive_keys(horizon=15), series, Sizes(8000, events=1), trials=20))


def test_adaptive_under_churn():
    assert_covers(coverages(worlds.adaptive_keys(120, epsilon=4.0), "churn", Sizes(100_000), trials=20))


def restless(epochs, users, trials):
    keys, sizes = worlds.adaptive_keys(epochs), Sizes(users, events=400)
    return coverages(keys, lambda random: random.uniform(0.2, 0.7, epochs), sizes, trials)


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="93%: no model has so large a wobble with no memory")
def test_adaptive_with_a_new_value_in_every_epoch():
    assert_covers(restless(200, 30_000, trials=20))


def test_adaptive_with_a_new_value_in_every_epoch_falls_no_further_short():
    assert_covers(restless(50, 8000, trials=20), nominal=0.93)


@pytest.mark.parametrize(("guess", "users"), [(20_000, 20_000), (200_000, 2000), (1500, 60_000)])
def test_tuned_whatever_its_guess_of_the_users(guess, users):
    assert_covers(coverages(worlds.study_keys(48, users=guess, expect=GUESSES), STEPS, Sizes(users), trials=48))


def test_tuned_with_idle_users_late_joiners_and_leavers():
    epochs, kind = np.arange(48)[:, None], np.arange(20_000) % 3
    present = np.select([kind == 0, kind == 1], [epochs >= 10, epochs < 40], True)
    plan = worlds.study(48, users=20_000, expect=GUESSES | {"active": 0.5}).plan()

    def coverage(seed):
        world = worlds.World.draw(STEPS, 20_000, events=200, active=0.6 * present, seed=seed)
        pairs = zip(world.follow(plan, seed)[1], world.truth, strict=True)
        return np.mean([reading.result.low <= truth <= reading.result.high for reading, truth in pairs])

    assert_covers([coverage(seed) for seed in range(32)])


@pytest.mark.parametrize("workload", ["sharp", "drift", "sparse"])
def test_tuned_on_a_workload(workload):
    epochs = {"rounds": int(WORKLOADS[workload].events), "count": 256}
    keys = WORKLOADS[workload].study_keys(workload) | {"users": 60_000, "epochs": epochs}
    assert_covers(coverages(keys, workload, Sizes(), trials=32))


@pytest.mark.parametrize("tolerance", [0.0, 0.2])
@pytest.mark.parametrize("calibration", ["paper", "tuned"])
def test_changes_within_the_tolerance_are_allowed_for(calibration, tolerance):
    own = {"paper": {"epsilon": 8.0}, "tuned": {"expect": {"changes": 2, "smallest_change": 0.3}}}[calibration]
    keys = worlds.study_keys(16, calibration=calibration, tolerance=tolerance, users=20_000, **own)
    keys["expect"] = own.get("expect", {}) | {"events_per_epoch": 40_000}
    trials = 64 if calibration == "tuned" else 8  # the paper's intervals are bounds, which hardly ever miss
    assert_covers(coverages(keys, np.repeat([0.2, 0.35, 0.35, 0.8], 4), Sizes(), trials))


@pytest.mark.parametrize(("case", "trials"), [("paper items", 8), ("tuned items", 20)])
def test_an_oracle_with_more_changes_than_its_plan_allows(case, trials):
    """The users are the same in each trial, and their noise is not."""
    keys, world = worlds.at_the_caps(case)
    plan, items = parse_study(keys).plan(), world.encoder.encode(world.items)

    def coverage(seed):
        scheduler, oracle, held = scheduler_for(plan), oracle_for(plan), []
        for reading, truth in zip(world.follow(plan, seed)[1], world.truth, strict=True):
            oracle.add(scheduler.end_epoch(reading.tally)[0])
            shares = oracle.ask(items)
            held.append(np.abs(shares.estimate - truth) <= shares.error)
        return np.mean(held)

    assert_covers([coverage(seed) for seed in range(trials)])
