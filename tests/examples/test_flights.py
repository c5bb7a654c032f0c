import runpy
from pathlib import Path

import numpy as np
import pandas as pd

from support import worlds
from support.tolerances import assert_covers

FLIGHTS = Path(__file__).parents[2] / "examples/flights"
example = runpy.run_path(str(FLIGHTS / "compare.py"))


def test_late_arrivals_are_within_three_points(ldpstream, tmp_path):
    flights = example["extract_flights"](tmp_path)
    truth = example["true_shares"](example["read_flights"](flights))
    errors = []
    for seed in range(3):
        Path("key").write_bytes(worlds.key(seed))
        ldpstream("run", FLIGHTS / "study.toml", flights, "--out", seed, "--key", "key")
        estimates = pd.read_csv(f"{seed}/public/estimates.csv", index_col="epoch").estimate
        errors += list((estimates - truth).abs())
    assert len(errors) == 39
    assert np.mean(errors) <= 0.03


def test_delays_by_origin_lie_within_their_intervals(key_file):
    delays = runpy.run_path(str(FLIGHTS / "delays.py"))
    flights = delays["read_flights"]()
    truth, trials = delays["true_quantiles"](flights), []
    for seed in range(8):
        key_file.write_bytes(worlds.key(seed))
        trials.append(delays["compared"](flights, truth, key_file))
    assert_covers([rows.truth.between(rows.low, rows.high).mean() for rows in trials])
    rows = pd.concat(trials, ignore_index=True)
    assert len(rows) == 8 * 4 * 3 * 2
    assert (rows.estimate - rows.truth).abs()[rows["quantile"] == 0.5].mean() < 2
