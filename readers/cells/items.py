"""Reads items."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.readers.cells.types import as_text, distinct


def to_items(column: pa.Array, missing: Sequence[str] | None) -> tuple[list[str], Ints]:
    """Return some texts, and each row's index into them, or −1.

    NA is an item unless the study says otherwise: dropping it would let taking part depend on the value.
    """
    cells, places = distinct(column)
    texts, absent = [text or "" for text in as_text(cells).to_pylist()], {"", *(text.lower() for text in missing or ())}
    usable = np.array([-1 if text.strip().lower() in absent else place for place, text in enumerate([*texts, ""])])
    return texts, usable[places]
