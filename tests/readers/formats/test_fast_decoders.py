"""The compiled decoders of JSON and Avro read every row as the plain ones do."""

import io
import json
from datetime import UTC, datetime
from unittest import mock

import fastavro
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ldpstream.readers import messages as messages_module
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import Conventions, as_text, whole
from ldpstream.readers.columns import concatenated, table_of
from ldpstream.readers.files.parts import WHOLE
from ldpstream.readers.formats.avro import AvroReader
from ldpstream.readers.formats.avro_columns import ColumnDecoder
from ldpstream.readers.formats.json_columns import columns_of_lines
from ldpstream.readers.formats.json_records import parse_each, parse_records
from ldpstream.readers.messages import Decoder
from ldpstream.readers.nesting import pluck, pluck_all
from ldpstream.schemas.study import Input
from support import worlds

keys = st.sampled_from(["a", "A", "b", "a.b", "b.c", "c", "a.b.c", "_c", "key", "value"])
cells = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["b", "é", "\ud800", '{"b": 1}'])
values = st.recursive(cells, lambda inner: st.dictionaries(keys, inner) | st.lists(inner, max_size=2), max_leaves=8)


def cells_of(table):
    numbers = (to_numbers(whole(column), Conventions(Input(), learns=False)).tolist() for column in table.columns)
    return repr([[as_text(whole(column)).to_pylist() for column in table.columns], *numbers])


def usual(n):
    return {"c": f"u{n}", "a": {"b": n / 2, "c": n % 2 == 0}} | ({"b": "x"} if n % 2 else {})


ODD_LINES = [b'{"c": "u", "a": {"b": 1', b"}}", b'{"c": "u", "a": {}', b'{"c": "u"}{"c": "v"}', b'{"c": "u", "c": "v"}']
ODD_LINES += [
    b'{"c": "u", "z": Inf}',
    b'{"c": "u", "a": {"b": NaN}}',
    b'{"c": "u",\r"b": "x"}',
    b'{"c": "\\udc00"}',
    b"",
]
ODD_LINES += [b'{"c": "u", "a": {"b": 9007199254740993}}', b'{"c": "u", "a": {"B": 1}}', b'{"c": "u", "B": "y"}']
ODD_LINES += [b'{"c": "u", "a.b": null, "a": {"b": 1}}', b'{"c": "u", "a": "{\\"b\\": 1}"}', b'[{"c": "u"}]']


@given(st.lists(st.dictionaries(keys, values).map(lambda own: json.dumps({"c": "u"} | own).encode()), max_size=2))
@example([])
def test_json_reads_the_same_as_columns_or_not_at_all(odd):
    names, lines = ["c", "a.b", "a.c", "b"], [json.dumps(usual(n)).encode() for n in range(4)]
    like = table_of(list(map(usual, range(4))), names).schema
    for others in [odd] if odd else [[], *([line] for line in ODD_LINES), ODD_LINES[:2]]:
        text = b"\r\n".join([*lines[:2], *others, *lines[2:], b""])
        records, malformed = parse_each(text.splitlines(), lambda line: parse_records(line.decode()))
        table = columns_of_lines(text, like)
        assert table or others
        assert not table or (cells_of(table), []) == (cells_of(table_of(records, names)), malformed), others


@given(st.lists(st.dictionaries(keys, values), max_size=4), keys)
def test_a_column_is_plucked_as_each_of_its_cells_is(records, path):
    assert repr(pluck_all(records, path)) == repr([pluck(record, path) for record in records])


def test_json_messages_read_the_same_as_columns_whatever_one_of_them_is(monkeypatch):
    monkeypatch.setattr(messages_module, "_FIRST", 2)
    monkeypatch.setattr(messages_module, "_AT_ONCE", 3)
    study = worlds.study(input={"user": "c", "time": "a.b", "value": "a.c"})
    usuals = [json.dumps(usual(n), indent=n % 2 or None).encode() + b"\n" for n in range(8)]
    for odd in (*ODD_LINES, b'{"c": "\xff", "a": {"b": 1, "c": true}}', b'{"c": 7, "a": {"b": "1", "c": 0}}'):
        messages = [*usuals[:3], odd, *usuals[3:]]
        fast, *alone = (
            Decoder(fastavro.parse_schema(SCHEMA)).chunk(own, study)
            for own in (messages, *([each] for each in messages))
        )
        assert cells_of(fast.table) == cells_of(concatenated([each.table for each in alone])), odd
        assert fast.malformed == [each for chunk in alone for each in chunk.malformed]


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
    return [repr(row).replace(".000000Z", "Z").replace(".000Z", "Z") for row in zip(*columns, strict=True)]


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


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(messages_module, "_FIRST", 2)
    monkeypatch.setattr(messages_module, "_AT_ONCE", 10)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(
    "frames", [[b""], [b"\0\0\0\0\7"], [b"\0\0\0\0\7", b"", b"\0\0\0\0\2"]], ids=["bare", "framed", "mixed"]
)
@pytest.mark.parametrize("fault", ["none", "short", "long", "two", "not text", "far future", "json"])
def test_avro_messages_read_the_same_and_in_order_whatever_one_of_them_is(frames, fault):
    messages = [message(row | {"tags": {"a": "b" * 90}}, frames[n % len(frames)]) for n, row in enumerate(rows(100))]
    own, frame = messages[51], frames[0]
    messages[51] = {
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
    assert slowly.call_count <= (2 if fault == "none" else 12)
    with one_by_one():
        plain = decoder.chunk(messages, STUDY)
    assert (texts(fast.table), fast.malformed) == (texts(plain.table), plain.malformed)


@pytest.mark.usefixtures("small_parts")
def test_an_avro_message_with_any_one_byte_wrong_reads_the_same_among_others_as_alone(capfd):
    decoder, usuals = Decoder(fastavro.parse_schema(SCHEMA)), [message(row, b"\0\0\0\0\7") for row in rows(4)]
    for place in range(5, len(usuals[3])):
        for byte in (0, 1, 2, 3, 4, 0x7E, 0x80, 0xFF):
            messages = [*usuals[:3], usuals[3][:place] + bytes([byte]) + usuals[3][place + 1 :], usuals[1]]
            fast = decoder.chunk(messages, STUDY)
            with one_by_one():
                plain = decoder.chunk(messages, STUDY)
            assert (texts(fast.table), fast.malformed) == (texts(plain.table), plain.malformed), (place, byte)
    assert capfd.readouterr().err == "", "Polars prints a line, with a number from the bytes, if it reads past an end"


@pytest.mark.parametrize("kind", [["null", "string", "long"], "Event", {"type": "array", "items": "null"}], ids=str)
def test_a_schema_that_is_beyond_the_columns_is_left_to_fastavro(kind):
    schema = {"type": "record", "name": "Event", "fields": [field("user", "string"), field("odd", kind)]}
    assert ColumnDecoder.of(schema, ["user"]) is None


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("size", [1, 7, 500])
def test_messages_read_the_same_however_they_were_batched(size):
    decoder, messages = Decoder(fastavro.parse_schema(SCHEMA)), [message(row, b"\0\0\0\0\7") for row in rows(100)]
    messages[40:42] = b"", b' \t{"user": 5, "time": 1704067200, "value": "yes"}\r\n'
    batches = [[], *(messages[start : start + size] for start in range(0, len(messages), size)), []]
    batched = decoder.chunk_of_batches((pa.array(each, pa.large_binary()) for each in batches), STUDY)
    with one_by_one():
        plain = decoder.chunk(messages, STUDY)
    assert (len(plain.table), len(plain.malformed)) == (99, 1)
    assert (texts(batched.table), batched.malformed) == (texts(plain.table), plain.malformed)
