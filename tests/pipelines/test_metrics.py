"""Studies with metrics and segments."""

import json
from collections import Counter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from ldpstream.analysis import Oracle, results, track
from ldpstream.protocol import InputError
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.readers.cells.id_hashes import hashes_of
from ldpstream.schemas import parse_study
from ldpstream.transforms import Track, TrackMean
from support import metrics, worlds
from support.command import avro_rows, csv_rows, drop, snapshot, write_parquet, write_study
from support.internals import publishing_ids

FOUR_DAYS = {"start": "2026-01-06T00:00:00Z", "length": "1d", "count": 4}
KEYS = metrics.keys(epochs=FOUR_DAYS, epsilon=6.0)


def tables(out):
    return {name: content for name, content in snapshot(f"{out}/public").items() if "/" not in name}


def test_run_stream_the_transform_and_a_notebook_agree(ldpstream, key_file):
    log, study, key = metrics.log(), write_study(KEYS), ("--key", key_file)
    with publishing_ids():
        printed = ldpstream("run", study, write_parquet(log, "all"), "--out", "out", *key, "--keep-reports").out
    ldpstream("run", study, write_parquet(metrics.on_days(log, 6, 8), "a"), "--out", "parts", *key, "--shards", 1)
    drop(metrics.on_days(log, 9, 9), "in/b")
    ldpstream("stream", study, "--source", "in", "--out", "parts", *key, "--idle", "0s", "--shards", 3)
    stream = Stream()
    for day in range(6, 10):
        start = 1_767_225_600 + (day - 1) * 86_400
        stream.add_elements([TimestampedValue(metrics.on_days(log, day, day), start)]).advance_watermark_to(
            start + 86_400
        )
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        _ = pipeline | stream.advance_watermark_to_infinity() | Track(study, out="beam", key_file=key_file, shards=2)
    assert tables("out") == tables("parts") == tables("beam")
    rows, columns = (
        avro_rows("out/public/estimates.avro"),
        ["metric", "segment", "estimate", "top", "quantiles", "change"],
    )
    assert track(study, log, key_file=key_file).select(columns).to_pylist() == [
        {c: row[c] for c in columns} for row in rows
    ]
    assert "for version=2.10." in printed

    sent = avro_rows(*Path("out/public/reports").iterdir())
    reporters = Counter(row["user"] for row in sent if row["kind"] == "estimate")
    assert max(reporters.values()) == 1
    assert not reporters.keys() & {row["user"] for row in sent if row["kind"] == "vote"}
    assert len(reporters) == sum(row["reports"] for row in rows if not row["segment"])

    (ios,) = (row for row in rows if (row["epoch"], row["metric"], row["segment"]) == (4, "screens", "platform=ios"))
    assert Oracle("out", segment="platform=ios").query(["home"]).estimate == pytest.approx([ios["top"][0]["estimate"]])
    assert "There are: platform=android" in ldpstream("query", "out", "home", "--segment", "ios", status=2).err
    assert results("out", "quantiles").column_names == [
        "epoch",
        "metric",
        "segment",
        "quantile",
        "estimate",
        "low",
        "high",
    ]
    audit = json.loads(ldpstream("audit", study, "--out", "out", "--json").out)
    assert [each["share"] for each in audit["metrics"]] == [0.2, 0.4, 0.2, 0.2]
    assert audit["closed_epochs"] == 4
    assert audit["epsilon_spent"] == audit["epsilon_spent_so_far"] == pytest.approx(6)


def test_a_bad_release_calls_an_update_and_is_named(key_file):
    keys = metrics.keys(epochs=FOUR_DAYS | {"start": "2026-01-01T00:00:00Z", "count": 30}, epsilon=3.0)
    study = parse_study(
        keys
        | {"metrics": [{"name": "slow", "value": "share", "kind": "rate"}], "input": keys["input"] | {"weight": "n"}}
    )
    day, device = np.divmod(np.arange(30 * 40_000), 40_000)
    is_bad = (day >= 10) & (device % 10 == 0)
    log = {
        "device": device,
        "ts": 1_767_225_600 + day * 86_400,
        "n": np.full(len(day), 200),
        "share": np.random.default_rng(0).binomial(200, np.where(is_bad, 0.5, 0.1)) / 200,
        "platform": pa.array(["ios", "android"]).take(device % 3 % 2),
        "version": pa.array(["2.9", "2.10"]).take(is_bad * 1),
    }
    rows = track(study, pa.table(log), key_file=key_file).to_pylist()
    assert [row["epoch"] for row in rows if row["updated"] and not row["segment"]] == [1, 11]
    first = max((row for row in rows if row["change"] and row["epoch"] <= 11), key=lambda row: row["change"]["after"])
    assert (first["epoch"], first["segment"]) == (11, "version=2.10")
    assert (first["change"]["before"], first["change"]["after"]) == pytest.approx((0.1, 0.5), abs=0.08)


def test_the_cells_of_other_metrics_change_nothing(key_file):
    study, log = parse_study(KEYS), metrics.log()
    shares = [metric.share for metric in study.all_metrics]
    own = Deal.first(shares).metrics_of(hashes_of(log["device"].combine_chunks().cast(pa.string())), study.fingerprint)
    assert np.bincount(own) / len(own) == pytest.approx(shares, abs=0.03)
    spoiled = log.set_column(6, "battery", pc.if_else(own == 2, log["battery"].cast(pa.string()), "1,234 or worse"))
    assert track(study, spoiled, key_file=key_file) == track(study, log, key_file=key_file)


def test_stray_and_hostile_segments_do_no_harm(ldpstream):
    hostile = ["=cmd|' /C calc'!A0", "<script>alert(1)</script>", 'a\n1,"b";@c', "other"]
    versions = [hostile[n % 4] if n < 400 else f"secret-{n}" for n in range(30_000)]
    table = pa.table({"user": np.arange(30_000), "time": ["2024-01-01"] * 30_000, "value": [1] * 30_000, "v": versions})
    write_study(worlds.adaptive_keys(1, input={}, segments={"v": "any"}, name="+name"))
    ldpstream("run", "study.toml", write_parquet(table, "events"), "--out", "out")
    ldpstream("report", "out")
    rows = csv_rows("out/public/estimates.csv")
    assert [row["segment"] for row in rows] == ["", f"v={hostile[1]}", f"v={hostile[0]}", 'v=a 1,"b";@c', "v=other"]
    assert {row["metric"] for row in rows} == {"'+name"}
    assert results("out")["metric"][0].as_py() == "+name"
    assert "<script>" not in Path("out/public/report.html").read_text()
    assert not any(b"secret" in content for content in snapshot("out/public").values())
    assert Path("out/private/state.json").stat().st_size < 50_000


def test_a_users_segment_is_that_of_its_latest_row_in_any_order(key_file):
    rows = [
        {"user": user, "time": f"2024-01-01T{hour}:00:00", "value": 1, "v": version}
        for user in range(60)
        for hour, version in (("09", "z-old"), ("17", "b-new"), ("17", "a-new"))
    ]
    study = parse_study(worlds.adaptive_keys(1, input={}, segments={"v": "any"}))
    for order in (rows, rows[::-1]):
        assert track(study, pa.Table.from_pylist(order), key_file=key_file)["segment"].to_pylist() == ["", "v=b-new"]


@pytest.mark.parametrize("calibration", ["tuned", "adaptive"])
@pytest.mark.parametrize(
    ("statistic", "column", "truth"),
    [
        ({"kind": "rate", "one_of": ["crash", 404]}, "event", 0.5),
        ({"kind": "rate", "above": 10, "at_most": 30}, "ms", 0.5),
        ({"kind": "rate", "below": 20}, "ms", 0.25),
        ({"kind": "rate", "at_least": 20, "where": {"event": ["view", "crash"]}}, "ms", 0.5),
        ({"kind": "mean", "range": [0, 100], "where": {"ms": {"above": 20}}}, "ms", 35),
        ({"kind": "mean", "range": [0, 100], "user_range": [10, 20]}, "ms", 20),
        ({"kind": "rate", "one_of": "crash", "user_range": [0, 0.5]}, "event", 0.25),
    ],
)
@pytest.mark.filterwarnings("ignore:Whether a user has a row")
def test_conditions_and_ranges(statistic, column, truth, calibration, key_file):
    events = {"event": ["crash", "view", "404", None] * 4000, "ms": [10, 20, 30, 40] * 4000}
    table = pa.table(events | {"user": np.arange(16_000) // 4, "time": ["2024-01-01"] * 16_000})
    keys = worlds.study_keys(1, epsilon=8.0, calibration=calibration, input={"value": column}, statistic=statistic)
    (row,) = track(parse_study(keys), table, key_file=key_file).to_pylist()
    assert row["estimate"] == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("calibration", ["tuned", "adaptive"])
def test_quantiles_and_their_intervals(calibration, key_file):
    values = np.random.default_rng(0).exponential(100, 30_000)
    statistic = {
        "kind": "distribution",
        "edges": [25, 50, 75, 100, 150, 200, 300],
        "quantiles": [0.01, 0.5, 0.9, 0.999],
    }
    study = parse_study(worlds.study_keys(1, epsilon=3.0, calibration=calibration, input={}, statistic=statistic))
    table = pa.table({"user": np.arange(30_000), "time": ["2024-01-01"] * 30_000, "value": values})
    (row,) = track(study, table, key_file=key_file).to_pylist()
    assert [(each["low"], each["high"]) for each in row["quantiles"]] == [
        (-np.inf, 25),
        (50, 75),
        (200, 300),
        (300, np.inf),
    ]
    assert row["quantiles"][1]["estimate"] == pytest.approx(np.median(values), rel=0.06)
    shares = np.bincount(np.searchsorted(statistic["edges"], values)) / len(values)
    assert [each["estimate"] for each in row["bins"]] == pytest.approx(shares, abs=0.012)


def test_a_notebook_gets_back_the_kind_of_table_that_it_gave(key_file):
    import polars

    study, log = parse_study(KEYS), metrics.log(500)
    arrow, frame = track(study, log, key_file=key_file), log.to_pandas()
    frame["device"] = [str(each) if place % 2 else each for place, each in enumerate(frame.device)]
    assert list(track(study, frame, key_file=key_file).reports) == arrow["reports"].to_pylist()
    assert (
        track(study, polars.from_arrow(log), key_file=key_file)["estimate"].to_list() == arrow["estimate"].to_pylist()
    )
    with pytest.raises(InputError, match="pandas, Polars or Arrow"):
        track(study, [1])
    with pytest.raises(InputError, match="needs Track"):
        TrackMean(study)


def test_check_plan_and_simulate_speak_of_each_metric(ldpstream):
    study, events = write_study(KEYS), write_parquet(metrics.log(), "events")
    checked = ldpstream("check", study, events).out
    assert "the metric latency" in checked
    assert "are not protected: platform, version, event" in checked
    assert "latency gets 40% of the users, which makes the others' errors 29% larger" in ldpstream("plan", study).out
    for data in (["--sample", events], ["--users", 4000, "--events", 20]):
        scores = json.loads(ldpstream("simulate", study, *data, "--seeds", 1, "--json").out)["metrics"]
        assert [each["name"] for each in scores] == ["crashes", "latency", "battery", "screens"]
        errors = [each["methods"]["ldpstream"]["mean_error"] for each in scores]
        assert max(np.divide(errors, [0.5, 1, 100, 1])) < 0.05


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        ({"value": "event", "kind": "mean", "range": [0, 9]}, "For odd, "),
        ({"value": "battery", "kind": "rate"}, "events has values that are mostly not between 0 and 1"),
        (
            {"value": "battery", "kind": "rate", "above": 1, "where": {"event": "Crash"}},
            "No row meets the where of odd",
        ),
        ({"value": "battery", "kind": "rate", "abve": 1}, "Unknown key metrics.5.abve. Did you mean 'above'?"),
        ({"value": "battery", "kind": "distribution", "edges": [2, 1]}, "needs rising edges"),
        ({"value": "battery", "kind": "rate", "above": 3, "below": 2}, "limits that no number meets"),
        ({"value": "battery", "kind": "rate", "name": "battery"}, "Two metrics are named 'battery'"),
        ({"value": "batery", "kind": "rate"}, "no column 'batery' (metrics.odd.value in the study)"),
    ],
)
def test_one_wrong_metric_among_right_ones_is_refused(metric, words, ldpstream):
    study = write_study(KEYS | {"metrics": [*KEYS["metrics"], {"name": "odd"} | metric]})
    assert words in ldpstream("check", study, write_parquet(metrics.log(), "events"), status=2).err


def test_a_segment_that_always_differed_is_no_change_when_it_comes_back(key_file):
    day, user = np.divmod(np.arange(6 * 4000), 4000)
    table = pa.table({"user": user, "round": day + 1, "value": user % 2, "odd": user % 2}).filter(day != 2)
    keys = worlds.adaptive_keys(epochs={"rounds": 1, "horizon": 6}, input={}, segments={"odd": "any"})
    misdated = table.set_column(1, "round", pc.add(table["round"], 10**8))
    rows = track(parse_study(keys), pa.concat_tables([table, misdated]), key_file=key_file).to_pylist()
    assert [row["segment"] for row in rows if row["epoch"] in (3, 6)] == ["", "", "odd=0", "odd=1"]
    assert (rows[-1]["epoch"], [row for row in rows if row["change"]]) == (6, [])
