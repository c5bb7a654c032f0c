"""Whatever integers a table has, the store gives them back."""

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.protocol.user.activity import ONE
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.tables.store import Store, packed


@pytest.mark.parametrize(
    ("numbers", "width"),
    [
        ([0, 0], 8),
        ([ONE, 255 * ONE], 8),
        ([ONE, 256 * ONE], 16),
        ([1, 2**32 - 1], 32),
        ([1, 2**32], 64),
        ([0, 2**62], 8),
        ([-ONE, ONE], 64),
        ([-(2**63), 0], 64),
        ([None, ONE], 64),
    ],
)
def test_a_column_is_as_narrow_as_loses_nothing(numbers, width, tmp_path):
    table = pa.table({"total": pa.array(numbers * 3000, pa.int64()), "epoch": np.arange(6000, dtype=np.int32)})[1:]
    store = Store(LocalFiles(), str(tmp_path), "study")
    assert packed(table).schema.field("total").type.bit_width == width
    (again,) = store.read(store.write("source", [table]))
    assert again.equals(table, check_metadata=True)
