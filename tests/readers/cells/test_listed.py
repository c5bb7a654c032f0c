"""A listed number or boolean matches by value, in every format, and listed text matches only itself."""

import csv
import json

import fastavro
import pyarrow as pa
import pytest

from ldpstream.readers.cells.listed import rough_form
from ldpstream.readers.sums.summaries import Summarizer
from support import worlds
from support.command import write_parquet
from support.reading import read

AVRO_TYPES = {bool: "boolean", int: "long", float: "double", str: "string"}


def written(path, cell):
    row = {"user": "a", "time": "2024-01-01", "value": cell, "other": 1}
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([row, row.values()])
    elif path.suffix == ".json":
        path.write_text(json.dumps(row))
    elif path.suffix == ".avro":
        fields = [{"name": name, "type": AVRO_TYPES[type(each)]} for name, each in row.items()]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Event", "fields": fields}, [row])
    else:
        write_parquet(pa.Table.from_pylist([row]), path)
    return path


CASES = [
    *((500, cell, True) for cell in (500, 500.0, "500", "500.0", " 5e2")),
    *((True, cell, True) for cell in (True, "True", "TRUE", "t", 1, 1.0)),
    *((False, cell, True) for cell in (False, "False", 0)),
    (0.1, "0.10", True),
    (500, 501, False),
    (500, "500 ms", False),
    (True, False, False),
    (True, 2, False),
    ("1.10", "1.1", False),
    ("007", "7", False),
    ("true", "True", False),
    (2**53 + 1, str(2**53), False),
]


@pytest.mark.parametrize("suffix", [".csv", ".json", ".avro", ".parquet"])
def test_one_of_where_and_not_agree(tmp_path, suffix):
    for listed, cell, matches in CASES:
        path = written(tmp_path / f"events{suffix}", cell)
        one_of = worlds.study(input={}, statistic={"kind": "rate", "one_of": [listed]})
        assert read(one_of, path)[0] == {("a", 1): (1, matches)}, (listed, cell)
        for condition, counts in (([listed], matches), ({"not": [listed]}, not matches)):
            where = worlds.study(input={"value": "other"}, statistic={"kind": "rate", "where": {"value": condition}})
            assert bool(read(where, path)[0]) == counts, (condition, cell)


def test_a_segment_has_the_studys_spelling():
    study = worlds.parse_study(worlds.adaptive_keys(3, input={}, segments={"part": [2, True, "2.10"]}))
    cells = ["2.0", "True", "2.10", "2.1", "3"]
    table = pa.table({"user": list("abcde"), "time": ["2024-01-01"] * 5, "value": [1] * 5, "part": cells})
    rows = sorted(Summarizer(study).summarize(table).table.to_pylist(), key=lambda row: row["user"])
    assert [row["segment part"] for row in rows] == ["2", "true", "2.10", "other", "other"]


def test_a_narrow_float_matches_the_number_that_it_was_written_from():
    study = worlds.study(input={}, statistic={"kind": "rate", "one_of": [0.1]})
    table = pa.table({"user": ["a"], "time": ["2024-01-01"], "value": pa.array([0.1], pa.float32())})
    (row,) = Summarizer(study).summarize(table).table.to_pylist()
    assert row["total"] == row["weight"]


@pytest.mark.parametrize(
    ("one", "other", "is_near"),
    [
        ("crash", "Crash", True),
        ("crash", "crashed", True),
        ("app_crash", "App Crash", True),
        ("sign-up", "signup", True),
        ("2.10", "v2.10", True),
        ("café", "cafe", True),
        ("2.10", "2.1", False),
        ("1.11", "11.1", False),
        ("crash", "cash", False),
        ("login", "logout", False),
    ],
)
def test_near_matches(one, other, is_near):
    assert (rough_form(one) == rough_form(other)) == is_near
