"""Users' own histograms of items, stored sparsely. These are raw values."""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.items import Items


@dataclass(frozen=True)
class Histograms:
    """Histogram i has the entries from `offsets[i]` up to `offsets[i + 1]`, in order of their keys."""

    offsets: Ints
    encoded: Items
    shares: Floats

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, keep: Flags | Ints | slice) -> "Histograms":
        starts, ends = self.offsets[:-1][keep], self.offsets[1:][keep]
        offsets = np.concatenate([[0], np.cumsum(ends - starts)])
        entries: Ints | slice
        if isinstance(keep, slice) and len(starts):
            entries = slice(starts[0], ends[-1])
        else:
            entries = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
        return Histograms(offsets, self.encoded[entries], self.shares[entries])

    @property
    def keys(self) -> Ints:
        """Each entry's item."""
        return self.encoded.keys

    @property
    def owners(self) -> Ints:
        """For each entry, the histogram that it is in."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def sample(self, draws: Ints) -> Items:
        """Return one item of each histogram, chosen in proportion to its share."""
        edges = np.concatenate([[0], np.cumsum(np.maximum((self.shares * 2**32).astype(np.int64), 1))])
        bounds = edges[self.offsets]
        chosen = edges.searchsorted(bounds[:-1] + draws % np.diff(bounds), side="right") - 1
        return self.encoded[chosen]
