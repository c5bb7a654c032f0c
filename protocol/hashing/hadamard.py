"""A family of small hashes that one fast Hadamard transform can undo.

A cell is `digits` symbols of `bits` bits: a vector over the field GF(2^bits). Each row of the family is
a vector whose leading symbol is 1. Its multiples by 1, x, x², … are `bits` masks, and a cell's hash is
the parity under each. The rows' spans tile all nonzero masks, so any two cells collide in exactly the
same number of rows, which makes the estimates exactly unbiased.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Floats, Ints

_POLYNOMIALS = {1: 0b1, 2: 0b11, 3: 0b011, 4: 0b0011, 5: 0b00101, 6: 0b000011, 7: 0b0000011, 8: 0b00011011}
"""For each field, an irreducible polynomial without its leading term."""
MOST_BITS = max(_POLYNOMIALS)


class Family:
    """The hashes from 2^(bits × digits) cells to 2^bits outcomes. Get one from `family`."""

    def __init__(self, bits: int, digits: int) -> None:
        self._bits, self._digits = bits, digits
        self.outcomes: int = 2**bits
        self.cells: int = 2 ** (bits * digits)
        self.rows: int = (self.cells - 1) // (self.outcomes - 1)
        self.collision: float = (self.cells // self.outcomes - 1) / (self.cells - 1)
        """The share of rows in which two different cells have the same hash."""

    @cached_property
    def _masks(self) -> list[Ints]:
        """For each bit of an outcome, each row's mask: the row times a power of x, in the field."""
        starts = [self.outcomes**digit for digit in range(self._digits)]
        masks = [np.concatenate([np.arange(start, 2 * start) for start in starts])]
        top_bits = sum(starts) << (self._bits - 1)
        while len(masks) < self._bits:
            carry = masks[-1] & top_bits
            masks.append((masks[-1] ^ carry) << 1 ^ (carry >> (self._bits - 1)) * _POLYNOMIALS[self._bits])
        return masks

    @cached_property
    def _spans(self) -> Ints:
        """For each row and each combination of its masks, the mask that they add up to."""
        spans = np.zeros((self.rows, 1), np.int64)
        for mask in self._masks:
            spans = np.hstack([spans, spans ^ mask[:, None]])
        return spans.ravel()

    def hash(self, rows: Ints, cells: Ints) -> Ints:
        """Return each cell's outcome in its row. The arguments broadcast."""
        outcome = np.zeros(np.broadcast_shapes(rows.shape, cells.shape), np.uint8)
        for place, mask in enumerate(self._masks):
            outcome |= (np.bitwise_count(mask[rows] & cells) & 1) << place
        return outcome.astype(np.int64)

    def support(self, answers: Ints, times: Ints, cells: Ints | None = None) -> Floats:
        """Return how many answers (row × outcomes + outcome) agree with each cell, or with every cell.

        A few are compared directly. Otherwise each row's counts are transformed into the Walsh spectrum at that row's
        masks, and one transform of the whole spectrum gives every cell's support.
        """
        if cells is not None and len(answers) * len(cells) * self._bits < 4 * self.cells:
            rows, outcomes = np.divmod(answers, self.outcomes)
            return np.asarray((self.hash(rows, cells[:, None]) == outcomes) @ times, np.float64)
        # Single precision is twice as fast, and exact while the sums stay below 2^24.
        exact = "float32" if times.sum() * self.outcomes < 2**24 else "float64"
        table = np.zeros(self.rows * self.outcomes, exact)
        table[answers] = times
        spectrum = np.empty(self.cells, exact)
        spectrum[self._spans] = (table.reshape(self.rows, -1) @ _matrix(self.outcomes, exact)).ravel()
        spectrum[0] = times.sum()
        wanted = self.cells if cells is None else 1 << int(cells.max(initial=0)).bit_length()
        support = _transform(spectrum.reshape(-1, wanted).sum(axis=0))
        return np.asarray(support if cells is None else support[cells], np.float64) / self.outcomes


@cache
def family(bits: int, digits: int) -> Family:
    """Return the family of this size, whose tables are made once."""
    return Family(bits, digits)


@cache
def _matrix(size: int, precision: str) -> NDArray[Any]:
    """Return Sylvester's Hadamard matrix."""
    places = np.arange(size)
    return np.where(np.bitwise_count(places[:, None] & places) & 1, -1, 1).astype(precision)


def _transform(vector: NDArray[Any]) -> NDArray[Any]:
    """Return the Walsh-Hadamard transform, five bits at a time. Whole numbers stay exact."""
    left = len(vector)
    while left > 1:
        size = min(32, left)
        vector = (_matrix(size, vector.dtype.name) @ vector.reshape(-1, size).T).ravel()
        left //= size
    return vector
