"""What a careless operator does with files."""

import gzip
import json
import subprocess
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest

from ldpstream.protocol.user.activity import ONE
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.readers.sums.tables import combined
from ldpstream.schemas import load_study, parse_study
from ldpstream.transforms import TrackMean
from support import worlds
from support.command import SCRIPT, closed_epochs, published, snapshot, wait_for, write_study
from support.exports import active, day, export, keys, study
from support.month import Month

RUN = ("run", "study.toml", "--out", "out")


@pytest.fixture
def clean(ldpstream, key_file):
    """Return what one run on some rows publishes."""

    def run(rows, until):
        ldpstream("run", "study.toml", export("clean.csv", rows), "--out", "clean", "--key", key_file, "--until", until)
        return published("clean")

    return run


def test_the_same_events_in_another_wrapping_stop_run_and_check(ldpstream):
    study()
    Path("in/day1.csv.gz").write_bytes(gzip.compress(Path(export("in/day1.csv", day(1))).read_bytes()))
    for command in (("check", "study.toml", "in"), (*RUN, "in", "--until", 1)):
        error = ldpstream(*command, status=2).err
        assert "in/day1.csv and" in error
        assert "in/day1.csv.gz have" in error
    assert closed_epochs() == 0
    assert "Rows taken: 300." in ldpstream(*RUN, "in", "--withdraw", "in/day1.csv.gz").out
    assert "kept for the next run: 300." in ldpstream(*RUN, "in").out


@pytest.mark.parametrize("name", ["in/day1-fixed.csv", "in/day1.csv"])
def test_a_corrected_file_takes_the_place_of_one_that_is_withdrawn(ldpstream, key_file, clean, name):
    study()
    ldpstream(*RUN, export("in/day1.csv", day(1, value=0)), "--key", key_file)
    export(name, day(1)[10:])
    assert "--withdraw" in ldpstream(*RUN, "in", "--until", 1, status=2).err
    assert "Withdrew" in ldpstream(*RUN, "in", "--withdraw", "in/day1.csv").out
    ldpstream(*RUN, "in", "--withdraw", "in/day1.csv", "--until", 1)
    assert published() == clean(day(1)[10:], 1)
    assert "cannot be changed" in ldpstream(*RUN, "--withdraw", "in/day2.csv", status=2).err


def test_repeats_are_dropped_by_their_ids_across_files_runs_and_streams(ldpstream, key_file, clean, kafka):
    study(2)
    rows = [(*row[:2], place % 3 % 2, row[3]) for number in (1, 2) for place, row in enumerate(day(number, events=3))]
    unnamed = [(*row[:3], "") for row in day(1, value=1, events=2)]
    expected = clean(rows + unnamed, 2)
    study(2, event_id="id")
    ldpstream(*RUN, export("a", rows[:500] + [row for row in rows[:500] if row[2]] + unnamed), "--key", key_file)
    assert "counts once" in ldpstream(*RUN, export("b", rows[200:700])).err
    again = rows[600:] + [row for row in rows if row[2]]
    kafka([json.dumps(dict(zip(("user", "time", "value", "id"), row, strict=True))).encode() for row in again])
    ldpstream("stream", "study.toml", "--out", "out", "--idle", "0s", "--source", f"kafka://{kafka.address}/events")
    assert published() == expected


def test_an_early_file_closes_nothing_while_gaps_are_held(ldpstream):
    study(hold_gaps="3d")
    for number in (1, 2, 9):
        export(f"in/day{number}.csv", day(number))
    assert "Epoch 3 has no users" in ldpstream(*RUN, "in").out
    assert "hold_gaps waits" in ldpstream("status", "out", "--check", status=1).err
    ldpstream(*RUN, export("in/day3.csv", day(3)))
    assert active() == [300] * 3
    assert "epoch 10 has no rows" in ldpstream(*RUN, "--until", 10, status=2).err
    assert "epoch 4." in ldpstream(*RUN, "--until", 4).err
    assert active() == [300] * 3 + [0]


def test_without_the_key_gaps_and_late_rows_are_warned_of(ldpstream):
    study()
    error = ldpstream(*RUN, export("a", day(1) + day(2, users=20) + day(3) + day(9))).err
    assert "epochs 2, 4 to 8" in error
    assert "input.hold_gaps" in error
    assert "300 rows came after" in ldpstream(*RUN, export("b", day(4))).err


def test_a_stream_holds_gaps_names_a_repeated_file_and_warns_of_late_rows(ldpstream):
    study(hold_gaps="3d")
    export("in/a", day(1) + day(3, events=2))
    command = [SCRIPT, "stream", "study.toml", "--out", "out", "--source", "in", "--lateness", "0s"]
    with open("log", "w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            wait_for(lambda: "Epoch 2 has no users" in Path("log").read_text())
            export("in/b", day(1, events=2))
            wait_for(lambda: "600 rows came after" in Path("log").read_text())
            export("in/c", day(3, value=0, events=2)[50:])
            export("in/d", day(2))
            wait_for(lambda: "in/c have rows with the same" in Path("log").read_text())
            assert closed_epochs() == 1
            Path("in/c").unlink()
            wait_for(lambda: closed_epochs() == 2)
        finally:
            process.kill()
    assert active() == [300, 300]


def test_a_transform_refuses_events_again_or_drops_them_by_id(ldpstream, key_file, clean):
    def track(rows, **given):
        events = [dict(zip(("user", "time", "value", "id"), row, strict=True)) for row in rows]
        with beam.Pipeline("FnApiRunner") as pipeline:
            transform = TrackMean(parse_study(keys(**given)), key_file=key_file, out="out")
            _ = pipeline | beam.Create([pa.Table.from_pylist(events)]) | transform

    study()
    rows = day(1, value=0) + [(*row[:3], f"{row[3]}+") for row in day(1, events=2)]
    track(rows[:600], event_id="id")
    with pytest.raises(Exception, match="Give each event once"):
        track(rows)
    track(rows + day(2), event_id="id")
    assert published() == clean(rows, 1)


def test_combining_summaries_drops_repeats_and_keeps_rows_with_no_id():
    table = pa.table(
        {"user": ["a"] * 4, "time": ["2024-01-01"] * 4, "value": [1, 1, 0, 0], "id": ["7", " 7", "", "NA"]}
    )
    with_ids, without = (
        Summarizer(parse_study(keys(**given))).summarize(table).table for given in ({"event_id": "id"}, {})
    )
    whole = combined([with_ids, without, with_ids])
    assert [sum(whole[name].to_pylist()) // ONE for name in ("weight", "total")] == [1 + 4 + 4, 1 + 2]


def test_init_holds_gaps(ldpstream):
    ldpstream("init", export("events.csv", day(1, events=3)))
    assert load_study("study.toml").input.hold_gaps.days == 3


def test_a_dictionary_that_matches_nothing_is_refused_and_next_to_nothing_warned_of(ldpstream):
    write_study(keys() | {"statistic": worlds.frequency(["1,first", "p2"])})
    export("in/a", day(1, value="p1"))
    assert "in the dictionary: 0.0%" in ldpstream("check", "study.toml", "in", status=2).out
    assert "for nothing" in ldpstream(*RUN, "in", "--until", 1, status=2).err
    export("in/b", day(2, value="p2", users=3))
    assert "Only 1.0% of rows" in ldpstream(*RUN, "in", "--dry-run").err


@pytest.mark.parametrize(("users", "is_far"), [(3000, True), (30, True), (500, False)])
def test_turnout_far_from_the_guess_is_warned_of(ldpstream, users, is_far):
    assert ("about 300 users" in ldpstream("check", study(users=users), export("a", day(1))).err) == is_far


def test_a_dry_run_and_status_follow_a_study_to_its_end(ldpstream):
    study(3, users=3000)
    dry = ldpstream(*RUN, export("a", day(1) + day(2)), "--dry-run")
    assert "would close epoch 1," in dry.out
    assert "expects 3,000" in dry.err
    assert not Path("out").exists()
    assert "no private/state.json" in ldpstream("status", "out", status=2).err

    ldpstream(*RUN, "a")
    before = snapshot("out")
    assert "would close epochs 2 to 3" in ldpstream(*RUN, export("b", day(3)), "--dry-run").out
    status = json.loads(ldpstream("status", "out", "--json").out)
    assert snapshot("out") == before
    assert (status["closed"], status["turnout"], status["open_files"]) == (1, {"1": 300}, [str(Path("a").absolute())])
    assert status["open_epochs"] == [{"epoch": 2, "users": 300, "rows": 300}]
    assert "may be partial" in status["waiting_for"]
    assert "not closed: 2" in ldpstream("status", "out", "--check", status=1).err

    assert "has finished" in ldpstream(*RUN, "b").out
    assert "has finished" in ldpstream("status", "out", "--check").out


def test_an_operators_fortnight(ldpstream, monkeypatch, key_file):
    """`make test-kills` plays whole months."""
    assert len(Month(ldpstream, monkeypatch, key_file, seed=0, days=14).play()) >= 6
