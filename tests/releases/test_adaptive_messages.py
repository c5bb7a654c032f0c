"""Pins who an adaptive study calls, and what they send.

A running study must go on as it began, so a digest here may never change. New rules come under a new study key.
"""

import hashlib

import numpy as np
import pytest

from ldpstream.schemas import parse_study
from support import worlds

STEPS = np.repeat([0.2, 0.5, 0.25, 0.6, 0.57, 0.3], [12, 2, 16, 10, 10, 10])
WAVE = 0.4 + 0.02 * np.abs(np.arange(60) % 20 - 10)


def rates(series, users, events, *, stay=None):
    """`RandomState`, unlike `default_rng`, promises the same draws in every release of numpy."""
    random, epochs = np.random.RandomState(0), np.arange(len(series))[:, None]
    counts = np.full((len(series), users), events)
    if stay:
        first = random.randint(0, len(series), users)
        counts *= (first <= epochs) & (epochs < first + random.geometric(1 / stay, users))
    return worlds.World(counts, random.binomial(counts, series[:, None]) / events)


def items(users):
    leader = np.eye(len(worlds.ITEMS))[np.arange(30) // 10]
    shares = np.repeat(leader[:, None], users, axis=1)
    return worlds.ItemWorld(np.full((30, users), 100), shares, worlds.ITEMS, tuple(sorted(worlds.ITEMS)))


CASES = {
    "full cohorts": (worlds.adaptive_keys(60, epsilon=6.0), lambda: rates(STEPS, 10_000, 400)),
    "thin cohorts": (worlds.adaptive_keys(60, epsilon=1.0), lambda: rates(STEPS, 12_000, 400)),
    "drift and few events": (worlds.adaptive_keys(60, epsilon=4.0), lambda: rates(WAVE, 10_000, 10)),
    "turnover and no end": (worlds.adaptive_keys(horizon=30, epsilon=4.0), lambda: rates(STEPS, 30_000, 400, stay=8)),
    "items": (worlds.adaptive_keys(30, epsilon=4.0, statistic=worlds.frequency()), lambda: items(4000)),
}
DIGESTS = {
    "full cohorts": "d595d148169bab29",
    "thin cohorts": "7c5bace837756bdf",
    "drift and few events": "aa87efffaa04fe5d",
    "turnover and no end": "13219063696a17c2",
    "items": "87260f027b21cfdc",
}


def digest_of(name):
    keys, world = CASES[name]
    exchanges, _, _ = world().follow(parse_study(keys).plan())
    sent = [
        (reports.epoch, reports.users.tolist(), reports.values.tolist())
        for exchange in exchanges
        for reports in (exchange.votes, exchange.estimates)
    ]
    assert any(exchange.votes.users.size for exchange in exchanges)
    return hashlib.sha256(repr(sent).encode()).hexdigest()[:16]


@pytest.mark.parametrize("name", CASES)
def test_an_adaptive_study_sends_the_messages_that_it_always_has(name):
    assert digest_of(name) == DIGESTS[name]
