"""One table, saved in many ways, must give one result."""

import bz2
import csv
import gzip
import io
import json
import tempfile
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldpstream.protocol import InputError
from ldpstream.readers.files.containers import zstd
from ldpstream.readers.formats import csv as read_csv
from support import worlds
from support.reading import read

START, BERLIN = datetime(2024, 1, 1, tzinfo=UTC), ZoneInfo("Europe/Berlin")
ROWS = [
    ("José", START + timedelta(days=12, hours=23, minutes=30), 0.5, 1.0),
    ("17", START + timedelta(days=1), 1234.25, 2.5),
    ("007", START + timedelta(days=100, hours=22, minutes=15), 1.125, 1.0),
    ('O"Neil, Jo; Sr.|x', START + timedelta(days=1), 2000.0, 1.0),
    ("9007199254740993", START + timedelta(days=20), 0.0, 1000.0),
    ("17", START + timedelta(days=1, hours=5), 1.0, 1.0),
]
EXPECTED = {
    ("José", 13): (1, 0.00025),
    ("17", 2): (3.5, 1.54331),
    ("007", 101): (1, 0.00056),
    ('O"Neil, Jo; Sr.|x', 2): (1, 1),
    ("9007199254740993", 21): (1000, 0),
}
TIMES = [
    lambda t: t.isoformat(),
    lambda t: t.astimezone(ZoneInfo("Asia/Kolkata")).isoformat(" "),
    lambda t: int(t.timestamp()),
    lambda t: int(t.timestamp()) * 10**9,
    *(
        lambda t, f=f: t.astimezone(BERLIN).strftime(f)
        for f in ("%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p")
    ),
]


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._events", b"\0\5\26\7")
        archive.writestr("folder/events", content)
    return buffer.getvalue()


wrappings = st.sampled_from([bytes, bytes, gzip.compress, zstd.compress, bz2.compress, zipped])
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
spellings = st.sampled_from([str, str.upper, lambda name: f" {name.title()} "])


def study(**keys):
    keys = {"user": "user_id", "weight": "weight", "timezone": "Europe/Berlin", "encoding": "cp1252"} | keys
    return worlds.study(200, input=keys, statistic={"kind": "mean", "range": [0, 2000]})


def read_bytes(content, **keys):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "events").write_bytes(content)
        return read(study(**keys), Path(folder, "events"))


@settings(max_examples=300)
@given(
    separator=st.sampled_from([",", ";", "\t", "|", " ", "   ", ", ", "~", "::"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(5)),
    number=st.sampled_from([str, "{:,}".format, lambda x: f"{x:_}".replace(".", ",").replace("_", ".")]),
    title=st.sampled_from([[], ["Events, by user", ""], ["# exported: today", "a,b"]]),
    flags=st.fixed_dictionaries(
        dict.fromkeys(("header", "quote all", "empty rows", "last line end", "trailing"), st.booleans())
    ),
    time=st.sampled_from(TIMES),
    spelling=spellings,
    encoding=encodings,
    wrap=wrappings,
)
def test_delimited_text(separator, line_end, order, number, title, flags, time, spelling, encoding, wrap):
    def line(cells):
        texts = [str(cells[place]) for place in order]
        quoted = [
            '"' + t.replace('"', '""') + '"' if flags["quote all"] or set(t) & set(f'"\r\n {separator}') else t
            for t in texts
        ]
        return separator.join(quoted) + separator * flags["trailing"]

    names = ["user_id", "time", "value", "weight", "note"]
    lines = [
        line([user, time(t), number(value), number(weight), f"two{line_end}lines"]) for user, t, value, weight in ROWS
    ]
    if flags["empty rows"]:
        lines[2:2] = ["", "  ", separator * 4]
    keys = {"separator": separator} if separator in ("~", "::") else {}
    if flags["header"]:
        lines[:0] = [*title, line([spelling(name.replace("_", " ")) for name in names])]
    else:
        keys |= {"header": [names[place] for place in order], "separator": separator.strip(" ") or " "}
    if number(0.5) == "0,5" or (separator == ";" and "," in number(1000.5)):
        keys["decimal"] = number(0.5)[1]  # 1,125 could be either, and no other user's cell may decide it
    text = line_end.join(lines) + line_end * flags["last line end"]
    assert read_bytes(wrap(text.encode(encoding)), **keys) == (EXPECTED, 0)


@given(
    layout=st.sampled_from(["lines", "array", "pretty array", "pretty objects"]),
    nested=st.booleans(),
    as_numbers=st.booleans(),
    time=st.sampled_from(TIMES),
    spelling=spellings,
    encoding=encodings,
    wrap=wrappings,
)
def test_json(layout, nested, as_numbers, time, spelling, encoding, wrap):
    records = []
    for user, t, value, weight in ROWS:
        who = int(user) if as_numbers and user.isdigit() and user[0] != "0" else user
        rest = {spelling("time"): time(t), "value": value if as_numbers else str(value), "weight": weight, "more": [{}]}
        records.append(rest | ({spelling("who"): {"id": who}} if nested else {"who.id": who}))
    indent = 2 if "pretty" in layout else None
    parts = [records] if "array" in layout else records
    text = "\r\n\r\n".join(json.dumps(part, indent=indent, ensure_ascii=False) for part in parts)
    assert read_bytes(wrap(text.encode(encoding)), user="who.id") == (EXPECTED, 0)


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "bzip2", "xz", "zstandard"])
@pytest.mark.parametrize("logical", ["timestamp-millis", "timestamp-nanos", "local-timestamp-micros"])
def test_avro(codec, logical):
    who = {"type": "record", "name": "Who", "fields": [{"name": "id", "type": ["null", "long", "string"]}]}
    kinds = {
        "Who": ["null", who],
        "time": ["null", {"type": "long", "logicalType": logical}],
        "value": "double",
        "weight": "float",
    }
    schema = {
        "type": "record",
        "name": "E",
        "fields": [{"name": n, "type": t} for n, t in (kinds | {"more": "bytes"}).items()],
    }
    scale = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}[logical.rpartition("-")[2]]
    records = [
        {
            "Who": {"id": 17 if user == "17" else user},
            "time": int(t.timestamp() + (t.astimezone(BERLIN).utcoffset().total_seconds() if "local" in logical else 0))
            * scale,
            **{"value": value, "weight": weight, "more": b"\xff"},
        }
        for user, t, value, weight in ROWS
    ]
    buffer = io.BytesIO()
    fastavro.writer(buffer, schema, records, codec=codec, sync_interval=60)
    assert read_bytes(buffer.getvalue(), user="who.id") == (EXPECTED, 0)


@pytest.mark.parametrize("int96", [False, True])
def test_parquet(int96):
    users, moments, values, weights = zip(*ROWS, strict=True)
    who = pa.StructArray.from_arrays([pa.array(users).dictionary_encode(), pa.array(values)], ["id", "other"])
    table = pa.table(
        {"who": who, "Time": moments, "value": values, "weight": pa.array(weights).cast(pa.decimal128(9, 2))}
    )
    buffer = io.BytesIO()
    pq.write_table(table, buffer, use_deprecated_int96_timestamps=int96, row_group_size=2)
    assert read_bytes(buffer.getvalue(), user="who.id") == (EXPECTED, 0)


def test_two_users_far_down_the_file_decide_its_dates_and_one_does_not(monkeypatch):
    monkeypatch.setattr(read_csv, "_BLOCK", 1000)
    text = "user_id,time,value,weight\n" + "a,02/01/2024 12:00,0,1\n" * 500
    a, b, c = (f"{user},13/01/2024 12:00,0,1\n" for user in "abc")
    assert read_bytes((text + b + c).encode()) == ({("a", 2): (500, 0), ("b", 13): (1, 0), ("c", 13): (1, 0)}, 0)
    assert read_bytes((text + a).encode()) == ({("a", 2): (500, 0), ("a", 13): (1, 0)}, 0)
    for rest in ("", b + b):
        with pytest.raises(InputError, match=r"events: '02/01/2024 12:00' can be read in two ways\. Set input\.date_o"):
            read_bytes((text + rest).encode())


def test_a_code_page_is_asked_for_only_where_it_matters():
    def saved(user, note):
        text = io.StringIO()
        csv.writer(text).writerows(
            [["user_id", "time", "value", "weight", "né"], [user, "2024-01-02T00:00Z", 0, 1, note]]
        )
        return text.getvalue().encode("cp1252")

    assert read_bytes(saved("Jose", "é"), encoding=None) == ({("Jose", 2): (1, 0)}, 0)
    with pytest.raises(InputError, match=r"input\.encoding"):
        read_bytes(saved("José", "e"), encoding=None)
