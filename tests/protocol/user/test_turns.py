"""Who is called from the reserve."""

import numpy as np
import pytest

from ldpstream.protocol.evidence import PLAIN_WEIGHT, Evidence
from ldpstream.protocol.messages import STRATA, Bulletin, Counts, Schedule, Tally
from ldpstream.protocol.parts.reserve import CHANCES, RESPONDENT, UNCALLED, VOTER, Reserve
from ldpstream.protocol.user.turns import TurnLedger, take_turn

USERS = 40_000
LOTS = (np.arange(USERS) * 0.618033988749895) % 1


def turns(roles, present, schedule):
    ledger = TurnLedger.blank(USERS)
    for epoch, users in enumerate(present, start=1):
        yield epoch, take_turn(roles, ledger, LOTS, Bulletin(epoch, 1, 1, schedule), users), ledger


def reserve(horizon, has_end=True):
    return Reserve(horizon, has_end, cohort=100, first_gap=1, first_stretch=10)


def test_steady_users_are_called_evenly_and_all_by_the_end():
    called = [
        np.count_nonzero(ledger.called_at == epoch)
        for epoch, _, ledger in turns(reserve(20), [np.arange(USERS)] * 20, Schedule(99))
    ]
    assert called == pytest.approx([USERS / 20] * 20, rel=0.2)
    assert sum(called) > 0.99 * USERS


def test_with_no_end_half_outlast_the_horizon_and_some_are_always_left():
    left = [
        np.mean(ledger.role == UNCALLED)
        for _, _, ledger in turns(reserve(40, has_end=False), [np.arange(USERS)] * 200, Schedule(999))
    ]
    assert left[39] == pytest.approx(1 / 2, abs=0.04)
    assert 0 < left[-1] < left[-20]


def test_users_with_one_past_are_called_as_they_would_be_among_others():
    half, schedule = np.arange(0, USERS, 2), Schedule(99, voters_since=3, voter_hazard=0.1)
    *_, (_, _, alone) = turns(reserve(10), [half] * 6, schedule)
    *_, (_, _, mixed) = turns(reserve(10), [half, *[np.arange(USERS)] * 5], schedule)
    for name, column in alone.columns.items():
        assert np.array_equal(column[half], mixed.columns[name][half])


def test_users_in_groups_are_called_and_counted_as_they_would_be_a_few_at_a_time():
    random, roles, users = np.random.default_rng(0), reserve(10), 300
    together, apart = TurnLedger.blank(users), TurnLedger.blank(users)
    for epoch in range(1, 9):
        schedule = Schedule(99, attrition=(0.2, 0.1), voters_since=epoch // 3 * 3, voter_hazard=0.1, voter_turns=2)
        bulletin, active = Bulletin(epoch, 1, 1, schedule), np.flatnonzero(random.random(users) < 0.6)
        summed = take_turn(roles, together, LOTS[:users], bulletin, active)
        parts = [take_turn(roles, apart, LOTS[:users], bulletin, few) for few in np.array_split(active, 100)]
        assert np.array_equal(summed.packed, sum(part.packed for part in parts))
    assert set(together.role) == {UNCALLED, VOTER, RESPONDENT}
    for name, column in together.columns.items():
        assert np.array_equal(column, apart.columns[name])


def test_weights_stand_for_the_spent_as_well_as_for_newcomers():
    old_hands = np.arange(USERS // 2)
    present = [old_hands] * 12 + [np.arange(USERS)]
    *_, (epoch, summed, ledger) = turns(reserve(20), present, Schedule(99, attrition=(0.3, 0.0)))
    called = np.flatnonzero((ledger.called_at == epoch) & (ledger.role == RESPONDENT))
    is_new = called >= len(old_hands)
    answers = Counts(*np.unique(is_new * STRATA + ledger.stratum[called], return_counts=True))
    weights = Evidence.from_reserve(Tally(epoch, USERS, answers=answers, turns=summed), changed=False).sample.weighted
    assert is_new.mean() > 0.9
    assert weights[1] / weights.total == pytest.approx(0.5, abs=0.01)
    inverses = 1 / CHANCES[ledger.stratum[called]]
    assert weights.total / PLAIN_WEIGHT == pytest.approx(inverses.sum() ** 2 / (inverses**2).sum(), rel=0.03)
