"""A user's noise follows from its digest, so the size of its shard must not change that."""

import hashlib

import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ldpstream.storage.tables import loading


def defined(ids):
    return [hashlib.sha256(text.encode()).digest()[:16] for text in ids]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.text(max_size=70), min_size=1))
@example(["", "\0", "a\0b", "\\x41", " 7 ", "é", "e\u0301", "🙂", "a", "a", *("x" * n for n in (55, 56, 64, 1024))])
def test_duckdb_and_hashlib_agree_on_any_text(ids):
    for fewest in (0, len(ids) + 1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(loading, "FEWEST_FOR_DUCKDB", fewest)
            assert loading.digests_of(pa.array(ids)).tolist() == defined(ids)


def test_a_large_shard_keeps_its_order_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    ids = [f"user-{number}" for number in range(300_000)]
    assert loading.digests_of(pa.array(ids)[7:]).tolist() == defined(ids[7:])
    assert not list(tmp_path.iterdir())
