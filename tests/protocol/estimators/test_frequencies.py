import math

import numpy as np
import pytest

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol import InputError
from ldpstream.protocol.accountant import audit
from ldpstream.protocol.estimators.leaders import oracle_for
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.noise import TICKS, Noise, digest
from ldpstream.protocol.schedule.schedulers import scheduler_for
from support import reference, worlds
from support.worlds import ITEMS, ItemWorld, frequency

TAIL = [f"tail-{number:03}" for number in range(500)]


def test_paper_equals_the_dense_reference():
    n, events = 400, 1000
    expect = {"events_per_epoch": events}
    plan = worlds.study(8, calibration="paper", epsilon=40.0, users=n, expect=expect, statistic=frequency()).plan()
    first = np.array([0.95, 0.8, 0.5, 0.5, 0.5, 0.8, 0.0, 0.25])
    world = ItemWorld.draw(np.column_stack([first, *[(1 - first) / 3] * 3]), ITEMS, n, events)
    words, width = world.encoder.encode(ITEMS), 20 * n
    phi = plan.randomizer.projection.signs(words.keys, np.arange(width)[:, None]) / math.sqrt(width)
    noise, users = Noise(worlds.key(), plan.fingerprint), digest(world.ids)
    expected = reference.HeavyThresh(n, 8, n, 1, events, 40.0, 0.05, phi).run(
        world.means,
        lambda t, purpose: (noise.draw(users, t, purpose) / TICKS).tolist(),
        lambda t: (noise.draw(users, t, "row") % width).tolist(),
    )
    messages, readings, _ = world.follow(plan)
    scheduler, oracle = scheduler_for(plan), oracle_for(plan)
    for sent, reading, (votes, answers, update, shares) in zip(messages, readings, expected, strict=True):
        assert sent.votes.values.tolist() == votes
        assert sent.answers.values.tolist() == answers
        assert reading.updated == update
        oracle.add(scheduler.end_epoch(reading.tally)[0])
        assert oracle.ask(words).estimate == pytest.approx(shares, abs=1e-9)
    assert 2 < sum(reading.updated for reading in readings) < 8


def test_papers_caps_keep_it_within_epsilon_and_its_size_limit_is_stated():
    keys = {"calibration": "paper", "epsilon": 1.0, "users": 10**6, "expect": {"events_per_epoch": 1000}}
    plan = worlds.study(365, statistic=frequency(), **keys).plan()
    assert 0.7 < audit(plan).epsilon_spent <= 0.75
    assert "square of the users" in plan.warnings[-1]
    with pytest.raises(InputError, match=r"statistic\.dictionary"):
        worlds.study(365, statistic=frequency(None), **keys).plan()


def leaders(items, shares, users, epochs=1, events=1, dictionary=None, expect=None, **keys):
    statistic = frequency(dictionary, **keys)
    study = worlds.study(epochs, epsilon=4.0, users=users, statistic=statistic, expect=expect or {})
    population = ItemUsers(users, events, items, shares, ItemEncoder(study.statistic.dictionary), seed=0)
    return [reading.result.series if reading.result else {} for reading in run_protocol(study, population, 0)]


@pytest.mark.parametrize("dictionary", [[*TAIL, "new"], None], ids=["dictionary", "discovery"])
def test_a_new_item_is_listed_in_the_epoch_it_arrives(dictionary):
    def shares(epoch):
        return np.append(zipf(500), 0) if epoch < 9 else np.append(0.8 * zipf(500), 0.2)

    expect = {"changes": 1, "smallest_change": 0.2, "events_per_epoch": 100}
    listed = leaders([*TAIL, "new"], shares, 30_000, 16, 100, dictionary, expect, top=3)
    assert ["new" in top for top in listed] == [False] * 8 + [True] * 8
    assert all(len(top) <= 3 for top in listed)
    assert listed[8]["new"].estimate == pytest.approx(0.2, abs=0.03)
    assert listed[7]["tail-000"].estimate == pytest.approx(zipf(500)[0], abs=0.03)


def test_an_item_that_is_listed_only_when_it_is_lucky_still_has_an_honest_interval():
    """At this size, an item stands out only now and then, and its share is then overstated."""
    items, shares = TAIL[:41], np.append(np.full(40, 0.94 / 40), 0.06)
    study = worlds.study(1, epsilon=1.0, users=6000, calibration="adaptive", statistic=frequency(items))
    intervals = []
    for seed in range(150):
        population = ItemUsers(6000, 1, items, lambda _: shares, ItemEncoder(items), seed=seed)
        (reading,) = run_protocol(study, population, seed)
        intervals += [(found, shares[items.index(item)]) for item, found in reading.result.series.items()]
    assert len(intervals) >= 10
    assert np.mean([found.estimate > 1.3 * truth for found, truth in intervals]) > 0.5
    assert np.mean([found.low <= truth <= found.high for found, truth in intervals]) >= 0.9


def test_strings_are_discovered_up_to_the_limit_and_none_is_invented():
    found = ["x", "/checkout/step-1", "/checkout/step-2", "café ☕", "exactly twenty-four byte"]
    items = [*found, "one byte over twenty-four", *TAIL]
    (listed,) = leaders(items, lambda _: np.r_[[0.1] * 6, [0.4 / 500] * 500], 60_000, longest=24)
    assert set(listed) == set(found)


def test_noise_alone_lists_nothing():
    items = [str(number) for number in range(20_000)]
    for dictionary in (items, None):
        assert not any(leaders(items, lambda _: np.full(20_000, 1 / 20_000), 20_000, 8, dictionary=dictionary))


def test_the_panel_pools_epochs_to_find_an_item_and_drops_it_when_it_goes():
    def shares(epoch):
        return np.r_[0.1, [0.9 / 500] * 500] if epoch <= 40 else np.r_[0, [1 / 500] * 500]

    listed = leaders(["rare", *TAIL], shares, 6000, 80, dictionary=["rare", *TAIL], expect={"events_per_epoch": 1})
    assert ["rare" in listed[epoch] for epoch in (0, 39, 79)] == [False, True, False]
