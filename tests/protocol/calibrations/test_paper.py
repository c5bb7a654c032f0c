import re

import numpy as np
import pytest

from ldpstream.protocol import InputError
from ldpstream.protocol.calibrations import paper
from ldpstream.protocol.noise import TICKS, Noise, digest
from support import reference, worlds
from support.worlds import World


def paper_study(count=16, events=2000, **keys):
    return worlds.study(count, **{"calibration": "paper", "expect": {"events_per_epoch": events}} | keys)


def rungs_world():
    """Changes of many sizes, so that each rung of the ladder is used."""
    rates = np.array([0.1] + [0.32] * 5 + [0.65] * 3 + [0.2] * 3 + [0.35] * 4)
    return World.draw(rates, 3000, events=2000)


def flipping_world():
    steps = np.arange(16)[:, None] + np.arange(3000) % 2
    return World.draw(np.where(steps // 2 % 2, 0.98, 0.02), 3000, events=2000)


@pytest.mark.parametrize(
    ("world", "events", "epsilon"),
    [(rungs_world, 2000, 12.0), (flipping_world, 2000, 12.0), (flipping_world, 20000, 12.0)],
)
def test_paper_equals_the_line_by_line_reference(world, events, epsilon):
    world, plan = world(), paper_study(events=events, epsilon=epsilon, users=3000).plan()
    thresh = reference.Thresh(n=3000, T=16, L=3000, m=1, ell=events, eps=epsilon, delta=0.05)
    noise, users = Noise(worlds.key(), plan.fingerprint), digest(world.ids)
    expected = thresh.run(world.means.tolist(), lambda t, purpose: (noise.draw(users, t, purpose) / TICKS).tolist())
    messages, readings, _ = world.follow(plan)
    for sent, reading, (votes, answers, update, estimate) in zip(messages, readings, expected, strict=True):
        assert sent.votes.values.tolist() == votes
        assert sent.answers.values.tolist() == answers
        assert reading.updated == update
        assert reading.result.estimate == pytest.approx(estimate, abs=1e-12)
    assert sum(reading.updated for reading in readings) >= 2


@pytest.mark.parametrize("seed", range(3))
def test_theorem_4_3_holds(seed):
    study = paper_study(events=100_000, epsilon=4.0, users=200_000)
    promise = paper.theorem(study.setting_of(study.all_metrics[0]))
    assert promise.bound < 0.25
    assert promise.changes == 3
    rates = np.array([0.1] * 4 + [0.7] * 4 + [0.62] * 3 + [0.2] * 5)
    _, readings, _ = World.draw(rates, 200_000, events=100_000, seed=seed).follow(study.plan(), seed)
    for reading, rate in zip(readings, rates, strict=True):
        assert abs(reading.result.estimate - rate) <= promise.bound
        assert reading.result.low <= rate <= reading.result.high
        assert reading.status == "ok"


def test_after_the_last_update_the_estimate_is_kept_and_marked():
    plan = paper_study(events=20000, epsilon=12.0, users=3000).plan()
    world = World.draw(np.repeat([0.1, 0.9, 0.1, 0.9], 4), 3000, events=20000)
    _, readings, ledger = world.follow(plan)
    assert plan.updates == 2
    assert [reading.epoch for reading in readings if reading.updated] == [1, 5]
    assert [reading.status for reading in readings] == ["ok"] * 8 + ["exhausted"] * 8
    assert {reading.result.estimate for reading in readings[4:]} == {readings[4].result.estimate}
    assert all(reading.result.low <= 0 and reading.result.high >= 1 for reading in readings[8:])
    assert ledger.answers.max() == 2


def test_spent_voters_do_not_pass_for_calm():
    plan = paper_study(events=2000, epsilon=2.0, users=3000).plan()
    assert (plan.roles.yes_votes, plan.updates) == (1, 2)
    _, readings, ledger = World.draw(np.repeat([0.02, 0.98, 0.02, 0.98], 4), 3000, events=2000).follow(plan)
    assert ledger.yes_votes.max() == 1
    assert [reading.epoch for reading in readings if reading.updated] == [1, 5]
    assert [reading.status for reading in readings] == ["ok"] * 5 + ["exhausted"] * 11


def test_too_few_voters_leave_the_interval_open():
    plan = paper_study(events=100_000, epsilon=4.0, users=200_000).plan()
    _, readings, _ = World.draw([0.3] * 16, 2000, events=100_000).follow(plan)
    assert readings[0].result.high - readings[0].result.low < 1.2
    assert readings[1].result.high == np.inf


def test_a_broken_assumption_names_the_number_to_change():
    with pytest.raises(InputError, match=r"Assumption 4\.2") as refusal:
        paper_study(events=10, epsilon=1.0, users=300).plan()
    users = int(re.search(r"users to at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    epsilon = float(re.search(r"epsilon to at least ([\d.]+\d)", str(refusal.value))[1])
    assert paper_study(events=10, epsilon=1.0, users=users).plan().roles.yes_votes == 1
    assert paper_study(events=10, epsilon=epsilon, users=300).plan().roles.yes_votes == 1
    with pytest.raises(InputError, match="afford to signal a change"):
        paper_study(events=10, epsilon=1.0, users=users - 1).plan()


@pytest.mark.parametrize(("events", "cause"), [(10**8, "not positive"), (10**6, "afford to send a value")])
def test_an_impossible_estimate_names_the_number_to_change(events, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        paper_study(events=events, epsilon=1.0, users=10**5).plan()
    most = int(re.search(r"at most ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert paper_study(events=most, epsilon=1.0, users=10**5).plan().updates == 1


def test_a_bound_above_one_is_warned_about():
    (warning,) = paper_study(365, events=1000, epsilon=1.0, users=10**6).plan().warnings
    assert "4.49 times" in warning
    assert not paper_study(events=100_000, epsilon=4.0, users=200_000).plan().warnings
