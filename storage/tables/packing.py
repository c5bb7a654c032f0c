"""Stores 64-bit integers in fewer bytes where that loses nothing, so that there is less to compress and to read.

Fixed-point sums of whole events end in many zero bits. A packed column has been shifted right past those, and its
field's metadata says by how many.
"""

import numpy as np
import pyarrow as pa

from ldpstream.readers.cells.types import whole

_SHIFT = b"ldpstream.shift"
_FEWEST_ROWS = 4096


def packed(table: pa.Table) -> pa.Table:
    """Return a table with its columns of natural numbers as narrow as they can be. A small one is left as it is."""
    for place, field in enumerate(table.schema if len(table) >= _FEWEST_ROWS else ()):
        if field.type != pa.int64() or table.column(place).null_count:
            continue
        numbers = whole(table.column(place)).to_numpy()
        bits = int(np.bitwise_or.reduce(numbers))
        shift = max(0, (bits & -bits).bit_length() - 1)
        if 0 <= bits >> shift < 2**32:
            narrow = pa.array((numbers >> shift).astype(np.min_scalar_type(bits >> shift)))
            table = table.set_column(place, pa.field(field.name, narrow.type, metadata={_SHIFT: str(shift)}), narrow)
    return table


def unpacked(table: pa.Table) -> pa.Table:
    """Return the table that was packed."""
    for place, field in enumerate(table.schema):
        if field.metadata and _SHIFT in field.metadata:
            numbers = np.left_shift(table.column(place).to_numpy(), int(field.metadata[_SHIFT]), dtype=np.int64)
            table = table.set_column(place, field.name, pa.array(numbers))
    return table
