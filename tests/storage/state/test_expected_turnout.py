"""Which epochs have too few users to close. The study begins on a Monday."""

import numpy as np
import pytest

from ldpstream.storage.state.expected_turnout import find_gaps
from support import worlds

DAYS = worlds.study(400).epochs
HOURS = worlds.study(epochs={"start": "2024-01-01", "length": "1h", "count": 999}).epochs
WEEK = [5000] * 5 + [1200, 900]


def gaps(users, epochs=DAYS):
    return find_gaps(epochs, dict(enumerate(users, start=1)), range(1, len(users)))


@pytest.mark.parametrize(
    ("users", "expected"),
    [
        ([900, 0, 0, 900], [2, 3]),
        ([0, 900], [1]),
        ([900, 200, 900, 900], [2]),
        ([9000, 9000, 9000, 4500, 9000], [4]),
        ([9000, 9000, 9000, 9000, 6000, 9000], [5]),
        ([*WEEK, *WEEK, 5000, 2500, 5000], [16]),
        ([*WEEK, *WEEK[:5], 600, 900, 5000], [13]),
        ([*WEEK, 5000, 2500, 2500, 5000], [9]),
    ],
    ids=[
        "empty",
        "early file",
        "thin",
        "a half",
        "two thirds",
        "a Tuesday",
        "a Saturday",
        "the first of two, behind which the second waits",
    ],
)
def test_an_epoch_that_came_in_part_is_a_gap(users, expected):
    assert gaps(users) == expected


@pytest.mark.parametrize(
    "users",
    [
        [900, 900, 900, 900, 900, 400, 400, 900],
        WEEK * 4,
        [4, 1, 5, 4],
        [100 * 2**n for n in range(9)],
        [40, 55, 30, 60, 45, 20, 15, *WEEK, *WEEK],
        [20_000, 11_000, 8000, 6500, 6000, 5000, 5000, 5200, 5000, 5000],
        [5000, 5000, 15_000, 5000, 5000, 1200, 900, *WEEK, *WEEK],
        [3000] * 9,
    ],
    ids=["first weekend", "weekends", "tiny", "growth", "small first week", "launch", "a spike", "level"],
)
def test_ordinary_ups_and_downs_are_no_gaps(users):
    assert gaps(users) == []


def test_weekends_with_nobody_are_gaps_only_until_they_are_known():
    assert [epoch for epoch in gaps(([3000] * 5 + [0, 0]) * 4) if epoch > 7] == []


def test_nights_are_no_gaps_and_half_of_an_hour_is():
    users = np.tile(np.round(2000 + 1700 * np.sin(np.arange(24) / 24 * 2 * np.pi)), 20).astype(int)
    assert gaps(users.tolist(), HOURS) == []
    users[400] //= 2
    assert gaps(users.tolist(), HOURS) == [401]


def test_a_year_of_noisy_weeks_has_few_gaps():
    noise = np.exp(np.random.default_rng(0).normal(0, 0.08, 364))
    assert len(gaps(np.round(np.tile(WEEK, 52) * noise).astype(int).tolist())) <= 2
