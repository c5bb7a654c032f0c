"""The adaptive calibration with no guesses, at small sizes. benchmarks/accuracy.py has the targets.

How often the intervals hold the truth is in ../test_coverage.py.
"""

import numpy as np
import pytest

from ldpstream.analysis.simulation.churn import NEWCOMER_EXCESS
from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.analysis.simulation.scenarios import Sizes, series_scenario, workload_scenario
from ldpstream.analysis.simulation.workloads import RateUsers
from ldpstream.protocol.parts.reserve import LARGEST_COHORT, MOST_VOTERS, VOTER
from ldpstream.schemas import parse_study
from support import worlds


def followed(study, scenario, seed=0):
    readings = list(run_protocol(study, scenario, seed, epochs=len(scenario.truth)))
    return readings, [reading.result.estimate for reading in readings] - scenario.truth


def on_series(series, users=30_000, seed=0, **keys):
    study = parse_study(worlds.adaptive_keys(len(series), **keys))
    return followed(study, series_scenario(study, np.array(series), seed, Sizes(users, events=400)), seed)


def answers(readings):
    return np.array([reading.tally.answers.total for reading in readings])


def test_jumps_are_announced_at_once_and_get_a_burst():
    """In about one trial in seven, a stray sample looks like a move. The median of five is then off one time in 40."""
    trials = [on_series([0.2] * 60 + [0.5] * 10 + [0.2] * 130, seed=seed) for seed in range(5)]
    for readings, _ in trials:
        assert [reading.epoch for reading in readings if reading.updated] == [1, 61, 71]
    assert np.median([answers(readings)[60] / answers(readings)[59] for readings, _ in trials]) > 5
    assert np.median([np.abs(errors).max() for _, errors in trials]) < 0.07


def test_few_users_get_thin_cohorts_which_announce_large_jumps():
    readings, errors = on_series(np.repeat([0.2, 0.5, 0.25, 0.6, 0.3, 0.55], 15), 12_000, epsilon=1.0)
    assert {1, 16, 31, 46, 61, 76} <= {reading.epoch for reading in readings if reading.updated}
    assert max(reading.tally.votes.total for reading in readings) < 1.2 * LARGEST_COHORT * 12_000
    assert np.abs(errors).mean() < 0.04


def test_nobody_votes_where_a_cohort_would_be_too_thin_to_notice_a_change():
    readings, _ = on_series([0.2] * 20 + [0.6] * 20, 2000, epsilon=1.0)
    assert not any(reading.tally.votes.total for reading in readings)


def test_with_no_end_the_few_who_stay_are_not_spent_on_thin_cohorts():
    def votes(keys):
        study = parse_study(keys)
        readings, _ = followed(study, workload_scenario(study, "churn", 0, Sizes(150_000, epochs=60)))
        return sum(reading.tally.votes.total for reading in readings[40:])

    assert votes(worlds.adaptive_keys(60, epsilon=1.0)) > 0
    assert votes(worlds.adaptive_keys(horizon=60, epsilon=1.0)) == 0


def test_less_is_saved_for_bursts_where_levels_are_brief():
    def first_schedule(changes):
        readings, _ = on_series([0.3] * 60, epsilon=8.0, expect={"changes": changes})
        return readings[0].bulletin.schedule

    lasting, brief, fleeting = map(first_schedule, (2, 11, 40))
    assert all(schedule.voters_since == 1 for schedule in (lasting, brief, fleeting))
    assert lasting.pace < 0.5 < 0.6 < brief.pace < fleeting.pace == 1


def test_voters_who_announce_only_what_is_lost_in_the_noise_are_not_replaced_for_long():
    series = 0.4 + 0.01 * (np.arange(120) // 10 % 2)
    study = parse_study(worlds.adaptive_keys(len(series), epsilon=1.0))
    readings, _ = followed(study, series_scenario(study, series, 0, Sizes(12_000, events=10**6)))
    assert 2 <= sum(reading.updated for reading in readings) <= 7
    assert answers(readings).sum() > 0.82 * 12_000


def test_a_restless_signal_cannot_burn_the_reserve_and_is_never_exhausted():
    readings, _ = on_series(np.random.default_rng(0).uniform(0.2, 0.7, 200))
    assert answers(readings)[100:].sum() > 0.33 * 30_000
    assert {reading.status for reading in readings} == {"ok"}


def test_a_weekly_season_is_learned():
    series = np.tile([0.3, 0.32, 0.31, 0.33, 0.35, 0.5, 0.52], 30)
    readings, errors = on_series(series, users=20_000)
    raw = np.array([reading.result.unbiased for reading in readings]) - series
    assert np.abs(errors[100:]).mean() < 0.6 * np.abs(raw[100:]).mean()


def test_newcomers_do_not_pull_the_estimate():
    study = parse_study(worlds.adaptive_keys(120, epsilon=4.0))
    readings, errors = followed(study, workload_scenario(study, "churn", 0, Sizes(200_000)))
    assert readings[-20].bulletin.schedule.attrition[0] > 0.01
    # Unweighted, the answers would be off by about a third of the newcomers' excess.
    assert abs(errors[40:].mean()) < NEWCOMER_EXCESS / 20


def test_users_who_come_now_and_then_are_not_taken_for_leavers():
    study = parse_study(worlds.adaptive_keys(150))
    readings, _ = followed(study, RateUsers(np.full((150, 3), 0.3), 30_000, 1, 0.2, 0, 0))
    assert readings[-1].bulletin.schedule.usual_gap == pytest.approx(5, rel=0.1)
    assert answers(readings)[75:].sum() > 0.3 * 30_000


def test_past_the_horizon_the_sample_thins_and_the_interval_says_so():
    study = parse_study(worlds.adaptive_keys(horizon=40))
    series = 0.4 + 0.1 * np.sin(np.arange(200) / 5)
    readings, _ = followed(study, series_scenario(study, series, 0, Sizes(30_000, events=1)))
    widths = np.array([reading.result.high - reading.result.low for reading in readings])
    assert widths[-40:].mean() > 1.5 * widths[:40].mean()
    assert answers(readings)[-40:].sum() > 0


def test_decisions_and_voters_stay_within_their_bounds():
    study = parse_study(worlds.adaptive_keys(120, epsilon=8.0))
    plan, world = study.plan(), worlds.World.draw(np.where(np.arange(120) // 4 % 2, 0.8, 0.2), 20_000, events=100)
    _, readings, ledger = world.follow(plan)
    assert sum(reading.updated for reading in readings) > 10
    assert len({reading.bulletin.schedule for reading in readings}) <= plan.roles.most_decisions(120)
    assert np.mean(ledger.turns.role == VOTER) <= MOST_VOTERS * 1.05
