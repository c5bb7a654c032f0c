import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldpstream.readers import id_hashes
from ldpstream.readers.id_hashes import distinct_ids, hashes_of

IDS = st.lists(st.text("ab\0é", max_size=20), max_size=40)


def assert_numbered(ids):
    found, places = distinct_ids(pa.array(["cut off", *ids], pa.string())[1:])
    assert sorted(found.to_pylist()) == sorted(set(ids))
    assert found.take(places).to_pylist() == ids


@given(IDS)
def test_each_distinct_id_gets_one_number(ids):
    assert_numbered(ids + ids[::2])


@pytest.mark.parametrize("count", [5, 70_000])
def test_ids_that_share_a_hash_stay_apart(count, monkeypatch):
    monkeypatch.setattr(id_hashes, "hashes_of", lambda ids: hashes_of(ids) & 1)
    assert_numbered([f"user-{n % (count - 2)}" for n in range(count)])


@given(st.lists(st.text(min_size=1, max_size=20), min_size=1, max_size=20))
def test_a_hash_does_not_depend_on_the_other_ids(ids):
    alone = np.concatenate([hashes_of(pa.array([each, each]))[1:] for each in ids])
    assert hashes_of(pa.array([*ids, "", "x" * 33]))[:-2].tolist() == alone.tolist()
