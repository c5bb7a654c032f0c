"""Shapes that real exports have: columns in paths, nesting, wrappers and spellings of time."""

import gzip
import io
import json
import re
import tarfile
from datetime import datetime
from pathlib import Path

import fastavro
import openpyxl
import pyarrow as pa
import pytest

from ldpstream.readers.formats import json as json_format
from ldpstream.schemas import load_study
from support import worlds
from support.command import csv_rows, write_parquet, write_study

NOON = "2024-01-01T12:00:00Z"
BASE = [{"user": f"u{n}", "time": NOON} for n in range(20)]
CSV = "user,time,value\n" + "".join(f"u{n},{NOON},1\n" for n in range(20))


@pytest.fixture
def check(ldpstream):
    def checked(status=0, **given):
        result = ldpstream("check", write_study(worlds.study_keys(2, input=given)), "in", "--json", status=status)
        return result.err if status else json.loads(result.out)

    Path("in").mkdir()
    return checked


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content if isinstance(content, str) else "".join(json.dumps(row) + "\n" for row in content))


def test_the_same_bytes_in_two_partitions_are_two_days(check, ldpstream):
    for day in (1, 2):
        write(f"in/dt=2024-01-0{day}/part-0.csv", "user,value\n" + "".join(f"u{n},1\n" for n in range(20)))
    assert [epoch["users"] for epoch in check(time="dt")["epochs"]] == [20, 20]
    ldpstream("run", "study.toml", "in", "--out", "out")
    assert [row["status"] for row in csv_rows("out/public/estimates.csv")] == ["ok", "ok"]
    assert "same bytes were already read: 2" in ldpstream("run", "study.toml", "in", "--out", "out").out


def test_a_files_own_column_comes_before_its_path(check):
    write("in/time=2024-01-02/a.csv", CSV)
    assert check()["span"] == [NOON, NOON]


def test_the_user_in_the_files_name(check, ldpstream):
    for user in ("p1", "p2", "p3"):
        write(f"in/{user}.psv", f"value|time\n1|{NOON}\n0|{NOON}\n")
    assert 'input.from_path = "{user}.psv"' in check(status=2)
    assert "input.from_path does not match" in check(status=2, from_path="{user}.csv")
    assert check(from_path="{user}.psv").items() >= {"users": 3, "rows": 6}.items()
    ldpstream("init", "in", "--from-path", "{user}.psv", "--out", "draft.toml")
    assert load_study("draft.toml").columns == {"user": "user", "time": "time", "value": "value"}


@pytest.mark.parametrize("extension", ["", ".csv", ".csv.gz"])
def test_the_suggested_path_pattern_keeps_whole_names(check, extension):
    for user in ("ann", "bo") if not extension else ("a.lee", "a.roy"):
        content = f"value,time\n1,{NOON}\n".encode()
        Path("in", user + extension).write_bytes(gzip.compress(content) if extension.endswith("gz") else content)
    suggested = re.search(r'from_path = "(.*)"', check(status=2, user="device"))[1]
    assert check(user="device", from_path=suggested)["users"] == 2


def test_the_suggested_path_pattern_is_for_the_column_that_is_missing(check):
    maps = pa.array([[("id", "u")]] * 20, pa.map_(pa.string(), pa.string()))
    write_parquet(pa.table({"props": maps, "value": [1] * 20}), "in/a")
    assert 'input.from_path = "{day}' in check(status=2, user="props.id", time="day")


TYPED = [
    {"key": "other", "value": {"string_value": "x"}},
    {"key": "fatal", "value": {"string_value": None, "int_value": 1}},
]


@pytest.mark.parametrize(
    "cell", [TYPED, '{"fatal": true}', [{"name": "fatal", "value": 1}]], ids=["GA4", "text", "names"]
)
@pytest.mark.parametrize("form", ["json", "parquet"])
def test_nested_fields(cell, form, check):
    rows = [row | {"params": cell} for row in BASE]
    write("in/a", rows) if form == "json" else write_parquet(pa.Table.from_pylist(rows), "in/a")
    assert check(value="params.fatal").items() >= {"rows": 20, "rejected": {}}.items()
    assert "params.fatl" in check(value="params.fatl", status=2)


def test_maps_and_json_in_a_csv(check):
    maps = pa.array([[("crashed", "true")]] * 20, pa.map_(pa.string(), pa.string()))
    write_parquet(pa.Table.from_pylist(BASE).append_column("props", maps), "in/a")
    write(
        "in/b.csv",
        "user,time,props\n" + "".join(f'c{n},{NOON},"{{""crashed"": 1}}"\n' for n in range(20)) + f"bad,{NOON},{{\n",
    )
    fields = [
        {"name": "user", "type": "string"},
        {"name": "time", "type": "string"},
        {"name": "props", "type": {"type": "map", "values": "int"}},
    ]
    with open("in/c.avro", "wb") as file:
        fastavro.writer(
            file,
            {"type": "record", "name": "E", "fields": fields},
            [{"user": "a", "time": NOON, "props": {"crashed": 1}}],
        )
    found = check(value="props.crashed")
    assert found.items() >= {"users": 41, "rejected": {"no usable value": 1}}.items()
    assert [layout.rpartition("value = ")[2] for layout in found["formats"]] == ["'props.crashed'"] * 3


def test_events_in_lists_take_the_fields_around_them(check):
    write(
        "in/a.json",
        [{"user": f"u{n}", "sessions": [{"events": [{"time": NOON, "value": 1}] * 2}] * 3} for n in range(5)],
    )
    assert 'input.events = "sessions.events"' in check(status=2)
    assert check(events="sessions.events").items() >= {"users": 5, "rows": 30}.items()


def test_a_json_field_may_first_come_late(check, monkeypatch):
    monkeypatch.setattr(json_format, "_FIRST_BYTES", 200)
    write("in/a.json", [*BASE, BASE[0] | {"value": 1}])
    assert check(max_rejected=1)["rows"] == 1


@pytest.mark.parametrize(
    ("time", "given"),
    [
        ("01/Jan/2024:13:00:00 +0100", {}),
        ("[01/Jan/2024:12:00:00 +0000]", {}),
        ("2024-01-01 13:00:00 +0100 CET", {}),
        ("2024-01-01 12:00:00.000000000 +0000 UTC m=+0.5", {}),
        ("2024-01-01T13:00:00+01:00[Europe/Paris]", {}),
        ("2024-01-01T12:00Z[UTC]", {}),
        ("2024-01-01 07:00:00.000 America/New_York", {}),
        ("Jan 1, 2024 @ 12:00:00.000", {}),
        ("24|001|13h", {"time_format": "%y|%j|%Hh", "timezone": "Europe/Paris"}),
        (19723.5, {"time_unit": "d"}),
    ],
)
def test_spellings_of_noon(time, given, check):
    write("in/a.json", [{"user": "u", "time": time, "value": 1}])
    assert check(**given)["span"] == [NOON, NOON]


def test_a_w3c_log(check):
    write("in/a.log", "#Software: Some Server\n#Fields: date c-ip ok\n" + "2024-01-01 10.0.0.1 1\n" * 3)
    assert check(user="c-ip", time="date", value="ok").items() >= {"rows": 3, "rejected": {}}.items()


def test_a_tar_archive_is_read_unless_it_is_cut(check):
    for name, mode in (("in/a.tar.gz", "w:gz"), ("a.tar", "w")):
        with tarfile.open(name, mode) as archive:
            for member in ("./events.csv", "./._events.csv"):
                (entry := tarfile.TarInfo(member)).size = len(CSV)
                archive.addfile(entry, io.BytesIO(CSV.encode()))
    assert check()["rows"] == 20
    Path("in/a.tar.gz").write_bytes(Path("a.tar").read_bytes()[:1536])
    assert "cut short" in check(status=2)


def test_a_workbook(check):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for name in ("January", "More"):
        sheet = book.create_sheet(name)
        for row in (
            ["Export"],
            [],
            ["Value", "User", "Time"],
            *([True, f"{name}{n}", datetime(2024, 1, 1, 12)] for n in range(9)),
        ):
            sheet.append(row)
    book.save("in/a.xlsx")
    assert check().items() >= {"users": 18, "span": [NOON, NOON]}.items()


@pytest.mark.parametrize(
    ("line", "found", "advice"),
    [
        (f"u,{NOON},crash", "'crash'", 'one_of = ["crash"]'),
        (f"u,{NOON},15 ms", "'15 ms'", "take the units off"),
        (f"u,{NOON},", '"value": ""', "input.fill"),
        ("u,noon on Monday,1", "noon on Monday", "input.time_format"),
        (f"u,{NOON},1,2", "4 cells, and the header has 3", "input.separator"),
        ("u,19723,1", "1970-01-01 05:28:43", 'input.time_unit = "d"'),
    ],
)
def test_a_refusal_shows_what_was_found_and_only_what_would_help(line, found, advice, check):
    write("in/a.csv", "user,time,value\n" + f"{line}\n" * 20)
    message = check(status=2)
    assert found in message
    assert advice in message
    assert "raise" not in message
    assert ("fill" in message) == (advice == "input.fill")


def test_init_takes_folders_globs_and_separators_and_drafts_metrics(check, ldpstream):
    write("in/a.txt", " user  date  app_version  ms  crashed\n" + " 001 20240101  2.9   11.50 0\n" * 3)
    write("colons.dat", "1::7::1704110400\n2::8::1704110400\n")
    for number, source in enumerate(("in", "in/*.txt")):
        ldpstream("init", source, "--out", f"{number}.toml")
        assert load_study(f"{number}.toml").columns == {"user": "user", "time": "date", "value": "crashed"}
    head, drafted = Path("0.toml").read_text().split("\n# [[metrics]]", 1)
    kept = [line for line in head.partition("[statistic]")[0].splitlines() if not line.startswith("value =")]
    lines = [line.removeprefix("# ") for line in drafted.splitlines() if not line.startswith("# Each")]
    Path("many.toml").write_text("\n".join([*kept, "[[metrics]]", *lines]))
    study = load_study("many.toml")
    assert ([metric.name for metric in study.all_metrics], study.segments) == (
        ["crashed", "ms"],
        {"app_version": "any"},
    )
    assert "--separator" in ldpstream("init", "colons.dat", status=2).err
    ldpstream("init", "colons.dat", "--separator", "::", "--header", "user,stars,at", "--out", "colons.toml")
    assert json.loads(ldpstream("check", "colons.toml", "colons.dat", "--json").out)["rows"] == 2
