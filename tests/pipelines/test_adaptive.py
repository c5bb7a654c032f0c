"""Adaptive studies from the command line."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from ldpstream.analysis import Oracle
from ldpstream.pipelines import close_job
from ldpstream.storage.tables.store import decompressed
from ldpstream.transforms.closing import cache
from ldpstream.transforms.closing.shards import RunShards
from support import worlds
from support.command import (
    avro_rows,
    between,
    closed_epochs,
    csv_rows,
    protocol_alone,
    published,
    write_parquet,
    write_study,
)


def run(ldpstream, table, *words, out="out", name="events"):
    return ldpstream("run", "study.toml", write_parquet(table, name), "--out", out, *words)


@pytest.mark.parametrize("case", ["adaptive", "adaptive items"])
def test_at_once_and_in_parts_equal_the_protocol_alone(case, ldpstream, key_file, monkeypatch):
    keys, world = worlds.at_the_caps(case)
    table, last = world.table(), len(world.events)
    write_study(keys)
    run(ldpstream, table, "--key", key_file, "--until", last)
    monkeypatch.setattr(cache, "MOST_BYTES_IN_MEMORY", 0)
    for first, end in ((0, 1), (1, 12), (12, 13), (13, last)):
        run(
            ldpstream,
            between(table, first, end),
            "--key",
            key_file,
            "--until",
            end,
            "--shards",
            17 if end == 12 else end % 3 + 1,
            out="parts",
        )
    assert published() == published("parts") == protocol_alone(keys, world)
    rows = avro_rows("out/public/estimates.avro")
    assert sum(row["updated"] for row in rows) >= 3
    if case == "adaptive items":
        (leader, *_), answer = rows[-1]["top"], Oracle("parts").query([rows[-1]["top"][0]["item"]])
        assert answer.estimate[0] == pytest.approx(leader["estimate"]) == pytest.approx(0.9, abs=0.1)


def test_every_published_message_is_drawn_in_the_stateful_step(ldpstream, key_file, monkeypatch):
    keys, world = worlds.at_the_caps("adaptive")
    write_study(keys)
    run_shard, answered = RunShards.run, []

    def watched(step, request, counters):
        result, spent = run_shard(step, request, counters)
        answered.append((result.tallies, list(map(decompressed, spent.ledgers))))
        return result, spent

    monkeypatch.setattr(RunShards, "run", watched)
    run(ldpstream, world.table(), "--key", key_file, "--until", len(world.events), "--shards", 1)
    ((tallies, (ledger,)),) = answered
    rows = avro_rows("out/public/estimates.avro")
    assert [(tally.votes.total, tally.answers.total) for tally in tallies] == [(r["votes"], r["reports"]) for r in rows]
    assert pc.sum(ledger["estimates"]).as_py() == sum(row["reports"] for row in rows)


def test_a_long_study_keeps_a_bounded_state_and_is_replayed_in_few_jobs(ldpstream, key_file, monkeypatch):
    keys, jobs, run_job = worlds.adaptive_keys(horizon=2000), [], close_job.run_job
    world = worlds.World.draw(np.full(640, 0.3), 30)
    monkeypatch.setattr(close_job, "run_job", lambda *arguments: jobs.append(0) or run_job(*arguments))
    write_study(keys)
    sizes = []
    for first, end in ((0, 200), (200, 639), (639, 640)):
        result = run(ldpstream, between(world.table(), first, end), "--key", key_file, "--until", end, "--shards", 1)
        kinds = sorted(path.name.partition("-")[0] for path in Path("out/private/work").iterdir())
        sizes.append(Path("out/private/state.json").stat().st_size)
        assert kinds == ["archive", "center", "ledger", *["tallies"] * len(sizes)]  # until there are enough to merge
    assert "Closed epoch 640." in result.out
    assert len(jobs) == 3
    assert max(sizes) < 80_000
    assert published() == protocol_alone(keys, world)
    assert [int(row["epoch"]) for row in csv_rows("out/public/estimates.csv")] == list(range(1, 641))
    assert json.loads(ldpstream("status", "out", "--json").out).items() >= {"epochs": None, "closed": 640}.items()
    ldpstream("report", "out")
    assert "Results for 640 days" in Path("out/public/report.html").read_text()
    assert "<i><bdi>value</bdi></i> is true" in Path("out/public/report.html").read_text()
    assert "however long the study runs" in ldpstream("audit", "study.toml", "--out", "out").out
    assert json.loads(ldpstream("audit", "study.toml", "--out", "out", "--json").out)["closed_epochs"] == 640


def test_one_key_gives_other_noise_for_another_column(ldpstream, key_file):
    table, sent = worlds.World.draw([0.5], 3000).table(), []
    for column in ("value", "copy"):
        write_study(worlds.adaptive_keys(1, epsilon=0.1, input={"value": column}))
        run(ldpstream, table.append_column("copy", table["value"]), "--key", key_file, "--keep-reports", out=column)
        sent.append({row["user"]: row["value"] for row in avro_rows(*Path(column).glob("public/reports/*"))})
    assert np.mean([sent[0][user] == sent[1][user] for user in sent[0]]) == pytest.approx(0.5, abs=0.05)


def test_gaps_are_held_and_ids_made_canonical_unasked(ldpstream, key_file):
    ids = [f"{number:08x}-aaaa-4bbb-8ccc-dddddddddddd" for number in range(50)]
    rows = [
        {"user": spelled, "time": f"2024-01-0{day}", "value": 1, "weight": 1}
        for day in (1, 3, 4)
        for user in ids
        for spelled in (user, user.upper())
    ]
    write_study(worlds.adaptive_keys(horizon=30))
    assert "Epoch 2 has no users" in run(ldpstream, pa.Table.from_pylist(rows), "--key", key_file).out
    assert [row["active"] for row in avro_rows("out/public/estimates.avro")] == [50]


@pytest.mark.parametrize("length", ["1s", "1d", "1mo"])
def test_rows_misdated_far_ahead_close_nothing_in_a_study_with_no_end(length, ldpstream):
    epochs = {"start": "2024-01-01T00:00:00Z", "length": length, "horizon": 10}
    rows = [
        {"user": n, "time": time, "value": 1, "weight": 1} for n in range(99) for time in ("2024-01-01", "2055-01-01")
    ]
    write_study(worlds.adaptive_keys(epochs=epochs, input={"hold_gaps": "0s"}))
    assert "Rows taken: 198" in run(ldpstream, pa.Table.from_pylist(rows)).out
    assert "2 epochs have events" in ldpstream("check", "study.toml", "events").out
    assert closed_epochs() == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"calibration": "tuned"}, "users is missing"),
        ({"calibration": "tuned", "users": 9}, 'horizon needs calibration = "adaptive"'),
        ({"polls": 2}, "polls does not go"),
        ({"epochs": {"rounds": 5, "count": 3, "horizon": 3}}, "either count or"),
        ({"epochs": {"rounds": 5}}, "either count or"),
    ],
)
def test_keys_that_do_not_go_together_are_explained(keys, words, ldpstream):
    assert words in ldpstream("plan", write_study(worlds.adaptive_keys(horizon=9) | keys), status=2).err
