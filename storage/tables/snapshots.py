"""Nested plain data that holds NumPy arrays, as one Arrow table. Nothing is pickled."""

import io
import json
from typing import Any

import numpy as np
import pyarrow as pa

_ARRAY = "array number"


def snapshot_table(snapshot: dict[str, Any]) -> pa.Table:
    """Return a table with a row for each part."""
    return pa.table({"part": pa.array(snapshot_parts(snapshot), pa.large_binary())})


def table_snapshot(table: pa.Table) -> dict[str, Any]:
    """Return what `snapshot_table` was given."""
    return parts_snapshot(table["part"].to_pylist())


def snapshot_parts(snapshot: dict[str, Any]) -> list[bytes]:
    """Return JSON, and then the arrays that it names, in NumPy's format."""
    arrays: list[bytes] = []

    def named(array: Any) -> dict[str, int]:
        np.save(file := io.BytesIO(), array, allow_pickle=False)
        arrays.append(file.getvalue())
        return {_ARRAY: len(arrays)}

    outline = json.dumps(snapshot, default=named).encode()
    return [outline, *arrays]


def parts_snapshot(parts: list[bytes]) -> dict[str, Any]:
    """Return what `snapshot_parts` was given, with lists for its tuples."""

    def restored(each: dict[str, Any]) -> Any:
        return np.load(io.BytesIO(parts[each[_ARRAY]]), allow_pickle=False) if _ARRAY in each else each

    return dict(json.loads(parts[0], object_hook=restored))
