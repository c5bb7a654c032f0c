"""What a device says of its past is coarse, possible, and right on average."""

import numpy as np
import pytest

from ldpstream.protocol.messages import RESERVE_UNITS
from ldpstream.protocol.noise import TICKS
from ldpstream.protocol.parts.reserve import INVERSE_CHANCES, reweighted
from ldpstream.protocol.user.coarsening import Past, coarsened

COPIES = 4096
EVEN_DRAWS = (np.arange(COPIES) + 0.5) / COPIES


def said(past, epoch, has_answer=False):
    columns = Past(*(np.full(COPIES, each) for each in past))
    return coarsened(columns, epoch, np.full(COPIES, has_answer), lambda _: (EVEN_DRAWS * TICKS).astype(np.int64))


@pytest.mark.parametrize(
    "past", [(1, 0, 0, RESERVE_UNITS), (6, 30, 77, 5_000_000), (16, 15, 255, 0), (21, 90, 250, 99)]
)
def test_it_has_no_bias(past):
    number, age, stratum, reserve = coarse = said(past, 400)
    assert age.mean() / max(1, number[0] - 1) == pytest.approx(past[1] / max(1, past[0] - 1), abs=0.01)
    assert INVERSE_CHANCES[stratum].mean() == pytest.approx(INVERSE_CHANCES[past[2]], rel=1e-3)
    assert reserve.mean() == pytest.approx(past[3], abs=RESERVE_UNITS / COPIES)
    assert all(len(set(column)) <= 2 for column in coarse)
    assert set(said(past, 400, has_answer=True).stratum) == {past[2]}


def test_a_collector_finds_it_possible_and_in_the_same_turn_class():
    for epoch in range(1, 20):
        for number, age in ((n, a) for a in range(epoch) for n in range(1, a + 2)):
            coarse = said((number, age, 9, 9), epoch)
            assert ((coarse.number <= coarse.age + 1) & (coarse.age < epoch)).all()
            assert {(int(n).bit_length(), int(n).bit_count() == 1) for n in set(coarse.number)} == {
                (number.bit_length(), number.bit_count() == 1)
            }


@pytest.mark.parametrize("factor", [0.3, 1, 2.5])
def test_a_stratum_is_reweighted_without_bias(factor):
    strata = reweighted(np.full(COPIES, 43), np.full(COPIES, factor), EVEN_DRAWS)
    assert INVERSE_CHANCES[strata].mean() == pytest.approx(factor * INVERSE_CHANCES[43], rel=1e-3)
