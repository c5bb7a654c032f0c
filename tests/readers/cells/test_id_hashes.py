import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldpstream.readers.cells import distinct_ids as module
from ldpstream.readers.cells.distinct_ids import distinct_ids
from ldpstream.readers.cells.id_hashes import hashes_of

IDS = st.lists(st.text("ab\0é", max_size=20), max_size=40)


def assert_numbered(ids):
    found, places = distinct_ids(pa.array(["cut off", *ids], pa.string())[1:])
    assert sorted(found.to_pylist()) == sorted(set(ids))
    assert found.take(places).to_pylist() == ids


@given(IDS)
def test_each_distinct_id_gets_one_number(ids):
    assert_numbered(ids + ids[::2])


@pytest.mark.parametrize("spelling", ["user-{}", "user-{:08}", "{:08}-the-same-ending"])
@pytest.mark.parametrize("distinct", [50, 40_000])
@pytest.mark.parametrize("kept_bits", [1, -1], ids=["sharing hashes", "as they are"])
def test_few_or_many_ids_stay_apart(spelling, distinct, kept_bits, monkeypatch):
    monkeypatch.setattr(module, "hashes_of", lambda ids: hashes_of(ids) & kept_bits)
    assert_numbered([spelling.format(n % distinct) for n in range(70_000)])


@given(st.lists(st.text(min_size=1, max_size=20), min_size=1, max_size=20))
def test_a_hash_does_not_depend_on_the_other_ids(ids):
    alone = np.concatenate([hashes_of(pa.array([each, each]))[1:] for each in ids])
    assert hashes_of(pa.array([*ids, "", "x" * 33]))[:-2].tolist() == alone.tolist()
