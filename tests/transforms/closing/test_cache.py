import os

import numpy as np

from ldpstream.transforms.closing.cache import Cache


def test_values_that_grow_and_shrink_beyond_memory_share_one_unnamed_file(tmp_path, monkeypatch):
    monkeypatch.setattr("ldpstream.transforms.closing.cache.MOST_BYTES_IN_MEMORY", 200_000)
    cache, random, kept = Cache(str(tmp_path)), np.random.default_rng(0), {}
    open_before = len(os.listdir("/dev/fd"))
    for key in random.integers(50, size=300).tolist():
        kept[key] = random.integers(99, size=int(random.choice([1, 500, 20_000])))
        cache.put(key, kept[key])
    assert all(np.array_equal(cache.get(key), value) for key, value in kept.items())
    assert cache.get("other") is None
    assert len(os.listdir("/dev/fd")) <= open_before + 1
    assert list(tmp_path.iterdir()) == []
    cache.close()
