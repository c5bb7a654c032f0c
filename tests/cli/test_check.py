import json
from pathlib import Path

import pyarrow as pa
import pytest

from support import worlds
from support.command import csv_rows, published, write_parquet, write_study


def test_check_shows_how_input_is_read_and_writes_nothing(ldpstream):
    Path("e.csv").write_text(
        "User;Time;Value;Weight\n7;13.01.2024;0,5;2\n7.0;14.01.2024;yes;1\n8;14.01.2024;NO;3\n9;x;1;1\n"
    )
    words = ("check", write_study(worlds.study_keys(20)), "e.csv")
    facts = json.loads(ldpstream(*words, "--json").out)
    assert facts["epochs"] == [{"epoch": 13, "users": 1, "events": 2}, {"epoch": 14, "users": 2, "events": 4}]
    assert (facts["users"], facts["rejected"], facts["span"][0]) == (2, {"no usable time": 1}, "2024-01-13T00:00:00Z")
    assert "separated by ';'; user = 'User'" in ldpstream(*words).out
    assert {path.name for path in Path().iterdir()} == {"e.csv", "study.toml"}


@pytest.mark.parametrize(("value", "message"), [("oops", "input.max_rejected = 0.25"), ("15", "statistic.above")])
def test_one_misread_file_among_good_ones_closes_nothing(ldpstream, value, message):
    Path("bad.csv").write_text("user,time,value,weight\n" + f"a,2024-01-02,{value},1\n" * 100)
    inputs = (write_study(worlds.study_keys(4)), write_parquet(worlds.small().table(), "good"), "bad.csv")
    for command in (("check", *inputs), ("run", *inputs, "--out", "out")):
        error = ldpstream(*command, status=2).err
        assert message in error
        assert "bad.csv" in error
    assert not Path("out/public").exists()


def test_one_person_in_files_of_different_schemas_is_one_user(ldpstream, key_file):
    study, ids = write_study(worlds.study_keys(1, input={})), list(range(300))
    table = pa.table({"user": ids, "time": ["2024-01-01"] * 300, "value": [n % 3 == 0 for n in ids]})
    Path("in").mkdir()
    write_parquet(table, "in/a")
    write_parquet(
        pa.table(
            {"VALUE": table["value"].cast("int8"), "user": table["user"].cast("double"), "time": [20240101] * 300}
        ),
        "in/b",
    )
    Path("in/c").write_text(
        "user,time,value\n" + "".join(f"{n}.0,1704067200,{'yes' if n % 3 == 0 else 'no'}\n" for n in ids)
    )
    Path("in/_SUCCESS").touch()
    Path("in/empty").touch()
    for inputs, out in (("in", "all"), ("in/a", "one")):
        ldpstream("run", study, inputs, "--out", out, "--key", key_file)
    assert published("all") == published("one")


@pytest.mark.parametrize(
    ("length", "starts"),
    [
        ("1d", ["2024-03-29T23:00:00Z", "2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z"]),
        ("1mo", ["2024-01-31T23:00:00Z", "2024-02-29T23:00:00Z", "2024-03-31T22:00:00Z"]),
    ],
)
def test_calendar_epochs_follow_daylight_saving(ldpstream, length, starts):
    epochs = {
        "start": "2024-03-30" if length == "1d" else "2024-02-01",
        "length": length,
        "count": 3,
        "timezone": "Europe/Berlin",
    }
    Path("e.csv").write_text("user,time,value\na,2024-03-31 23:59:59,1\nb,2024-04-01 00:00,1\nc,2024-03-31T22:30Z,1\n")
    study = write_study(worlds.study_keys(epochs=epochs, input={}))
    assert [
        (e["epoch"], e["users"]) for e in json.loads(ldpstream("check", study, "e.csv", "--json").out)["epochs"]
    ] == [(2, 1), (3, 2)]
    ldpstream("run", study, "e.csv", "--out", "out")
    assert [row["start"] for row in csv_rows("out/public/estimates.csv")] == starts


def test_items_that_look_missing_are_counted_and_warned_about(ldpstream):
    Path("e.csv").write_text(
        "user,time,value\n" + "".join(f"{n},2024-01-01,{v}\n" for n, v in enumerate(["NA", "é", "é", "é"]))
    )
    Path("items.txt").write_bytes('é\r"a, b"\r'.encode("utf-16"))
    keys = worlds.study_keys(1, input={}, statistic={"kind": "frequency", "dictionary": "items.txt"})
    assert worlds.parse_study(keys).statistic.dictionary == ("a, b", "é")
    assert "input.missing" in ldpstream("check", write_study(keys), "e.csv").err
    result = ldpstream("check", write_study(keys | {"input": {"missing": ["NA"]}}), "e.csv", "--json")
    assert (json.loads(result.out)["users"], "input.missing" in result.err) == (3, False)
