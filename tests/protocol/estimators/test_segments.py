"""Which segments are compared with everyone before they came."""

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.analysis import track
from ldpstream.schemas import parse_study
from support import worlds


@pytest.mark.parametrize(
    ("users", "listed"),
    [([0, 0, 0, 300, 300, 300], True), ([0, 0, 0, 60, 300, 300], True), ([45, 48, 47, 70, 70, 70], False)],
    ids=["a release", "a slow rollout", "one that was there all along"],
)
def test_a_segment_that_differs_is_a_change_only_if_it_is_new(users, listed, key_file):
    ids, days = np.tile(np.arange(20_000), 6), np.repeat(np.arange(6), 20_000)
    is_odd = ids < np.array(users)[days]
    columns = {"user": ids, "time": worlds.START + days * worlds.DAY, "value": is_odd}
    study = parse_study(worlds.adaptive_keys(6, epsilon=6.0, input={}, segments={"version": "any"}))
    rows = track(
        study, pa.table(columns | {"version": np.where(is_odd, "odd", "usual")}), key_file=key_file
    ).to_pylist()
    own = [row for row in rows if row["segment"] == "version=odd"]
    assert own[-1]["low"] > 0.5
    assert [row["change"]["after"] > 0.8 for row in own if row["change"]] == ([True] if listed else [])
