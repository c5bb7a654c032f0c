from collections import Counter

import numpy as np
import pytest

from ldpstream.protocol.segments import OTHER_SEGMENT, SegmentCounts, segment_key

KEYS = np.array([segment_key(value) for value in ("ios", "android", "web", "")])


def as_counter(values, times):
    assert values.tolist() == sorted(set(values.tolist()))
    return Counter(dict(zip(values.tolist(), times.tolist(), strict=True)))


@pytest.mark.parametrize("rows", [0, 1, 500])
@pytest.mark.parametrize("parts", [1, 3])
def test_counts_by_segment_are_the_plain_counts(rows, parts):
    random = np.random.default_rng(0)
    keys, values = random.choice(KEYS[:3], rows), random.choice([0, 1, 255, 2**36], rows)
    counts = SegmentCounts.sum([SegmentCounts.of(keys[n::parts], values[n::parts]) for n in range(parts)])
    assert as_counter(*counts.totals()) == Counter(keys.tolist())
    for key in KEYS.tolist():
        assert as_counter(*counts.of_segment(key)) == Counter(values[keys == key].tolist())
        apart = counts.keeping_apart([key])
        assert as_counter(*apart.of_segment(key)) == Counter(values[keys == key].tolist())
        assert as_counter(*apart.of_segment(segment_key(OTHER_SEGMENT))) == Counter(values[keys != key].tolist())
