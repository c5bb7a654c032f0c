import numpy as np

from ldpstream.readers.sums.by_epoch import rows_with_least_hashes


def test_the_least_hashes_of_every_epoch_are_among_the_rows():
    random = np.random.default_rng(0)
    by_epoch = {
        1: random.integers(2**20, size=5000),
        2: random.integers(2**20, size=5000),
        3: random.integers(2**20, size=7),
        4: np.repeat(random.integers(2**20, size=20), 300),
        5: random.integers(2**19, 2**20, size=5000),
    }
    epochs = np.repeat(list(by_epoch), [len(own) for own in by_epoch.values()])
    hashes = np.concatenate(list(by_epoch.values()))
    rows = rows_with_least_hashes(epochs, hashes, 20, 16)
    for epoch, own in by_epoch.items():
        assert np.unique(hashes[rows][epochs[rows] == epoch])[:16].tolist() == np.unique(own)[:16].tolist()
    assert np.count_nonzero(epochs[rows] == 1) < 200
