import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.analysis import Oracle
from ldpstream.protocol import InputError
from ldpstream.protocol.estimators.leaders import oracle_for
from ldpstream.protocol.results import within_range
from ldpstream.protocol.schedule.schedulers import scheduler_for
from support import worlds
from support.command import avro_rows, csv_rows, write_parquet, write_study

SHARES = {"café": 0.3, "007": 0.2, "=1+1": 0.2, "NA": 0.15, "x;=2": 0.15}


def run_on_awkward_items(ldpstream, key_file, statistic):
    values = ["caf\u00e9"] * 3 + ["cafe\u0301"] * 3 + ["007", "=1+1"] * 4 + ["NA", "x;=2"] * 3
    rows = {"user": range(20_000), "time": ["2024-01-01"] * 20_000, "value": values * 1000}
    study = write_study(worlds.study_keys(1, epsilon=6.0, users=20_000, input={}, statistic=statistic))
    ldpstream("run", study, write_parquet(pa.table(rows), "e.parquet"), "--out", "out", "--key", key_file)
    shutil.rmtree("out/private")


def ask(ldpstream, *items):
    return {row.pop("item"): row for row in json.loads(ldpstream("query", "out", "--epoch", 1, "--json", *items).out)}


@pytest.mark.parametrize("listed", [True, False], ids=["dictionary", "discovery"])
def test_items_are_unicode_text(ldpstream, key_file, listed):
    Path("items.txt").write_text("cafe\u0301\r\n007\n7\n\n=1+1\nNA\nx;=2\n", encoding="utf-8-sig")
    run_on_awkward_items(ldpstream, key_file, {"kind": "frequency"} | ({"dictionary": "items.txt"} if listed else {}))
    top = csv_rows("out/public/top.csv")
    assert {row["item"] for row in top} == {"café", "007", "'=1+1", "NA", "x;=2"}
    assert [row["rank"] for row in top] == list("12345")
    assert '"x;=2"' in Path("out/public/top.csv").read_text(encoding="utf-8")
    assert {leader["item"] for leader in avro_rows("out/public/estimates.avro")[0]["top"]} == set(SHARES)
    assert list(csv_rows("out/public/estimates.csv")[0].values())[2:] == ["", "", "", "true", "ok"]

    answers = ask(ldpstream, *SHARES, "cafe\u0301", "7")
    assert answers["cafe\u0301"] == answers["café"]
    assert answers["café"]["estimate"] == pytest.approx(float(top[0]["estimate"]))
    for item, share in (SHARES | {"7": 0}).items():
        assert answers[item]["estimate"] == pytest.approx(share, abs=0.02)
        assert answers[item]["low"] <= answers[item]["estimate"] <= answers[item]["high"]


def test_an_item_outside_the_dictionary_is_bounded_by_all_of_them(ldpstream, key_file):
    run_on_awkward_items(ldpstream, key_file, worlds.frequency(["café", "007"]))
    assert ask(ldpstream, "NA")["NA"] == {"estimate": 0, "low": 0, "high": pytest.approx(0.5, abs=0.03)}
    assert len(csv_rows("out/public/top.csv")) == 2
    assert "The closed epochs are 1 to 1" in ldpstream("query", "out", "--epoch", 2, "x", status=2).err
    assert "no public/study.json" in ldpstream("query", "elsewhere", "x", status=2).err
    with pytest.raises(InputError, match="list"):
        Oracle("out/public").query("café")
    shutil.rmtree("out/public/oracles")
    assert "lacks epoch 1" in ldpstream("query", "out", "x", status=2).err


@pytest.mark.parametrize("case", ["paper items", "tuned items"])
def test_stored_oracles_answer_as_the_leaders_were_listed(ldpstream, key_file, case):
    keys, world = worlds.at_the_caps(case)
    run = ("run", write_study(keys), write_parquet(world.table(), "e.parquet"), "--out", "out", "--key", key_file)
    ldpstream(*run, "--until", 7)
    ldpstream(*run)
    oracle, rows = Oracle("out"), avro_rows("out/public/estimates.avro")
    stored = [record["epoch"] for record in avro_rows(*sorted(Path("out/public/oracles").iterdir()))]
    assert stored == [row["epoch"] for row in rows if row["updated"] or case == "tuned items"]
    listed = [(row["epoch"], leader) for row in rows for leader in row["top"]]
    assert listed or case == "paper items"
    for epoch, leader in listed:
        answer = oracle.query([leader["item"]], epoch=epoch)
        assert [*answer.estimate, *answer.low, *answer.high] == pytest.approx(list(leader.values())[1:])
    # Listed or not, an item gets the center's own interval, whose coverage protocol/test_coverage.py tests.
    plan = worlds.parse_study(keys).plan()
    scheduler, own = scheduler_for(plan), oracle_for(plan)
    for reading in world.follow(plan)[1]:
        own.add(scheduler.end_epoch(reading.tally)[0])
        found, shares = oracle.query(world.items, epoch=reading.epoch), own.ask(world.encoder.encode(world.items))
        expected = within_range(shares.estimate, shares.estimate - shares.error, shares.estimate + shares.error)
        assert np.array([found.estimate, found.low, found.high]) == pytest.approx(np.array(expected))
