"""Exports that change, or arrive in part: no wrong epoch is published, and the right input goes on from there."""

import csv
import json
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest

from ldpstream.schemas import load_study
from ldpstream.transforms import Track
from support import worlds
from support.command import closed_epochs, csv_rows, drop, write_parquet, write_study
from support.exports import active

RUN = ("run", "study.toml", "--out", "out")
STREAM = ("stream", "study.toml", "--out", "out", "--idle", "0s", "--source", "in")
CRASHES = {"kind": "rate", "one_of": ["crash"]}
FIRST_DAY, USERS = date(2024, 1, 1), 400


def study(first_day=FIRST_DAY, statistic=CRASHES, segments=None, **given):
    keys = worlds.adaptive_keys(epsilon=8.0, statistic=statistic, input=given)
    keys["epochs"] = {"start": str(first_day), "length": "1d", "count": 8}
    write_study(keys | ({"segments": segments} if segments else {}))


def days(*numbers, users=range(USERS), value=lambda user: "ok" if user % 5 else "crash", first=FIRST_DAY, **others):
    return [
        {"user": f"u{user}", "time": f"{first + timedelta(day - 1)}T00:{user % 60:02}:00Z", "value": value(user)}
        | others
        for day in numbers
        for user in users
    ]


def export(path, rows):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


def test_clocks_that_are_ahead_do_not_close_today(ldpstream):
    study(first := datetime.now(UTC).date() - timedelta(2))
    ldpstream(*RUN, export("a", days(1, 2, 3, first=first) + days(4, users=range(100), first=first)))
    assert closed_epochs() == (datetime.now(UTC).date() - first).days
    ldpstream(*RUN, "--until", 3)
    assert closed_epochs() == 3


def test_half_of_an_export_is_held_until_the_rest_comes(ldpstream):
    study()
    first = ldpstream(*RUN, export("a", days(1, 2, 3, 5) + days(4, users=range(0, USERS, 2))))
    assert "Epoch 4 has no users, or far fewer than usual" in first.out
    assert closed_epochs() == 3
    ldpstream(*RUN, export("b", days(4, users=range(1, USERS, 2))))
    assert active() == [USERS] * 4


def test_ids_that_are_hashed_anew_stop_until_they_are_corrected(ldpstream):
    study()
    ldpstream(*RUN, export("a", days(1, 2, 3)))
    assert "new_users_in = [4]" in ldpstream(*RUN, export("b", days(4, 5, users=range(1000, 1400))), status=2).err
    assert closed_epochs() == 2
    ldpstream(*RUN, export("b", days(4, 5)))
    assert active() == [USERS] * 4


def test_a_stop_in_the_open_epoch_is_foretold_and_its_file_can_be_withdrawn(ldpstream):
    study()
    assert "seen before" in ldpstream(*RUN, export("a", days(1, 2, 3)), export("b", days(4, users=range(500, 900)))).err
    assert "seen before" in ldpstream("status", "out", "--check", status=1).err
    assert "--withdraw" in ldpstream(*RUN, "--until", 4, status=2).err
    ldpstream(*RUN, export("c", days(4, 5)), "--withdraw", "b")
    assert active() == [USERS] * 4


def test_a_change_that_comes_with_a_surge_of_ids_says_so(ldpstream):
    study()
    bots = days(5, users=range(1000, 2500), value=lambda user: "crash")
    result = ldpstream(*RUN, export("a", days(1, 2, 3, 4, 5, 6) + bots))
    assert "Epoch 5 has about" in result.err
    assert "The population changed with it, from about 400 active users to 1,900" in result.out
    ldpstream("report", "out")
    assert "The population changed with it" in Path("out/public/report.html").read_text()


def test_an_id_with_a_decimal_point_is_refused_once_it_comes_as_a_float(ldpstream):
    study()
    ids = [f"{1234567890 + user}.{1767225601 + user}" for user in range(USERS)]
    ldpstream(*RUN, export("a", [row | {"user": each} for row, each in zip(days(1), ids, strict=True)]))
    floats = pa.Table.from_pylist(days(2)).set_column(0, "user", [list(map(float, ids))])
    assert "Export ids as text" in ldpstream(*RUN, write_parquet(floats, "b"), status=2).err
    assert closed_epochs() == 0


def test_an_id_that_changes_at_a_login_is_warned_of_and_not_drafted(ldpstream):
    rows = [
        {"distinct_id": f"{'anonymous' if hour < 2 else 'member'}{user}", "device_id": f"d{user}"}
        | {"time": f"2024-01-01T0{hour}:00:00Z", "value": hour % 2}
        for user in range(50)
        for hour in range(4)
    ]
    study(user="distinct_id")
    assert "several ids in 'distinct_id'" in ldpstream("check", "study.toml", export("a", rows)).err
    ldpstream("init", "a", "--out", "draft.toml")
    assert load_study("draft.toml").input.user == "device_id"


@pytest.mark.parametrize(
    ("column", "cell", "said"),
    [
        ("value", "Crash", "some are 'Crash'"),
        ("value.evnet", '{"event": "crash"}', "Did you mean 'value.event'"),
        ("value.event", '[{"event": "crash", "schema": "a", "n": 1}]', "holds a list"),
    ],
)
def test_a_first_input_that_can_never_match_stops_run_check_and_transforms(ldpstream, column, cell, said):
    study(value=column)
    rows = days(1, 2, value=lambda user: cell)
    for command in (("check", "study.toml"), RUN):
        assert said in ldpstream(*command, export("a", rows), status=2).err
    assert closed_epochs() == 0
    with pytest.raises(Exception, match=said), beam.Pipeline("FnApiRunner") as pipeline:
        _ = pipeline | beam.Create([pa.Table.from_pylist(rows)]) | Track("study.toml")


def test_an_event_that_has_not_happened_yet_passes_and_so_does_one_that_is_vouched_for(ldpstream):
    study()
    assert not ldpstream(*RUN, export("a", days(1, 2, value=lambda user: "ok"))).err
    study(may_be_absent=["crash"])
    ldpstream("run", "study.toml", export("b", days(1, 2, value=lambda user: "Crash")), "--out", "other")
    assert closed_epochs() == closed_epochs("other") == 1


def test_a_version_without_quotes_is_refused_in_a_new_study(ldpstream):
    study(segments={"version": ["X"]})
    Path("study.toml").write_text(Path("study.toml").read_text().replace('"X"', "1.9, 1.10"))
    assert (
        'quotes around it and the others: "1.10"' in ldpstream(*RUN, export("a", days(1, version="1.10")), status=2).err
    )


def test_versions_that_are_json_numbers_are_warned_of(ldpstream):
    study(segments={"version": "any"})
    Path("a").write_text("\n".join(map(json.dumps, days(1, version=1.1))))
    assert "1.1 and 1.10 are one and the same" in ldpstream(*RUN, "a").err


@pytest.mark.parametrize("statistic", [CRASHES, {"kind": "mean", "range": [0, 9], "private_filter": True}])
def test_a_column_that_has_gone_empty_stops_until_it_is_corrected(ldpstream, statistic):
    study(statistic=statistic)
    ldpstream(*RUN, export("a", days(1, 2, 3, value=lambda user: user % 9)))
    emptied = export("b", days(4, value=lambda user: "") + days(5, 6, 7, value=lambda user: user % 9))
    assert "In epoch 4, no row has a usable 'value'" in ldpstream(*RUN, emptied, status=2).err
    assert closed_epochs() == 2
    study(statistic=statistic, may_be_absent=["value"])
    ldpstream(*RUN, emptied)
    assert closed_epochs() == 6


def test_a_stream_and_a_bounded_transform_stop_at_the_same_epoch(ldpstream):
    study()
    rows = days(1, 2, 3, 5) + days(4, value=lambda user: None)
    with pytest.raises(Exception, match="In epoch 4, no row"), beam.Pipeline("FnApiRunner") as pipeline:
        _ = pipeline | beam.Create([pa.Table.from_pylist(rows)]) | Track("study.toml", out="tracked")
    assert closed_epochs("tracked") == 0
    drop(pa.Table.from_pylist(rows), "in/a")
    assert "In epoch 4, no row" in ldpstream(*STREAM, "--until", 3).err
    assert "In epoch 4, no row" in ldpstream("status", "out", "--check", status=1).err
    assert "In epoch 4, no row" in ldpstream(*RUN, "--until", 4, status=2).err
    assert closed_epochs() == 3


LATENCY = {"kind": "distribution", "edges": [50, 100, 200]}


@pytest.mark.parametrize(
    ("statistic", "before", "after", "said"),
    [
        (CRASHES, {}, {"value": lambda user: "ok" if user % 5 else "CRASH"}, "Has the export respelled it?"),
        (CRASHES, {}, {"value": lambda user: "ok" if user % 5 else "fatal"}, "Has the export renamed it?"),
        (CRASHES, {}, {"os": "Apple"}, "segment `other`"),
        (LATENCY, {"value": lambda user: user % 250}, {"value": lambda user: 1000 + user}, "beyond the last edge"),
        (LATENCY, {"value": lambda user: user % 250}, {"value": lambda user: user / 1000}, "below the first edge"),
    ],
)
def test_lesser_signs_warn_and_fail_the_status_but_change_nothing_public(ldpstream, statistic, before, after, said):
    study(datetime.now(UTC).date() - timedelta(4), statistic, {"os": ["ios"]})
    first = {"first": load_study("study.toml").epochs.start.date(), "os": "ios"}
    ldpstream(*RUN, export("a", days(1, 2, 3, **first | before)), "--until", 3)
    ldpstream("status", "out", "--check")
    assert said in ldpstream(*RUN, export("b", days(4, **first | after)), "--until", 4).err
    assert said in ldpstream("status", "out", "--check", status=1).err
    assert {row["status"] for row in csv_rows("out/public/estimates.csv") if not row["segment"]} == {"ok"}
    assert not any(said.encode() in path.read_bytes() for path in Path("out/public").glob("*.*"))
