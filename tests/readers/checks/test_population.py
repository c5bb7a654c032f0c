"""Whose ids look new, and whose do not. Each epoch is a set of numbered users."""

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.readers.checks.findings import Findings
from ldpstream.readers.sums.summaries import Summarizer
from support import worlds

RANDOM = np.random.default_rng(0)


def some(count, among, first=0):
    return first + RANDOM.choice(among, count, replace=False)


def findings(epochs, **given):
    study = worlds.study(40, input=given)
    days = np.repeat(np.arange(len(epochs)), list(map(len, epochs)))
    table = pa.table({"user": np.concatenate(epochs), "time": worlds.START + days * worlds.DAY, "value": days % 2})
    summary = Summarizer(study).summarize(table)
    return Findings.of(study, 0, summary.turnout, summary.turnout.counts, summary.cells)


DAILY = [np.arange(3000)] * 4
SELDOM = [some(3000, 30_000) for _ in range(10)]


@pytest.mark.parametrize(
    ("epochs", "stopped"),
    [
        ([*DAILY, 10**6 + DAILY[0], 10**6 + DAILY[0]], 5),
        ([*SELDOM, some(3000, 30_000, 10**6)], 11),
        ([*DAILY, np.r_[DAILY[0], 10**6 + DAILY[0]], 10**6 + DAILY[0], 10**6 + DAILY[0]], 5),
        ([np.arange(200)] * 3 + [np.arange(200, 400)], 4),
    ],
    ids=["daily users", "seldom users", "at noon", "few users"],
)
def test_ids_that_all_change_are_a_stop_until_they_are_called_new_users(epochs, stopped):
    found = findings(epochs)
    assert found.first_stop(40) == stopped
    assert f"input.new_users_in = [{stopped}]" in found.stops[stopped]
    assert not findings(epochs, new_users_in=[stopped]).stops


@pytest.mark.parametrize(
    "epochs",
    [
        SELDOM,
        [np.arange(3000 * day, 3000 * (day + 1)) for day in range(10)],
        [np.arange(round(1000 * 1.3**day)) for day in range(10)],
        ([np.arange(4000)] * 5 + [np.arange(3700, 4400)] * 2) * 3,
        [some(20, 100) for _ in range(30)],
    ],
    ids=["seldom users", "nobody returns", "growth", "mostly other people at weekends", "tiny"],
)
def test_ordinary_comings_and_goings_stop_nothing(epochs):
    assert not findings(epochs).stops


def test_a_surge_and_a_partial_change_of_ids_are_warnings():
    surge = findings([*DAILY, np.arange(8000), *DAILY])
    assert (surge.stops, list(surge.warnings)) == ({}, [5])
    assert "times the usual number" in surge.warnings[5][0]
    partial = findings([*DAILY, np.arange(1600, 4600)])
    assert not partial.stops
    assert "spends ε twice" in partial.warnings[5][0]
