"""Devices with habits, and a collector that is not always up."""

from pathlib import Path

import numpy as np
import pytest

from ldpstream.schemas import parse_study
from ldpstream.storage.published import Published
from support import worlds
from support.habits import Crowd, Habit
from support.tolerances import assert_covers

STUDY = parse_study(worlds.adaptive_keys(12, epsilon=2.0))


def daily(hour, every=1):
    return lambda hours: hours % (24 * every) == hour


def rows(folder):
    return Published(Path(folder, "public")).estimates


def with_three_habits(folder, seed=0):
    def rate(level):
        return lambda epoch: level + 0.3 * (epoch >= 7)

    habits = [Habit(9000, rate(0.5), daily(7)), Habit(9000, rate(0.05), daily(22)), Habit(6000, rate(0.2), daily(9, 2))]
    crowd = Crowd(STUDY, habits, folder, seed)
    crowd.run(days=16)
    return crowd, rows(folder)


def test_intervals_hold_the_truth_whatever_the_habits(tmp_path):
    trials = (with_three_habits(tmp_path / str(seed), seed) for seed in range(20))
    assert_covers([np.mean([r["low"] <= crowd.truth(r["epoch"]) <= r["high"] for r in own]) for crowd, own in trials])


def test_habits_bias_nothing_and_a_change_is_found_in_its_own_epoch(tmp_path):
    crowd, final = with_three_habits(tmp_path)
    assert [(row["active"], row["received"]) for row in final] == [(24_000, 1)] * 12
    assert max(abs(row["estimate"] - crowd.truth(row["epoch"])) for row in final) < 0.05
    assert next(row["epoch"] for row in final[1:] if row["updated"]) == 7


def test_an_interval_allows_for_the_devices_that_are_missing(tmp_path):
    def falls_silent(hours):
        return hours % 24 == 20 and hours < 24 * 5

    crowd = Crowd(STUDY, [Habit(14_000, lambda _: 0.05, daily(7)), Habit(6000, lambda _: 0.9, falls_silent)], tmp_path)
    crowd.run(days=3.6)
    early = Published(tmp_path / "public").provisional
    assert [(row["epoch"], row["received"]) for row in early] == [(1, 1), (2, 1), (3, 0.7)]
    assert rows(tmp_path) == []
    crowd.run(days=9.5)
    final = rows(tmp_path)
    assert [row["received"] for row in final] == [1, 1, 1, 1, 0.7, 0.7]
    for row in (early[-1], *final[-2:]):
        assert row["low"] <= crowd.truth(1) <= row["high"]
        assert row["high"] - row["low"] > 0.3


@pytest.mark.parametrize("is_restarted", [True, False])
def test_downtime_does_not_count_against_the_grace(tmp_path, is_restarted):
    crowd = Crowd(STUDY, [Habit(3000, lambda _: 0.3, daily(23, every=2))], tmp_path)
    crowd.run(days=2.5)
    crowd.hour += 24 * 5
    crowd.clock.days = crowd.hour / 24
    if is_restarted:
        crowd.start()
    crowd.run(days=16)
    assert [(row["active"], row["received"]) for row in rows(tmp_path)] == [(3000, 1)] * 12


def test_a_collectors_clock_that_jumps_ahead_closes_nothing(tmp_path):
    crowd = Crowd(STUDY, [Habit(3000, lambda _: 0.3, daily(5))], tmp_path)
    crowd.run(days=2.5)
    crowd.clock.days = 40
    assert crowd.epochs.advance().closed == 0
    crowd.run(days=16)
    final = rows(tmp_path)
    assert [row["active"] for row in final] == [3000] * 12
    assert np.mean([row["estimate"] for row in final]) == pytest.approx(0.3, abs=0.04)


def test_a_clock_that_was_behind_for_a_moment_holds_no_epoch_open_for_long(tmp_path):
    crowd = Crowd(STUDY, [Habit(3000, lambda _: 0.3, daily(5))], tmp_path)
    crowd.run(days=6.5)
    crowd.clock.days = -60
    crowd.epochs.advance()
    crowd.run(days=16)
    assert [row["active"] for row in rows(tmp_path)] == [3000] * 12
