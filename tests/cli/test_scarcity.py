"""What the commands tell a team that has few answers, a narrow user_range, or too few edges."""

import json
import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.analysis import results
from ldpstream.analysis.planning import inspection
from ldpstream.analysis.report.page import write_report
from ldpstream.protocol.statistics.sufficiency import EpochSample, Sufficiency
from ldpstream.schemas import parse_study
from support import metrics, worlds
from support.command import avro_rows, csv_rows, drop, snapshot, write_parquet, write_study

RUN = ("run", "study.toml", "events", "--out", "out")


def write_events(users, days, path="events", **columns):
    """Everyone is active on every day."""
    user, day = np.tile(np.arange(users), days), np.repeat(np.arange(days), users)
    columns = {name: make(user, day) for name, make in columns.items()}
    table = pa.table({"user": user, "time": worlds.START + day * worlds.DAY, **columns})
    write_parquet(table, path)
    return table


def keys_of(**keys):
    return worlds.adaptive_keys(**{"input": {}, "epsilon": 8.0} | keys)


def test_few_answers_and_small_segments_are_told_of_and_are_no_fault(ldpstream):
    write_study(keys_of(horizon=100, segments={"os": "any"}))
    names = np.array(["rare-1", "rare-2", *["common"] * 98])
    write_events(400, 3, value=lambda user, day: user % 3 == 0, os=lambda user, day: names[user % 100])
    for said in (ldpstream(*RUN, "--until", 3).out, ldpstream("status", "out").out):
        answers = np.mean([row["reports"] for row in avro_rows("out/public/estimates.avro") if not row["segment"]])
        assert f"figure for test means little: it rests on about {answers:.2g} answers" in said
        assert "longer epochs or a shorter horizon" in said
        assert "too small to be published in epoch 3, and count as `other`: 2 values with 8 users" in said
    status = json.loads(ldpstream("status", "out", "--json").out)
    assert status["answers"][0]["answers_per_epoch"] == pytest.approx(answers)
    assert not [problem for problem in status["problems"] if "ended but are not closed" not in problem]
    assert {row["status"] for row in csv_rows("out/public/estimates.csv") if not row["segment"]} <= {"ok", "no-data"}
    assert "too small to be published" in write_report(Path("out")).read_text()
    assert not [name for name, content in snapshot("out/public").items() if b"rare-" in content]


def test_a_stream_gives_each_epochs_answers_and_its_advice_once(ldpstream):
    write_study(keys_of(horizon=100))
    drop(write_events(200, 4, value=lambda user, day: user % 3 == 0), "in/events")
    said = ldpstream("stream", "study.toml", "--source", "in", "--idle", "0s", "--out", "out", "--until", 3).out
    (line,) = (line for line in said.splitlines() if line.startswith("Epoch 2:"))
    assert f"; {avro_rows('out/public/estimates.avro')[1]['reports']} answer" in line
    assert said.count("means little") == 1


def test_a_healthy_plain_study_is_quiet_and_lists_one_change_everywhere(ldpstream, key_file):
    write_study(keys_of(count=6))
    write_events(3000, 6, value=lambda user, day: user % 10 < np.where(day < 3, 1, 6))
    said = ldpstream(*RUN, "--key", key_file, "--until", 6).out
    (change,) = results("out", "changes").to_pylist()
    before, after = change["before"], change["after"]
    assert (change["epoch"], change["metric"], before, after) == (
        4,
        "test",
        pytest.approx(0.1, abs=0.05),
        pytest.approx(0.6, abs=0.1),
    )
    assert f"Epoch 4: test went from {before:.1%} to {after:.1%} for everyone." in said
    assert said.count("at most 5% list any change in 6 days") == 1
    page = write_report(Path("out")).read_text()
    assert (page.count('<li class="incident">'), page.count("As listed: 1 change<")) == (1, 1)
    assert "means little" not in said + page + ldpstream("status", "out", "--check").out
    assert "change" not in avro_rows("out/public/estimates.avro")[0]


@pytest.mark.parametrize(("epoch", "answers", "means_little"), [(20, 40, False), (60, 40, True), (60, 150, False)])
def test_past_the_horizon_answers_that_have_dwindled_are_too_few(epoch, answers, means_little):
    plan = parse_study(keys_of(horizon=20)).plan()
    assert Sufficiency.of("m", plan, [EpochSample(epoch, 20_000, answers, 0.1)]).means_little == means_little


@pytest.mark.parametrize(("daily", "means_little"), [(2000, True), (30_000, False)])
def test_plan_for_a_usual_team(ldpstream, daily, means_little):
    three = [{"name": name, "value": name, "kind": "rate"} for name in "abc"]
    keys = keys_of(horizon=365, epsilon=4.0, metrics=three, users=10 * daily, expect={"active": 0.1})
    study = write_study({key: each for key, each in keys.items() if key != "statistic"})
    assert json.loads(ldpstream("plan", study, "--json").out)["means_little"] == means_little
    assert ("longer epochs, fewer metrics or a shorter horizon" in ldpstream("plan", study).out) == means_little


@pytest.mark.parametrize("epochs", [{"horizon": 60}, {"count": 60}])
def test_plan_gives_the_answers_of_users_who_seldom_come_within_a_factor_of_two(ldpstream, epochs):
    keys = keys_of(**epochs, users=3000, expect={"active": 0.1})
    readings = worlds.World.draw([0.3] * 60, 3000, events=3, active=0.1).follow(parse_study(keys).plan())[1]
    expected = json.loads(ldpstream("plan", write_study(keys), "--json").out)["answers_per_epoch"]
    assert 1 / 2 < expected / np.mean([reading.tally.answers.total for reading in readings]) < 2


@pytest.mark.parametrize(("value", "words", "estimate"), [(3000, "above 200", math.inf), (7, "up to 50", -math.inf)])
def test_a_quantile_beyond_an_outer_edge(ldpstream, key_file, value, words, estimate):
    write_study(keys_of(count=1, statistic={"kind": "distribution", "edges": [50, 100, 200]}))
    write_events(500, 1, value=lambda user, day: np.full(len(user), value))
    said = ldpstream(*RUN, "--key", key_file, "--until", 1).out
    assert f"p50 {words}" in said
    assert "Add a metric with edges" in said
    assert f"<b>{words}</b>" in write_report(Path("out")).read_text()
    (quantile,), (record,) = results("out", "quantiles").to_pylist(), avro_rows("out/public/estimates.avro")
    assert quantile["estimate"] == record["quantiles"][0]["estimate"] == estimate
    assert {quantile["low"], quantile["high"]} == {estimate, int(words.split()[-1])}
    assert sum(each["estimate"] for each in record["bins"]) == pytest.approx(1)
    assert [each["raw"] for each in record["bins"]] == pytest.approx([e["estimate"] for e in record["bins"]], abs=0.05)
    assert "raw" not in csv_rows("out/public/histograms.csv")[0]


def test_a_user_range_that_is_too_narrow_is_warned_of_before_anything_is_spent(ldpstream):
    """Each user has one session a day, so a crash counts as a quarter of one."""
    write_study(keys_of(count=9, statistic={"kind": "rate", "user_range": [0, 0.25]}))
    write_events(500, 2, value=lambda user, day: user % 50 == 0)
    words = "test is 2.00% without user_range and 0.50% with it"
    for command in (("check", "study.toml", "events"), (*RUN, "--dry-run")):
        result = ldpstream(*command)
        assert (words in result.out, words in result.err) == (True, True)
    assert not Path("out/public").exists()
    assert words in ldpstream(*RUN).err
    assert "user_range" not in ldpstream(*RUN, "--until", 2).err


def test_check_looks_at_whole_users_of_a_large_input(ldpstream, monkeypatch):
    monkeypatch.setattr(inspection, "MOST_SUMMARIES", 1500)
    write_study(keys_of(count=9, statistic={"kind": "mean", "range": [10, 110], "user_range": [10, 60]}))
    for path, value in (("a", 50), ("b", 110)):
        table = write_events(2000, 1, path, value=lambda user, day, value=value: np.full(len(user), value))
        write_parquet(table.set_column(1, "time", pa.array(table["time"].to_numpy() + value * 10**6)), path)
    (effect,) = json.loads(ldpstream("check", "study.toml", "a", "b", "--json").out)["user_range"]
    assert (effect["unclamped"], effect["clamped"]) == pytest.approx((80, 60))


@pytest.mark.parametrize(("events", "kept"), [(1, 0.25), (2, 0.495), (4, 0.970), (8, 0.997)])
def test_the_share_of_a_rate_that_the_manual_says_is_kept(ldpstream, events, kept):
    """Users have each number of crashes in its binomial share, at a rate of 2%."""
    users = [round(1e5 * math.comb(events, n) * 0.02**n * 0.98 ** (events - n)) for n in range(events + 1)]
    means = np.repeat(np.arange(events + 1) / events, users)
    write_study(keys_of(count=9, statistic={"kind": "rate", "user_range": [0, 0.25]}))
    write_events(len(means), 1, value=lambda user, day: means)
    (effect,) = json.loads(ldpstream("check", "study.toml", "events", "--json").out)["user_range"]
    assert effect["clamped"] / effect["unclamped"] == pytest.approx(kept, abs=0.003)
    assert effect["is_large"] == (events < 4)


def test_the_range_of_the_example_is_sound(ldpstream):
    result = ldpstream("check", metrics.EXAMPLE / "study.toml", write_parquet(metrics.log(), "events"), "--json")
    (effect,) = json.loads(result.out)["user_range"]
    assert effect["clamped"] == pytest.approx(effect["unclamped"], rel=0.01)
