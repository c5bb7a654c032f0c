import json
import stat
import threading
from pathlib import Path

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

from ldpstream.pipelines import close_job
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas import parse_study
from ldpstream.schemas.records import avro_schema
from ldpstream.storage import centers
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shard_users import StoredShard
from ldpstream.storage.tables.store import Stored
from ldpstream.transforms.closing import combine, shards
from ldpstream.transforms.job import JobSettings
from support import worlds
from support.command import (
    avro_rows,
    between,
    csv_rows,
    protocol_alone,
    public_files,
    published,
    write_parquet,
    write_study,
)
from support.graphs import unpacked

SMALL = worlds.small()


@pytest.mark.parametrize("calibration", ["paper", "tuned"])
def test_every_message_equals_the_protocols_when_jobs_loop(calibration, ldpstream, key_file, monkeypatch):
    monkeypatch.setattr(close_job, "_STAGES_PER_JOB", 2)
    monkeypatch.setattr(close_job, "_is_staged", lambda *_: True)
    monkeypatch.setattr(combine, "_MOST_WINDOWS", 5)
    keys, world = worlds.at_the_caps(calibration)
    events = write_parquet(world.table(), "events.parquet")
    ldpstream("run", write_study(keys), events, "--out", "out", "--key", key_file, "--keep-reports", "--shards", 3)
    assert published() == protocol_alone(keys, world)
    ids = world.ids
    sent = [
        (ids[user], reports.epoch, reports.kind, value)
        for exchange in world.follow(parse_study(keys).plan())[0]
        for reports in (exchange.votes, exchange.answers)
        for user, value in zip(reports.users, reports.values.tolist(), strict=True)
    ]
    kept = avro_rows(*Path("out/public/reports").glob("*.avro"))
    assert sorted((row["user"], row["epoch"], row["kind"], row["value"]) for row in kept) == sorted(sent)


@pytest.mark.parametrize("calibration", ["paper", "tuned", "paper items", "discovered items"])
def test_parts_equal_the_whole(calibration, ldpstream, key_file, monkeypatch):
    keys, world = worlds.at_the_caps(calibration)
    monkeypatch.setattr(centers, "_MOST_RECORD_FILES", 1)
    table = world.table()
    for number, (days, closed) in enumerate([((0, 2.5), 2), ((2.5, 8.5), 8), ((8.5, 99), len(world.events))]):
        part = write_parquet(between(table, *days), "part.parquet")
        ldpstream("run", write_study(keys), part, "--out", "out", "--key", key_file, "--shards", number + 1)
        assert len(csv_rows("out/public/estimates.csv")) == closed
    assert published() == protocol_alone(keys, world)
    kinds = [path.name.partition("-")[0] for path in Path("out/private/work").iterdir()]
    assert {kind for kind in kinds if kind != "ledger"} == {"center", "tallies"}


def test_all_four_formats_in_one_glob(ldpstream, key_file):
    keys, table = worlds.study_keys(4), SMALL.table()
    Path("in").mkdir()
    write_parquet(table[:300], "in/a.parquet")
    pyarrow.csv.write_csv(table[300:600], "in/b.csv")
    Path("in/c.jsonl").write_text("".join(json.dumps(row, default=str) + "\n" for row in table[600:900].to_pylist()))
    with open("in/d.avro", "wb") as file:
        zoned = table.set_column(1, "time", table["time"].cast(pa.timestamp("us", "UTC")))
        fastavro.writer(file, avro_schema("event"), zoned[900:].to_pylist())
    Path("in/_SUCCESS").touch()
    result = ldpstream("run", write_study(keys), "in/*", "--out", "out", "--key", key_file, "--runner=DirectRunner")
    assert published() == protocol_alone(keys, SMALL)
    assert f"Rows taken: {len(table):,}." in result.out
    assert "very same rows" in result.err


def test_a_mean_is_clamped_and_reported_in_its_units(ldpstream):
    keys = worlds.study_keys(1, epsilon=30.0, input={}, statistic={"kind": "mean", "range": [-50, 150]})
    rows = {"user": range(2000), "time": ["2024-01-01"] * 2000, "value": [1e9, 50.0] * 1000}
    result = ldpstream("run", write_study(keys), write_parquet(pa.table(rows), "e.parquet"), "--out", "out")
    (row,) = avro_rows("out/public/estimates.avro")
    assert row["estimate"] == pytest.approx(100, abs=1)
    assert row["unbiased"] == pytest.approx(100, abs=1)
    assert (row["format_version"], row["fingerprint"]) == (1, parse_study(keys).fingerprint)
    assert "1,000 values lay outside [-50, 150]" in result.err


def test_unusable_rows_are_counted_and_stay_private(ldpstream, key_file):
    keys = worlds.study_keys(4)
    pyarrow.csv.write_csv(SMALL.table(), "events.csv")
    with open("events.csv", "a") as file:
        file.write("NA,2024-01-01,1,1\nx,,1,1\nx,2024-01-01,NaN,1\nx,2024-01-01,1,-2\nhalf,a row\nx,1999-01-01,1,1\n")
    result = ldpstream("run", write_study(keys), "events.csv", "--out", "out", "--key", key_file)
    assert published() == protocol_alone(keys, SMALL)
    assert "Rows rejected: 5 " in result.out
    assert "outside the study: 1." in result.out
    (rejects,) = Path("out/private/rejected").iterdir()
    reasons = [json.loads(line)["reason"] for line in rejects.read_text().splitlines()]
    assert reasons == ["no usable user", "no usable time", "no usable value", "no usable weight", "malformed line"]
    assert set(public_files("out")) == {"answers", "estimates.csv", "estimates.avro", "changes.csv", "study.json"}
    assert stat.S_IMODE(Path("out/private").stat().st_mode) == 0o700
    assert not list(Path("out/private/work").glob("source-*"))


def test_the_last_epoch_stays_open_and_misdated_rows_reach_nothing(ldpstream, key_file):
    keys, table = worlds.study_keys(4), SMALL.table()
    early = pa.concat_tables([between(table, 0, 2), between(table, 3, 4)[:3]])
    run = ("run", write_study(keys), write_parquet(early, "early.parquet"), "--out", "out", "--key", key_file)
    assert "Epoch 2 stays open" in ldpstream(*run).out
    assert len(csv_rows("out/public/estimates.csv")) == 1

    late = pa.concat_tables([between(table, 2, 3), between(table, 3, 4)[3:], between(table, 0, 1)[:5]])
    result = ldpstream(*run, write_parquet(late, "late.parquet"))
    assert "already closed: 5." in result.out
    assert "already read: 1." in result.out
    assert published() == protocol_alone(keys, SMALL)


@pytest.mark.parametrize("names", [("a.csv", "b.csv"), ("a.parquet", "a.parquet"), ("a.parquet", "b.parquet")])
def test_a_file_that_has_grown_counts_once(names, ldpstream):
    keys = worlds.study_keys(4)
    table = SMALL.table().sort_by("time")
    for name, rows in zip(names, (between(table, 0, 1.5), between(table, 0, 1.9)), strict=True):
        (write_parquet if name.endswith("parquet") else pyarrow.csv.write_csv)(rows, name)
        result = ldpstream("run", write_study(keys), name, "--out", "out")
    assert f"Rows kept for the next run: {len(between(table, 1, 1.9))}." in result.out


def test_other_users_under_a_reused_name_are_added(ldpstream):
    for users in (range(50), range(50, 100)):
        rows = pa.table({"user": users, "time": ["2024-01-01T01:00", "2024-01-01T02:00"] * 25, "value": [1] * 50})
        result = ldpstream(
            "run", write_study(worlds.study_keys(input={})), write_parquet(rows, "batch"), "--out", "out"
        )
    assert "Rows kept for the next run: 100." in result.out


def test_the_number_of_public_files_does_not_depend_on_the_rows():
    study = worlds.study()
    states = [
        State({}, study.plan(), "", pending=[InputRecord("f", summaries=[Stored("f", rows=n)])]) for n in (1, 10**8)
    ]
    assert len({JobSettings(study, "out", True)._shards_to_close(state, 1) for state in states}) == 1
    assert len({JobSettings(study, "out", False)._shards_to_close(state, 1) for state in states}) == 2


@pytest.mark.parametrize(
    ("statistic", "users", "shards"),
    [({"kind": "rate"}, 10_000, 16), ({"kind": "rate"}, 3_000_000, 32), (worlds.frequency(), 10_000, 64)],
)
def test_shards_are_sized_by_what_they_hold_once_summaries_are_merged(statistic, users, shards):
    study, turnout = worlds.study(statistic=statistic), Turnout.of_counts({1: users, 2: users}, "f")
    source = InputRecord("f", summaries=[Stored("f", rows=10**8)], turnout=turnout)
    assert JobSettings(study, "out", False)._shards_to_close(State({}, study.plan(), "", pending=[source]), 2) == shards


def test_rounds_close_at_the_last_round(ldpstream):
    keys = worlds.study_keys(epochs={"rounds": 5, "count": 2}, input={"round": "r"})
    rows = pa.table({"user": list(range(50)) * 10, "r": sorted(list(range(1, 11)) * 50), "value": [True] * 500})
    for name, part, closed in (
        ("a.parquet", pc.field("r") < 10, ["1"]),
        ("b.parquet", pc.field("r") == 10, ["1", "6"]),
    ):
        ldpstream("run", write_study(keys), write_parquet(rows.filter(part), name), "--out", "out")
        assert [row["start"] for row in csv_rows("out/public/estimates.csv")] == closed


def test_until_closes_empty_epochs_too(ldpstream):
    events = write_parquet(SMALL.table(), "e.parquet")
    ldpstream("run", write_study(worlds.study_keys(9)), events, "--out", "out", "--until", 6)
    rows = csv_rows("out/public/estimates.csv")
    assert [row["status"] for row in rows] == ["ok"] * 4 + ["no-data"] * 2
    assert list(rows[5].values()) == ["6", "2024-01-06T00:00:00Z", "", "", "", "false", "no-data"]


def test_the_key_is_in_no_job_graph(ldpstream, key_file, monkeypatch):
    graphs, run = [], beam.Pipeline.run

    def record(pipeline, *args, **kwargs):
        graphs.append(pipeline.to_runner_api())
        return run(pipeline, *args, **kwargs)

    monkeypatch.setattr(beam.Pipeline, "run", record)
    keys, world = worlds.at_the_caps("tuned")
    ldpstream("run", write_study(keys), write_parquet(world.table(), "e.parquet"), "--out", "out", "--key", key_file)
    contents = b"".join(map(unpacked, graphs))
    assert b"study.key" in contents
    assert worlds.key() not in contents
    assert worlds.key().hex().encode() not in contents


def test_shards_are_closed_on_several_threads(ldpstream, monkeypatch):
    both_at_work, answer = threading.Barrier(2, timeout=30), shards.answer
    monkeypatch.setattr(shards, "answer", lambda *given: (both_at_work.wait(), answer(*given))[1])
    events = write_parquet(SMALL.table(), "e")
    ldpstream("run", write_study(worlds.study_keys(4)), events, "--out", "out", "--shards", 2, "--direct_num_workers=2")
    assert len(csv_rows("out/public/estimates.csv")) == 4


@pytest.mark.parametrize("flags", [(), ("--keep-reports",)])
def test_a_closing_loads_each_shard_once(flags, ldpstream, monkeypatch):
    load, loaded = StoredShard.load, []
    monkeypatch.setattr(StoredShard, "load", lambda shard, *given: loaded.append(shard.number) or load(shard, *given))
    keys, world = worlds.at_the_caps("tuned")
    events = write_parquet(between(world.table(), 0, 8), "events.parquet")
    ldpstream("run", write_study(keys), events, "--out", "out", "--shards", 3, "--until", 8, *flags)
    assert sorted(loaded) == [0, 1, 2]
