"""Fuzzing: whatever the bytes, the result is rows or an error that names the file."""

import gzip
import io
import json
import tempfile
import tracemalloc
from contextlib import suppress
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldpstream.protocol import InputError
from ldpstream.readers.cells.types import Conventions, column_of
from ldpstream.readers.files.containers import zstd
from ldpstream.readers.formats import avro as read_avro
from ldpstream.readers.messages import Decoder
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas import parse_study
from ldpstream.schemas.records import avro_schema
from ldpstream.storage.state.state import State, decode_state, encode_state
from support import worlds
from support.command import messages
from support.reading import read

STUDY, TABLE = worlds.study(4), worlds.small().table()[:40]
ZONED = TABLE.set_column(1, "time", TABLE["time"].cast(pa.timestamp("us", "UTC")))


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def avro(records, schema=None, codec="deflate"):
    return written(
        lambda file: fastavro.writer(file, schema or avro_schema("event"), records, codec, sync_marker=b"s" * 16)
    )


CSV = written(lambda file: pyarrow.csv.write_csv(TABLE, file))
FILES = {
    "csv": CSV,
    "json lines": b"\n".join(messages(TABLE)),
    "json array": b"[" + b",\n".join(messages(TABLE)) + b"]",
    "avro": avro(ZONED.to_pylist()),
    "plain avro": avro(ZONED.to_pylist(), codec="null"),
    "parquet": written(lambda file: pq.write_table(TABLE, file)),
    "gzip": gzip.compress(CSV, mtime=0),
    "zstd": zstd.compress(CSV),
}
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=4) | st.sampled_from([b'"', b"\n", b",", b"["])),
    max_size=4,
)


def edited(content, changes):
    for where, length, new in changes:
        place = int(where * len(content))
        content = content[:place] + new + content[place + length :]
    return content


def read_bytes(content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "events").write_bytes(content)
        return read(STUDY, Path(folder, "events"))


@pytest.mark.parametrize("kind", FILES)
def test_a_truncated_file_is_named(kind):
    assert len(read_bytes(FILES[kind])[0]) == 40
    with pytest.raises(InputError, match=r"Cannot read .*events"):
        read_bytes(FILES[kind][:-20])


@settings(max_examples=500)
@given(kind=st.sampled_from(list(FILES)), changes=edits)
def test_fuzzed_files(kind, changes):
    try:
        outcome = all(0 <= total <= events for events, total in read_bytes(edited(FILES[kind], changes))[0].values())
    except InputError as error:
        outcome = "events" in str(error)
    assert outcome


@settings(max_examples=300)
@given(message=st.sampled_from([messages(TABLE)[0], FILES["avro"], b"\0\0\0\0\1\2a\0\0\0" + bytes(8)]), changes=edits)
def test_fuzzed_messages_are_read_or_set_aside(message, changes):
    chunk = Decoder(avro_schema("event")).chunk([edited(message, changes)], STUDY)
    summary = Summarizer(STUDY).summarize(chunk.table)
    assert len(chunk.table) or chunk.malformed
    assert len(chunk.table) == sum(summary.usable_rows.values()) + summary.outside + sum(
        map(len, summary.rejected.values())
    )


cells = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.binary(max_size=5)
    | st.datetimes()
    | st.text("0123456789 ,.:/-+eETZJan'é", max_size=22)
)


@settings(max_examples=400)
@given(
    rows=st.lists(st.tuples(cells, cells, cells, cells), min_size=1, max_size=4),
    learns=st.booleans(),
    zone=st.booleans(),
)
def test_fuzzed_cells(rows, learns, zone):
    study = worlds.study(
        4, input={"weight": "weight"} | {"timezone": "America/Sao_Paulo"} if zone else {"weight": "weight"}
    )
    table = pa.table(dict(zip(TABLE.column_names, map(column_of, zip(*rows, strict=True)), strict=True)))
    with suppress(*[InputError] * learns):
        summary = Summarizer(study).summarize(table, Conventions(study.input, learns))
        assert len(rows) == sum(summary.usable_rows.values()) + summary.outside + sum(
            map(len, summary.rejected.values())
        )


STATE = State(STUDY.terms, STUDY.plan(), "check")


@given(changes=edits)
def test_fuzzed_state_is_whole_or_refused(changes):
    with suppress(InputError):
        assert decode_state(edited(encode_state(STATE), changes), "state") == STATE


keys = st.sampled_from(
    ["kind", "range", "start", "length", "count", "rounds", "timezone", "dictionary", "header", "changes"]
)
values = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=4), lambda inner: st.lists(inner, max_size=2)
)


@settings(max_examples=200)
@given(section=st.sampled_from(["epochs", "input", "statistic", "expect"]), key=keys, value=values)
def test_fuzzed_studies(section, key, value):
    given = worlds.study_keys()
    with suppress(InputError):
        assert parse_study(given | {section: given.get(section, {}) | {key: value}}).plan().epsilon == 2


NOTHINGS = {"type": "record", "name": "E", "fields": [{"name": "a", "type": {"type": "array", "items": "null"}}]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            lambda: zstd.compress(b"user,time,value,weight\n") + zstd.compress(b"a" * 2**20) * 2000,
            "line of more than 4 MiB",
        ),
        (lambda: zstd.compress(b'[{"user": "') + zstd.compress(b"a" * 2**20) * 2000, "over 4 MiB"),
        (lambda: b"[" * 100_000, "nested"),
        (lambda: CSV + b'"' + CSV.replace(b'"', b""), "quote is left open"),
        (lambda: avro([{"user": "a" * 2**21, "value": None}]), "block of more than"),
        (lambda: avro([], NOTHINGS), "no bound"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "packed more than"),
    ],
)
def test_limits_are_refused_in_bounded_memory(content, message, monkeypatch):
    monkeypatch.setattr(read_avro, "LARGEST_BLOCK", 2**20)
    content = content()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_bytes(content)
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()


def test_a_deeply_nested_line_is_set_aside():
    deep = json.dumps({"user": "X"}).replace('"X"', "[" * 50_000 + "]" * 50_000).encode()
    assert read_bytes(FILES["json lines"] + b"\n" + deep + b"\n")[1] == 1


@pytest.mark.parametrize("place", [0, 70_000])
def test_parquet_text_that_is_not_utf8_is_refused(place, tmp_path):
    ids = pa.array([b"a"] * place + [b"\xff"], pa.binary()).view(pa.string())
    pq.write_table(TABLE.take([0] * len(ids)).set_column(0, "user", ids), path := tmp_path / "events")
    with pytest.raises(InputError, match="column 'user' has text that is not UTF-8, which Parquet requires"):
        read(STUDY, path)


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_long_cell_that_many_parquet_rows_repeat_is_read_in_small_batches_or_refused(
    tmp_path, monkeypatch, is_nested
):
    monkeypatch.setattr("ldpstream.readers.formats.parquet._BATCH_BYTES", 1 << 20)
    monkeypatch.setattr("ldpstream.readers.formats.parquet.MOST_REPEATED_TEXT", 8 << 20)
    study = worlds.study(input={"value": "value.item" if is_nested else "value"}, statistic={"kind": "frequency"})

    def write(rows):
        cells = pa.DictionaryArray.from_arrays(pa.array([0] * rows, pa.int32()), ["x" * 100_000])
        table = {"user": range(rows), "time": ["2024-01-01"] * rows}
        table["value"] = pa.StructArray.from_arrays([cells], ["item"]) if is_nested else cells
        pq.write_table(pa.table(table), tmp_path / "events", store_schema=False, write_statistics=False)
        return tmp_path / "events"

    assert len(read(study, write(50))[0]) == 50
    with pytest.raises(InputError, match="repeat long cells"):
        read(study, write(10**5))
