"""The compiled decoders of JSON and Avro read every row as the plain ones do."""

import io
import json
from datetime import UTC, datetime
from unittest import mock

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldpstream.readers.cells.types import as_text
from ldpstream.readers.files.parts import WHOLE
from ldpstream.readers.formats.avro import AvroReader
from ldpstream.readers.formats.avro_columns import ColumnDecoder
from ldpstream.readers.formats.json_records import parse_each, parse_records
from ldpstream.readers.messages import Decoder
from ldpstream.readers.nesting import pluck, pluck_all
from support import worlds

keys = st.sampled_from(["a", "A", "b", "a.b", "b.c", "c", "a.b.c", "_c", "key", "value"])
cells = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["b", "é", "\ud800", '{"b": 1}'])
values = st.recursive(cells, lambda inner: st.dictionaries(keys, inner) | st.lists(inner, max_size=2), max_leaves=8)


@given(st.lists(st.dictionaries(keys, values), max_size=8), st.sets(keys, min_size=1, max_size=2))
def test_json_gives_the_same_cells_when_only_they_are_decoded(records, paths):
    lines = [json.dumps(record).encode() for record in records]
    found, malformed = parse_each(lines, paths, lambda line: parse_records(line.decode()))
    assert not malformed
    for path in paths:
        assert repr(pluck_all(found, path)) == repr([pluck(json.loads(line), path) for line in lines])


def field(name, kind):
    return {"name": name, "type": kind}


ENUM = {"type": "enum", "name": "Os", "symbols": ["ios", "android"]}
INNER = [field("os", ENUM), field("again", "app.Os"), field("ms", ["float", "null"]), field("tries", "int")]
SCHEMA = {
    "type": "record",
    "name": "Event",
    "namespace": "app",
    "fields": [
        field("tags", {"type": "map", "values": ["null", "string"]}),
        field("User", ["null", "string"]),
        field("id", {"type": "fixed", "name": "Id", "size": 2}),
        field("price", {"type": "bytes", "logicalType": "decimal", "precision": 5}),
        field("time", {"type": "long", "logicalType": "timestamp-millis"}),
        field("list", {"type": "array", "items": "Id"}),
        field("inner", ["null", {"type": "record", "name": "Inner", "fields": INNER}]),
        field("value", "boolean"),
    ],
}
STUDY = worlds.study(
    calibration="adaptive", input={}, segments=dict.fromkeys(("inner.again", "inner.ms", "inner.tries"), "any")
)
NAMES = list(STUDY.columns.values())


def rows(count):
    for n in range(count):
        inner = {"os": "ios", "again": ["ios", "android"][n % 2], "ms": None if n % 3 else n / 10, "tries": -n}
        yield {
            "tags": {"a": None, "b": "x"} if n % 2 else {},
            "User": None if n == 7 else f"é{n}",
            "id": b"ab",
            "price": b"\1",
            "time": datetime(2024, 1, 1, 0, n % 60, tzinfo=UTC),
            "list": [b"cd"] * (n % 3),
            "inner": inner if n % 5 else None,
            "value": n % 4 == 0,
        }


def texts(table):
    """Times are spelled to the unit of their type, so their zeros are left out."""
    columns = (as_text(column.combine_chunks()).to_pylist() for column in table.columns)
    return sorted(repr(row).replace(".000000Z", "Z").replace(".000Z", "Z") for row in zip(*columns, strict=True))


def one_by_one():
    return mock.patch.object(ColumnDecoder, "of", return_value=None)


def test_an_avro_file_reads_the_same_as_columns():
    fastavro.writer(file := io.BytesIO(), SCHEMA, rows(500), codec="deflate", sync_interval=500)

    def read():
        file.seek(0)
        (chunk,) = AvroReader(file).chunks({name: name for name in NAMES}, WHOLE)
        return texts(chunk.table)

    with mock.patch.object(fastavro, "reader", None):
        fast = read()
    with one_by_one():
        assert fast == read()
    assert len(fast) == 500


def message(row, frame):
    fastavro.schemaless_writer(buffer := io.BytesIO(), SCHEMA, row)
    return frame + buffer.getvalue()


@pytest.mark.parametrize("frame", [b"", b"\0\0\0\0\7"], ids=["bare", "framed"])
@pytest.mark.parametrize("fault", ["none", "short", "long", "two", "not text", "far future", "json"])
def test_avro_messages_read_the_same_as_columns_whatever_one_of_them_is(frame, fault):
    messages = [message(row | {"tags": {"a": "b"}}, frame) for row in rows(1100)]
    own = messages[500]
    messages[500] = {
        "none": own,
        "short": own[:-9],
        "long": own + b"\1",
        "two": own + own[len(frame) :],
        "not text": own.replace("é".encode(), b"\xff\xff"),
        "far future": message(next(rows(1)) | {"time": 1_704_067_200 * 10**6}, frame),
        "json": b'{"user": 5, "time": 1704067200, "value": "yes"}',
    }[fault]
    decoder = Decoder(fastavro.parse_schema(SCHEMA))
    with mock.patch.object(Decoder, "_records", autospec=True, side_effect=Decoder._records) as slowly:
        fast = decoder.chunk(messages, STUDY)
    assert slowly.call_count < 100
    with one_by_one():
        plain = decoder.chunk(messages, STUDY)
    assert (texts(fast.table), fast.malformed) == (texts(plain.table), plain.malformed)


@pytest.mark.parametrize("kind", [["null", "string", "long"], "Event", {"type": "array", "items": "null"}], ids=str)
def test_a_schema_that_is_beyond_the_columns_is_left_to_fastavro(kind):
    schema = {"type": "record", "name": "Event", "fields": [field("user", "string"), field("odd", kind)]}
    assert ColumnDecoder.of(schema, ["user"]) is None
