import numpy as np

from ldpstream.protocol.parts.reserve import CHANCES, strata_of


def test_a_stratum_is_the_highest_chance_that_is_not_above():
    chances = np.r_[CHANCES, np.random.default_rng(0).random(1000) ** 9, 0]
    strata = strata_of(chances)
    assert (CHANCES[strata] <= chances).all()
    assert (np.r_[2, CHANCES][strata] > chances).all()
