"""`private_filter` and `not`, from events to what is published."""

import json

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.analysis import Oracle, track
from ldpstream.protocol import InputError
from ldpstream.schemas import parse_study
from ldpstream.schemas.compiling import compiled
from support import worlds
from support.command import avro_rows, write_parquet, write_study
from support.tolerances import assert_covers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REQUESTS = {"where": {"event": ["request"]}, "private_filter": True}
STATISTICS = {
    "rate": {"value": "ms", "kind": "rate", "above": 300},
    "mean": {"value": "ms", "kind": "mean", "range": [0, 1000]},
    "distribution": {"value": "ms", "kind": "distribution", "edges": [100, 300]},
    "dictionary": {"value": "page", "kind": "frequency", "dictionary": ["/cart", "/home", "/pay"]},
    "discovery": {"value": "page", "kind": "frequency", "longest": 5},
}


def events(users, days, with_a_value, seed=0):
    """Those who have no request have a crash with other cells, or a request with none."""
    random, count = np.random.default_rng(seed), users * days
    counts, is_blank = random.random(count) < with_a_value, random.random(count) < 0.5
    ms, page = random.uniform(0, 400, count), random.choice(["/home", "/cart"], count, p=[0.7, 0.3])
    columns = {
        "user": np.tile(np.arange(users), days),
        "time": worlds.START + np.repeat(np.arange(days), users) * worlds.DAY,
        "event": np.where(counts | is_blank, "request", "crash"),
        "ms": pa.array(np.where(counts, ms, 900), mask=~counts & is_blank),
        "page": pa.array(np.where(counts, page, "/pay"), mask=~counts & is_blank),
        "os": np.where(np.arange(count) % 2, "ios", "android"),
    }
    return pa.table(columns)


def keys_of(*names, days=1, **keys):
    own = {key: value for key, value in worlds.adaptive_keys(days, **keys).items() if key not in ("statistic", "input")}
    return own | {"metrics": [{"name": name} | STATISTICS[name] | REQUESTS for name in names]}


def test_nothing_exact_depends_on_who_has_a_row_that_counts(ldpstream, key_file):
    study = write_study(keys_of(*STATISTICS, days=3, segments={"os": ["ios", "android"]}))
    exact = []
    for name, with_a_value in {"most": 0.95, "few": 0.3}.items():
        ldpstream(
            "run", study, write_parquet(events(1000, 3, with_a_value), name), "--out", name + "-out", "--until", 3
        )
        rows = avro_rows(f"{name}-out/public/estimates.avro")
        exact.append([(row["epoch"], row["metric"], row["segment"], row["active"]) for row in rows])
    assert exact[0] == exact[1]
    assert sum(active for _, _, segment, active in exact[0] if not segment) == 3000


def test_a_row_with_no_usable_weight_still_makes_its_user_active():
    table = events(300, 1, 0.9).append_column("n", pa.array([1.0, 0.0, None] * 100))
    keys = keys_of("mean") | {"input": {"weight": "n", "max_rejected": 0.5}}
    assert track(parse_study(keys), table)["active"].to_pylist() == [300]


@pytest.mark.parametrize("calibration", ["adaptive", "tuned"])
@pytest.mark.parametrize(
    ("name", "truth"), [("rate", 0.25), ("mean", 200), ("distribution", 0.25), ("dictionary", 0.7), ("discovery", 0.7)]
)
def test_the_estimate_is_of_the_users_who_have_a_value(name, truth, calibration, key_file):
    statistic = {key: value for key, value in STATISTICS[name].items() if key != "value"} | REQUESTS
    given = {"value": STATISTICS[name]["value"]}
    keys = worlds.study_keys(1, epsilon=5.0, users=20_000, calibration=calibration, input=given, statistic=statistic)
    (row,) = track(parse_study(keys), events(20_000, 1, 0.5), key_file=key_file).to_pylist()
    found = (row.get("top") or row.get("bins") or [row])[0]
    assert found["estimate"] == pytest.approx(truth, abs=found["high"] - found["low"])  # four standard errors
    assert found["high"] - found["low"] < truth / 3
    if "top" in row:
        assert [leader["item"] for leader in row["top"]] == ["/home", "/cart"]


def test_an_oracle_in_a_folder_gives_shares_among_those_who_have_an_item(ldpstream, key_file):
    study, table = write_study(keys_of("dictionary", days=3, epsilon=5.0)), events(9000, 3, 0.5)
    ldpstream("run", study, write_parquet(table, "events"), "--out", "out", "--until", 3, "--key", key_file)
    assert Oracle("out").query(["/home", "/pay"]).estimate == pytest.approx([0.7, 0], abs=0.04)


@pytest.mark.parametrize("with_a_value", [0.9, 0.3])
def test_intervals_hold_with_a_handful_of_answers_a_day(with_a_value, key_file):
    coverages = []
    for seed in range(8):
        study = parse_study(keys_of("rate", days=40, name=f"trial {seed}"))
        rows = track(study, events(300, 40, with_a_value, seed), key_file=key_file).to_pylist()
        coverages.append(np.mean([row["low"] <= 0.25 <= row["high"] for row in rows if row["low"] is not None]))
    assert_covers(coverages)


def test_a_first_input_in_which_nobody_has_a_value_is_refused():
    with pytest.raises(InputError, match=r"For mean, .* rows have no usable value"):
        track(parse_study(keys_of("mean")), events(100, 1, 0))


def test_the_papers_calibration_has_no_private_filter():
    with pytest.raises(InputError, match='private_filter needs calibration = "adaptive" or "tuned"'):
        worlds.study(calibration="paper", statistic={"kind": "rate", "private_filter": True})


def test_plan_says_what_it_costs(ldpstream):
    study = write_study(keys_of("rate", "dictionary", epsilon=4.0))
    assert "private_filter hides who has a value for rate" in ldpstream("plan", study).out
    for metric in json.loads(ldpstream("plan", study, "--json").out)["metrics"]:
        costs = metric["cost_of_private_filter"]
        assert 1.1 < costs["0.9"] < 1.3 < costs["0.7"] < 1.7 < 3.3 < costs["0.3"] < 4


@pytest.mark.parametrize(
    ("where", "active"),
    [({"not": ["debug"]}, 3), ({"not": "debug"}, 3), ({"not": ["debug", 7]}, 2), ({"not": [7], "above": 0}, 0)],
)
def test_not_leaves_out_the_values_that_it_lists_and_keeps_missing_ones(where, active):
    columns = {"user": range(5), "time": [worlds.START.item()] * 5, "value": [1] * 5}
    table = pa.table(columns | {"build": ["debug", " debug", "release", None, "7"]})
    study = parse_study(worlds.adaptive_keys(1, input={}, statistic={"kind": "rate", "where": {"build": where}}))
    if active:
        assert track(study, table)["active"].to_pylist() == [active]
    else:
        with pytest.raises(InputError, match="No row meets the where"):
            track(study, table)


@pytest.mark.parametrize(
    ("keys", "version"),
    [({"where": {"a": ["b"]}}, 1), ({"where": {"a": {"not": ["b"]}}}, 2), ({"private_filter": True}, 2)],
)
def test_clients_that_would_ignore_a_key_refuse_the_plan_that_has_it(keys, version):
    assert compiled(parse_study(worlds.adaptive_keys(3, statistic={"kind": "rate"} | keys))).format_version == version
