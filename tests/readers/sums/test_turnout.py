import numpy as np
import pytest

from ldpstream.protocol.hashing.mixing import mix
from ldpstream.readers.sums.turnout import Turnout


@pytest.mark.parametrize("users", [1, 511, 512, 30_000])
def test_users_are_counted_once_however_their_rows_are_cut(users):
    hashes = mix(np.random.default_rng(0).permutation(3 * users) % users)
    whole = Turnout.of(np.full(len(hashes), 7), hashes)
    assert Turnout.union(Turnout.of(np.full(len(part), 7), part) for part in np.array_split(hashes, 5)) == whole
    # Four standard errors of a sketch that keeps 512 hashes.
    assert whole.counts == {7: users if users < 512 else pytest.approx(users, rel=4 / 510**0.5)}
