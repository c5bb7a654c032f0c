from collections import Counter

import numpy as np
import pytest

from ldpstream.protocol.user.grouping import groups_of


@pytest.mark.parametrize("step", [1, 1000, 2**40], ids=["in a table", "packed", "too wide to pack"])
@pytest.mark.parametrize("rows", [0, 1, 500])
def test_every_way_of_grouping_gives_the_plain_sums(step, rows):
    random = np.random.default_rng(0)
    (first, second), values = random.integers(3, 9, (2, rows)) * step, random.integers(-(2**55), 2**57, rows)
    keys, sums = list(zip(first.tolist(), second.tolist(), strict=True)), Counter()
    for key, value in zip(keys, values.tolist(), strict=True):
        sums[key] += value
    groups = groups_of(first, second)
    assert list(zip(*groups.keys, strict=True)) == sorted(sums)
    assert groups.sums(values).tolist() == [sums[key] for key in sorted(sums)]
    assert groups.sizes().tolist() == [keys.count(key) for key in sorted(sums)]
