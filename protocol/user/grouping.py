"""Sorts rows into groups, which is most of the work of adding events up."""

import numpy as np

from ldpstream.protocol.arrays import Flags, Ints


def grouped(*keys: Ints) -> tuple[Ints, Flags]:
    """Return the order that sorts rows by non-negative keys, and which sorted rows begin a new group.

    Keys and row numbers are packed into one integer where they fit, since sorting values is several
    times faster than sorting indices.
    """
    rows = len(keys[0])
    *widths, row_width = [int(key.max(initial=0)).bit_length() for key in keys] + [rows.bit_length()]
    if sum(widths) + row_width > 63:
        order = np.lexsort(keys[::-1])
        return order, np.asarray(np.any([np.diff(key[order], prepend=-1) for key in keys], axis=0))
    packed = np.zeros(rows, np.int64)
    for key, width in zip(keys, [*widths[1:], row_width], strict=True):
        packed |= key
        packed <<= width
    packed |= np.arange(rows, dtype=np.uint32)
    packed.sort()
    order, is_first = packed & ((1 << row_width) - 1), np.ones(rows, bool)
    packed >>= row_width
    np.not_equal(packed[1:], packed[:-1], out=is_first[1:])
    return order, is_first


def sums(values: Ints, order: Ints, starts: Ints) -> Ints:
    """Return each group's sum. A running total may wrap around, and its differences are still right."""
    running = values[order]
    totals: Ints = np.cumsum(running, out=running)[np.append(starts[1:], len(order))[: len(starts)] - 1]
    totals[1:] -= totals[:-1].copy()
    return totals
