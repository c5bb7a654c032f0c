"""A study that changes its questions, at a gateway."""

import json
import os
import re
from collections import Counter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.analysis import results, track
from ldpstream.schemas import load_study
from ldpstream.transforms import Track
from support import amended, worlds
from support.amended import DAYS, TOP
from support.command import avro_rows, between, csv_rows, drop, public_files, snapshot, write_parquet
from support.internals import publishing_ids
from support.releases import RECORDS, Release, assert_close, assert_one_role_each
from support.streams import Note, day_by_day, noted, scripted

EVENTS = amended.events()
pytestmark = pytest.mark.filterwarnings("ignore:With key_file", "ignore:.*key_file")


@pytest.fixture
def run(ldpstream, key_file):
    """Runs the study. With no file, it gives one that has no rows."""
    write_parquet(EVENTS[:0], "empty")

    def run(*words, out="out", **expected):
        return ldpstream("run", "study.toml", "empty", *words, "--out", out, "--key", key_file, **expected)

    return run


def days(first, last, *dropped):
    return write_parquet(between(EVENTS, first, last).drop_columns(list(dropped)), f"days-{first}-{last}")


def figures(rows):
    return [(row["epoch"], row["metric"], row["segment"], row["reports"], row["estimate"]) for row in rows]


@pytest.fixture
def expected(ldpstream, key_file):
    """From the loop with no Beam, in which a center decides as soon as its users have voted."""
    return figures(track(amended.write(), EVENTS, key_file=key_file).to_pylist())


def published(out="out"):
    return figures(avro_rows(f"{out}/public/estimates.avro"))


def test_amended_as_it_goes_and_all_at_once_publish_the_same(run, expected, ldpstream):
    with publishing_ids():
        run(days(0, DAYS), "--keep-reports", out="whole")
    assert published("whole") == expected
    assert {(metric, epoch) for epoch, metric, *_ in expected} == {
        *(("crashes", epoch) for epoch in range(1, 10)),
        *(("time", epoch) for epoch in range(4, 13)),
        *(("pages", epoch) for epoch in range(7, 13)),
    }
    sent = avro_rows(*Path("whole/public/reports").iterdir())
    answers = Counter(row["user"] for row in sent if row["kind"] == "estimate")
    voters = {row["user"] for row in sent if row["kind"] == "vote"}
    assert (max(answers.values()), bool(voters), voters & answers.keys()) == (1, True, set())

    # Each file has only the columns that its days need, and epoch 4 is read before the first amendment is known.
    amended.write(0)
    run(days(0, 3.5, "page"))
    assert "metric" not in csv_rows("out/public/estimates.csv")[0]
    amended.write(1)
    assert "The errors of crashes become about 90% larger" in " ".join(run("--dry-run").out.split())
    run(days(3.5, 6, "page"), "--until", 6)
    amended.write(3)
    run(days(6, 9), days(9, DAYS, "crashed", "arm"))
    assert published() == expected
    for name in ("estimates.csv", "changes.csv", "top.csv", "questions.csv", "study.json"):
        assert Path("out/public", name).read_bytes() == Path("whole/public", name).read_bytes(), name

    asked = [(row["epoch"], row["metric"], row["share"]) for row in results("out", "questions").to_pylist()]
    assert asked[:3] + asked[-3:-1] == [
        (1, "crashes", 1),
        (4, "crashes", 0.5),
        (4, "time", 0.5),
        (10, "crashes", 0),
        (10, "time", 0.666667),
    ]
    audit = json.loads(ldpstream("audit", "study.toml", "--out", "out", "--json").out)
    assert (audit["epsilon_spent_so_far"] <= 4, audit["amendments"][2]["changes"][0]) == (True, "retired crashes")
    assert "Amendment 2, from epoch 7 (2024-01-07): added pages" in ldpstream("audit", "study.toml").out
    assert "The study has finished" in ldpstream("status", "out").out
    assert json.loads(ldpstream("query", "out", "a", "--json").out)[0]["estimate"] == pytest.approx(0.75, abs=0.1)
    ldpstream("report", "out")
    page = Path("out/public/report.html").read_text(encoding="utf-8")
    assert ("What was asked when" in page, "Retired since" in page) == (True, True)


def test_a_focus_takes_about_the_answers_that_it_names(expected):
    answers = Counter()
    for epoch, metric, segment, reports, _ in expected:
        answers[metric, segment] += reports * (epoch in (4, 5))
    assert 250 < answers["time", "arm=B"] < 1000


@pytest.mark.parametrize("arguments", [{}, {"out": "out"}, {"shards": 17}], ids=["in memory", "folder", "in stages"])
def test_a_bounded_transform(expected, key_file, arguments, monkeypatch):
    monkeypatch.setattr("ldpstream.transforms.track.MOST_STAGES", 16)
    with beam.Pipeline("FnApiRunner") as pipeline:
        estimates = pipeline | beam.Create([EVENTS]) | Track("study.toml", key_file=key_file, **arguments)
        _ = estimates | Note("rows", lambda row: figures([vars(row)])[0])
    assert noted("rows") == sorted(map(list, expected), key=str)


def test_an_unbounded_transform(expected, key_file):
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        events = pipeline | scripted(*day_by_day(EVENTS, 0, 2), between(EVENTS, 2, DAYS), DAYS)
        _ = events | Track("study.toml", out="out", key_file=key_file, shards=2)
    assert published() == expected


def test_a_stream_that_is_started_again_with_amendments(expected, ldpstream, key_file):
    stream = ("stream", "study.toml", "--source", "in", "--out", "out", "--idle", "0s", "--key", key_file)
    amended.write(0)
    drop(between(EVENTS, 0, 4), "in/1")
    ldpstream(*stream, "--until", 3)
    amended.write(3)
    drop(between(EVENTS, 4, DAYS), "in/2")
    ldpstream(*stream)
    assert published() == expected


def test_a_kill_at_any_write_loses_nothing(run, expected, monkeypatch):
    amended.write(0)
    run(days(0, 3.5))
    amended.write(3)
    later, replace, attempts = days(3.5, DAYS), os.replace, 0

    def dying(*paths):
        nonlocal left
        if (left := left - 1) < 0:
            raise OSError("killed")
        replace(*paths)

    monkeypatch.setattr(os, "replace", dying)
    while (left := attempts) < 99 and run(later, status=None).status:
        attempts += 1
    assert attempts >= 3
    assert published() == expected
    assert len(csv_rows("out/public/estimates.csv")) == len(expected)


def test_what_is_fixed_cannot_be_amended(run):
    amended.write(1)
    run(days(0, 8), "--until", 8)
    before = snapshot("out")
    amended.write(2)
    assert "epoch 8 is closed, which cannot be undone. Set from = 2024-01-09" in run(status=2).err
    for text in (TOP, TOP + amended.AMENDMENTS[0].replace("300", "301")):
        Path("study.toml").write_text(text + "[[amendments]]\nfrom = 9\ncount = 12\n")
        refusal = run(status=2).err
        assert "Amendment 1 has been in force in" in refusal
    Path("study.toml").write_text(TOP + refusal[refusal.index("[[amendments]]") :])
    run()
    assert snapshot("out/public") == {name[7:]: each for name, each in before.items() if name.startswith("public/")}


def test_an_amendment_that_is_not_yet_in_force_can_be_edited_or_taken_out(run):
    amended.write(1)
    run(days(0, 2), "--until", 2)
    Path("study.toml").write_text(TOP + amended.AMENDMENTS[0].replace('"time"', '"wait"'))
    run()
    assert csv_rows("out/public/questions.csv")[-1]["metric"] == "wait"
    amended.write(0)
    run(days(2, 8))
    run(days(0, 2), days(2, 8), out="plain")
    assert public_files("out") == public_files("plain")


def test_rows_that_cannot_be_read_again_are_never_lost(run, ldpstream):
    amended.write(0)
    run(first := days(0, 3.5))
    amended.write(1)
    os.rename(first, "elsewhere")
    assert "cannot be read again. Set from = 2024-01-05" in run(status=2).err
    os.rename("elsewhere", first)
    Path("ids").write_text("7\n")
    ldpstream("forget", "out", "--users", "ids")
    assert "cannot be read again" in run(status=2).err


def test_strays_of_a_later_epoch_do_not_block_an_amendment_or_give_a_second_ledger(run):
    amended.write(0)
    run(write_parquet(pa.concat_tables([between(EVENTS, 0, 3), between(EVENTS, 3, 4)[:20]]), "first"), "--until", 3)
    os.remove("first")
    amended.write(1)
    run(days(3, 6), "--until", 6)
    state = json.loads(Path("out/private/state.json").read_text())["state"]
    assert sum(each["rows"] for each in state["ledgers"]) == len(between(EVENTS, 0, 6)["user"].unique())


def test_a_file_that_lacks_a_column_which_its_days_need_is_refused(run):
    amended.write(1)
    assert "no column 'ms', which the study reads in epoch 4" in run(days(0, 6, "ms"), status=2).err
    rows = between(EVENTS, 0, 5).filter(pa.compute.field("user") < 300).drop_columns("ms").to_pylist()
    Path("events.json").write_text("\n".join(json.dumps(row | {"millis": 5}, default=str) for row in rows))
    assert re.search("'ms'|no usable value", run("events.json", status=2).err)


def test_an_ended_study_goes_on_with_rows_that_were_past_its_end(run):
    amended.write(0)
    run(everything := days(0, DAYS))
    Path("study.toml").write_text(TOP + "[[amendments]]\nfrom = 2024-01-09\nhorizon = 30\n")
    run(everything, "--until", DAYS)
    assert [row["active"] > 5000 for row in avro_rows("out/public/estimates.avro")] == [True] * DAYS


@pytest.mark.parametrize(
    "edited",
    [
        TOP.replace("count = 8", "horizon = 90") + '[segments]\narm = "any"\n',
        TOP + "per_user = 'any'\n",
        TOP.replace('value = "crashed"', "").replace(
            "[statistic]", '[[metrics]]\nname = "c"\nvalue = "crashed"\nshare = 3'
        )
        + '[[metrics]]\nname = "p"\nvalue = "page"\nkind = "frequency"\ndictionary = ["a"]\n'
        + "where = { ms = { above = 0 } }\n",
        TOP + '[segments]\narm = ["A", "B"]\n[[focus]]\nsegment = "arm"\nanswers = 9\nover = "1d"\n',
    ],
    ids=["horizon and segments", "redefined", "more metrics", "focus"],
)
def test_an_edit_of_the_top_part_is_answered_with_the_amendment_to_paste(run, edited):
    amended.write(0)
    run(days(0, 3))
    Path("study.toml").write_text(edited)
    meant, refusal = load_study("study.toml"), run(status=2).err
    Path("study.toml").write_text(TOP + refusal[refusal.index("[[amendments]]\nfrom = 2024-01-04") :])

    def asked(study):
        metrics = [(each.column, each.statistic, each.where, each.share) for each in study.latest.all_metrics]
        return metrics, study.segments, study.epochs, [each.answers for each in study.questions[-1].focus]

    assert asked(load_study("study.toml")) == asked(meant)
    assert "Closed epochs 3 to 4" in run(days(3, 5)).out


def test_an_edit_that_no_amendment_can_make_says_so(run):
    amended.write(0)
    run(days(0, 3))
    Path("study.toml").write_text(TOP.replace("4.0", "5.0"))
    assert "spends epsilon again" in run(status=2).err


@pytest.mark.parametrize("case", ["run-rate-own-key", "run-metrics-given-key", "run-voters-given-key"])
def test_a_study_that_release_2_began_can_be_amended(case, ldpstream):
    Release(RECORDS / "format-2").unpack(case)
    study, past = load_study("study.toml"), avro_rows("out/public/estimates.avro")
    first, column = past[-1]["epoch"] + 2, study.all_metrics[0].column
    added = f'name = "added"\nvalue = "{column}"\nkind = "rate"\none_of = [1, "crash"]\nper_user = "any"\nshare = 9\n'
    with open("study.toml", "a") as file:
        file.write(f"\n[[amendments]]\nfrom = {first}\nhorizon = 9\n[[amendments.metrics]]\n{added}")
    with publishing_ids():
        ldpstream(
            "run",
            "study.toml",
            "later.parquet",
            "--out",
            "out",
            "--keep-reports",
            *["--key", "key"] * ("given" in case),
        )
    rows = avro_rows("out/public/estimates.avro")
    assert_close(rows[: len(past)], past)
    assert next(row["epoch"] for row in rows if row["metric"] == "added") == first
    assert sum(row["reports"] for row in rows if row["metric"] == "added") > 0
    assert_one_role_each()


def test_a_new_metric_is_unbiased_when_old_hands_differ_from_newcomers(ldpstream, tmp_path):
    """Most of the 3,000 old hands have answered by the time that it is added. They have 1, and newcomers 0."""
    day, user = np.divmod(np.arange(16 * 4000), 4000)
    is_old = user < 3000
    table = pa.table(
        {"user": np.where(is_old, user, user + 4000 * day), "time": worlds.START + day * worlds.DAY, "crashed": is_old}
    )
    added = (
        '[[amendments]]\nfrom = 9\n[[amendments.metrics]]\nname = "new"\nvalue = "crashed"\nkind = "rate"\nshare = 3\n'
    )
    found = []
    for seed in range(8):
        Path("study.toml").write_text(TOP.replace("count = 8", "count = 16").replace("crashes", f"s{seed}") + added)
        (tmp_path / "key").write_bytes(worlds.key(seed))
        rows = track("study.toml", table, key_file=tmp_path / "key").to_pylist()
        found += [row["estimate"] for row in rows if row["metric"] == "new"]
    # Unweighted answers would give under 0.4. The mean of 8 studies has a standard error of about 0.007.
    assert np.mean(found) == pytest.approx(0.75, abs=0.025)
