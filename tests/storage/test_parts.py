"""Large files are read in parts, and stored state in pieces. Neither may change a result."""

from collections import Counter
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldpstream.protocol.user.grouping import SortedGroups, groups_of
from ldpstream.readers.files import parts
from ldpstream.readers.sums import buckets
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas.records import avro_schema
from ldpstream.storage import ingest as ingester
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.tables.store import Store
from support import worlds
from support.command import messages, protocol_alone, published, write_study

KEYS, SMALL = worlds.study_keys(4), worlds.small()


def write_avro(table, path):
    with open(path, "wb") as file:
        zoned = table.set_column(1, "time", table["time"].cast(pa.timestamp("us", "UTC")))
        fastavro.writer(file, avro_schema("event"), zoned.to_pylist(), "deflate", sync_interval=2000)


WRITERS = {
    "parquet": lambda table, path: pq.write_table(table, path, row_group_size=100),
    "avro": write_avro,
    "csv": lambda table, path: pyarrow.csv.write_csv(table.append_column("note", [['a\n"b"\n,'] * len(table)]), path),
    "jsonl": lambda table, path: Path(path).write_bytes(b"\n".join(messages(table))),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_read_in_parts_gives_the_same(kind, ldpstream, key_file, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 5000)
    monkeypatch.setattr(ingester, "_BLOCK", 333)
    monkeypatch.setattr(buckets, "_ROWS_PER_PIECE", 20)
    WRITERS[kind](SMALL.table(), "events")
    assert len(ingester.Ingester(Summarizer(worlds.study(4)), LocalFiles(), None, 0, [], []).survey("events")[1]) > 3
    run = ("run", write_study(KEYS), "events", "--out", "out", "--key", key_file)
    assert f"Rows taken: {len(SMALL.table()):,}." in ldpstream(*run, "--until", 2, "--shards", 5).out
    ldpstream(*run, "--shards", 3)
    assert published() == protocol_alone(KEYS, SMALL)


def test_buckets_are_even_and_never_change():
    assert buckets.buckets_of(pa.array(["x", "a", "user-00000017", "é" * 40])[1:]).tolist() == [59615, 14541, 36454]
    for ids in ([str(n) for n in range(16_000)], [f"a-long-prefix-{n}-and-a-long-suffix" for n in range(16_000)]):
        assert np.bincount(buckets.buckets_of(pa.array(ids)) >> 12).min() > 850


@pytest.mark.parametrize("shards", [1, 3, 64])
def test_each_stored_row_is_read_by_exactly_one_shard(shards, tmp_path, monkeypatch):
    monkeypatch.setattr(buckets, "_ROWS_PER_PIECE", 50)
    store, users = Store(LocalFiles(), str(tmp_path), "f"), [str(n % 300) for n in range(1000)]
    stored = store.write("t", [pa.table({"user": pa.array(users).dictionary_encode(), "n": range(1000)})])
    found = [
        [r for t in store.read(stored, buckets.shard_range(n, shards)) for r in t.to_pylist()] for n in range(shards)
    ]
    assert sorted((row["n"], row["user"]) for rows in found for row in rows) == list(enumerate(users))
    assert sum(len({row["user"] for row in rows}) for rows in found) == 300


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 3, 2**40]), st.sampled_from([0, 1, 2**30]), st.integers(0, 2**54)), max_size=30
    )
    | st.lists(st.tuples(st.integers(2**40, 2**40 + 3), st.integers(5, 7), st.integers(0, 2**54)), min_size=6)
)
def test_grouped_sums_equal_plain_ones(rows):
    first, second, values = np.array(rows, np.int64).reshape(-1, 3).T
    expected = Counter()
    for *key, value in rows:
        expected[tuple(key)] += value
    for groups in (groups_of(first, second), SortedGroups.of(first, second)):
        keys = zip(*(key.tolist() for key in groups.keys), strict=True)
        assert list(zip(keys, groups.sums(values).tolist(), strict=True)) == sorted(expected.items())
        assert groups.sizes().tolist() == [n for _, n in sorted(Counter(row[:2] for row in rows).items())]
