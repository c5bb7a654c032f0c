"""`rollup` and `compare`."""

import json
import shutil
import tarfile
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from ldpstream.analysis import compare, results, rollup
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.estimators.pooling import AnswerSums, Pool
from ldpstream.protocol.estimators.series import TabledSeries
from ldpstream.protocol.evidence import Sample
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.results import Z_95
from support import amended, worlds
from support.command import write_parquet
from support.report_folders import follow
from support.versions import App

RELEASED = Path(__file__).parents[1] / "releases/format-2"
LIE = 1 / (1 + np.exp(4))
SERIES = TabledSeries.of(("",), (np.array([[0, 1]]) - LIE) / (1 - 2 * LIE), None)


@pytest.fixture(scope="module")
def arms(tmp_path_factory):
    """Version 1 grows from a tenth of the users to most, and leads by 5 points, while both rates rise by 30."""
    app = App(40_000, lambda day, users: users % 100 < 8 + 2 * day, lambda day, new: 0.1 + day / 133 + 0.05 * new)
    epochs = {"start": "2026-03-20", "length": "1d", "count": 40, "timezone": "Asia/Tokyo"}
    return app.publish(tmp_path_factory.mktemp("arms") / "public", 40, epochs=epochs)


@pytest.mark.parametrize(
    "hazards", [[5] * 28, [0.7] * 28, [4] * 20 + [300] * 3 + [4] * 5], ids=["even", "few", "focus"]
)
def test_a_periods_interval_holds_its_mean_however_the_answers_are_spread(hazards):
    random, rates, trials = np.random.default_rng(0), np.repeat([0.02, 0.3], [20, 8]), 400
    ones, held, widths = np.ones(28), 0, []
    for _ in range(trials):
        answers = random.poisson(hazards)
        yes = random.binomial(answers, LIE + rates * (1 - 2 * LIE))
        sums = AnswerSums.of(
            [Sample.simple(Counts.of_dense([n - k, k])) for n, k in zip(answers, yes, strict=True)], SERIES
        )
        low, high = Pool.of_period(sums, 1000 * ones, ones, ones).interval(Z_95)
        held += low[0] <= rates.mean() <= high[0]
        widths.append((high[0] - low[0]) * answers.sum() ** 0.5)
    assert binom.ppf(1e-3, trials, 0.94) <= held <= binom.isf(1e-3, trials, 0.98)
    if hazards == [5] * 28:
        deviation = np.sqrt((rates.mean() - SERIES.ends[0, 0]) * (SERIES.ends[1, 0] - rates.mean()))
        assert np.mean(widths) < 1.15 * 2 * Z_95 * deviation


def test_a_fix_that_replaces_a_release_in_a_day_is_compared_with_all_of_it_in_a_note(tmp_path):
    app = App(4000, lambda day, users: users % 50 < 49 * (day - 19), lambda day, new: 0.3 - 0.28 * new)
    found = compare(app.publish(tmp_path / "public", 40), "version=1", "version=0")
    assert not found.is_clear
    assert "With all their epochs" in found.notes[0]
    assert "points lower than version 0" in found.notes[0]


def test_a_trend_that_two_segments_share_is_no_difference(arms):
    found = compare(arms, "version=1", "version=0")
    assert 0 < found.low <= 0.05 <= found.high < 0.08
    assert found.difference == pytest.approx(found.first.estimate - found.second.estimate)
    assert str(found).startswith(f"version 1 is {100 * found.difference:.1f} points higher than version 0 (likely ")
    assert "lower than version 1" in str(compare(arms, "version=0", "version=1"))
    always = compare(arms, "version=1", "version=0", any_time=True)
    assert always.low < found.low < found.high < always.high


def test_too_few_answers_cannot_tell_and_say_how_many_more(arms):
    found = compare(arms, "2026-04-02", "2026-04-01")
    assert not found.is_clear
    assert found.more_answers > found.answers
    assert f"it would take about {found.more_answers:,} more" in str(found)


def test_months_have_local_dates_and_hold_their_means(arms):
    march, april = rollup(arms, "month", segment="").to_pylist()
    assert [(each["start"], each["end"]) for each in (march, april)] == [
        (date(2026, 3, 20), date(2026, 3, 31)),
        (date(2026, 4, 1), date(2026, 4, 28)),
    ]
    for row, days in ((march, np.arange(1, 13)), (april, np.arange(13, 41))):
        truth = np.mean(0.1 + days / 133 + 0.05 * (8 + 2 * days) / 100)
        assert abs(row["estimate"] - truth) < 1.7 * (row["high"] - row["estimate"]) < 0.03
        assert row["users"] == 40_000
    assert compare(arms, "2026-04", "2026-03").first.estimate == april["estimate"]


def test_hindsight_is_nearer_the_truth_than_what_was_first_published(tmp_path):
    app = App(20_000, lambda _, users: 0 * users, lambda day, _: 0.3 + 0.1 * np.sin(day / 8))
    folder, truth = app.publish(tmp_path / "public", 150), 0.3 + 0.1 * np.sin(np.arange(1, 151) / 8)
    first, later = results(folder).to_pandas().query("segment == ''"), rollup(folder, "epoch", segment="").to_pandas()
    assert np.abs(later.estimate - truth).mean() < 0.88 * np.abs(first.estimate - truth).mean()
    assert np.mean((later.low <= truth) & (truth <= later.high)) >= 0.92


@pytest.mark.parametrize(
    ("sides", "keys", "words"),
    [
        (("version=1", "2026-04"), {}, "two different segments"),
        (("version=7", "version=0"), {}, "no segment 'version=7'"),
        (("B", "A"), {}, "'B' is no period"),
        (("2026-13", "2026-04"), {}, "'2026-13' is no period"),
        (("2026-Q2", "2026-W15"), {}, "overlap"),
        (("2026-07", "2026-04"), {}, "from 2026-03-20 to 2026-04-28"),
        (("2026-04", "2026-03"), {"metric": "x"}, "no metric 'x'"),
        (("2026-04", "2026-03"), {"what": "p95"}, "no 'p95' to compare"),
        (("version=1", "version=0"), {"since": "2027-01-01"}, "No closed epoch in that time"),
    ],
)
def test_mistakes_are_named(sides, keys, words, arms):
    with pytest.raises(InputError, match=words):
        compare(arms, *sides, **keys)


def test_the_commands_on_an_amended_study(ldpstream, key_file):
    ldpstream("run", amended.write(), write_parquet(amended.events(), "e.parquet"), "--out", "out", "--key", key_file)
    shutil.copytree("out/public", "copy")
    found = json.loads(
        ldpstream("compare", "copy", "arm=B", "arm=A", "--metric", "time", "--until", "2024-01-05", "--json").out
    )
    assert found["low"] < 40 < found["high"] < 50
    assert (found["first"]["start"], found["first"]["end"]) == ("2024-01-04", "2024-01-05")
    assert ldpstream("compare", "copy", "arm=B", "arm=A", "--metric", "pages", "--what", "b").out.startswith(
        "For b: B is"
    )

    Path("weeks.csv").write_text(ldpstream("rollup", "copy", "--by", "week").out)
    ldpstream("rollup", "copy", "--by", "week", "--out", "weeks.parquet")
    table = pd.read_parquet("weeks.parquet")
    assert list(table) == ["start", "end", "metric", "segment", "what", "estimate", "low", "high", "answers", "users"]
    assert set(table.metric) == {"crashes", "time", "pages"}
    assert duckdb.sql("SELECT max(\"end\"), sum(answers) FROM 'weeks.csv'").fetchall() == [
        (
            date(2024, 1, 12),
            table.answers.sum(),
        )
    ]
    assert len(json.loads(ldpstream("rollup", "copy", "--by", "week", "--format", "json").out)) == len(table)
    assert "one of epoch, day" in ldpstream("rollup", "copy", "--by", "year", status=2).err


def test_an_item_stays_text_in_a_spreadsheet(ldpstream):
    keys = worlds.adaptive_keys(2, statistic={"kind": "frequency", "dictionary": ["=1+1", "b"]})
    folder = follow("public", keys, worlds.ItemWorld.draw([[0.7, 0.3]] * 2, ["=1+1", "b"], 2000))
    assert ",'=1+1," in ldpstream("rollup", folder).out


@pytest.mark.filterwarnings("ignore:.*by release 0.2.0")
@pytest.mark.parametrize("case", ["metrics", "tuned-mean", "paper-mean", "paper-dictionary", "discovery"])
def test_a_folder_of_release_0_2_0_gives_what_it_holds(case, tmp_path, ldpstream):
    with tarfile.open(RELEASED / f"run-{case}-given-key.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    table = rollup(tmp_path / "expected", "epoch").to_pandas().dropna()
    assert len(table)
    assert ((table.low <= table.estimate) & (table.estimate <= table.high)).all()
    if case == "metrics":
        said = ldpstream("rollup", tmp_path / "expected").err
        assert "crashes has only each epoch's mean" in said
        assert "latency has no answers" in said
        assert rollup(tmp_path / "expected", metric="latency")["estimate"].null_count > 0
