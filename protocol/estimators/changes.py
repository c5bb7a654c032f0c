"""Finds changes, with a stated chance of claiming one where there is none.

It tests the answers themselves, and no filter's estimates, so it needs no model of how a signal moves. The answers
since the last change are kept in *blocks*: the latest epochs one by one, and older ones in blocks of 2, 4, 8 and so on.
In every epoch, the answers after each boundary between blocks are compared with all those before it. A short window
shows a large change soon, and a long one shows a small change in the end.

**One comparison.** If nothing has changed, the difference D of the two weighted means is a sum of independent terms of
mean 0, with some variance v, none of which is above some b: how far one answer can move it. (Where weights differ, b is
for the weight Σw³/Σw², which gives the sum its skew, and is the largest wherever one answer dominates.) Bennett's
inequality bounds the chance of so large a D by e^−c, with c = (v / b²) h(b D / v) and h(u) = (1 + u) ln(1 + u) − u.
Where answers are many, c is half a squared z-score. Where they are few, or one is heavy, it is far less, as it should
be. The chance is taken as Φ(−√(2c)), after b has been taken off D, which is the form of Zubkov and Serov's bound on a
binomial tail. So no change rests on one answer. The variance is estimated from both sides together.

**All of them.** The chance that a metric may list a false change in a horizon is divided evenly among its epochs, and
in each among the segments, series, boundaries and two directions (Bonferroni). So it holds however often one looks. A
boundary's share falls with the root of its window's length, since a short window has only one chance to show an
incident. Overlapping windows mostly agree, so the real rate is lower, which also covers the error in the estimated
variance.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, xlog1py

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.estimators.likelihood import weighted_variance
from ldpstream.protocol.estimators.ratios import Ratio
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.evidence import PLAIN_WEIGHT, Sample
from ldpstream.protocol.results import Change

_BLOCKS_OF_A_SIZE = 3
"""One more, and the oldest two are joined. With fewer, a window could not begin two epochs ago in every epoch."""
_LEAST_VARIANCE = 1e-12
_PUBLISHED_DECIMALS = 8
"""The last bits of a sum depend on how its blocks were joined, and what is published must not."""


@dataclass(frozen=True)
class Block:
    """The answers of some epochs in a row."""

    sample: Sample
    epochs: int
    """How many of them had answers, or 0 for a block that is never to be joined with another."""
    last: int

    @classmethod
    def joined(cls, blocks: list["Block"], epochs: int) -> "Block":
        """Return several blocks as one."""
        return cls(Sample.pooled([block.sample for block in blocks]), epochs, blocks[-1].last)


class ChangeFinder:
    """Finds the changes of one metric in one segment. It forgets answers that are a horizon old."""

    def __init__(self, horizon: int, blocks: list[Block] | None = None) -> None:
        self.horizon, self.blocks = horizon, blocks or []
        self._names: tuple[str, ...] = ()
        self._sums: list[Floats] = []
        """Each block's, in the series that have those names."""

    def step(
        self, epoch: int, sample: Sample, series: Series, false_chance: float, planned: float = 0
    ) -> Change | None:
        """Take in one epoch's answers, and return the clearest change, if there is one.

        `false_chance` is this finder's share of the chance of a false change in a horizon. `planned` is a chance for
        this epoch alone, to be spent on comparing a new segment with everyone before it came.
        """
        if not sample.size:
            return None
        if series.names != self._names or len(self._sums) != len(self.blocks):
            self._names, self._sums = series.names, [series.sums(block.sample) for block in self.blocks]
        self._add(Block(sample, 1, epoch), series.sums(sample))
        if len(self.blocks) < 2 or not series.names:
            return None
        scores, before, after = _compared([block.sample for block in self.blocks], np.array(self._sums), series.ends)
        shares = np.cumsum([block.epochs for block in self.blocks[:0:-1]])[::-1, None] ** -0.5
        chances = false_chance / self.horizon * shares / shares.sum()
        chances[0] += 0 if self.blocks[0].epochs else planned
        needed = -ndtri(chances / (2 * series.candidates))
        if not (is_clear := scores > needed).any():
            return None
        boundary, place = np.unravel_index(np.where(is_clear, scores, 0).argmax(), scores.shape)
        # The change may have come in the middle of the window's first block, so a long one is no baseline either.
        self._forget(int(boundary) + (1 if self.blocks[boundary + 1].epochs == 1 else 2))
        means = (round(float(side[boundary, place]), _PUBLISHED_DECIMALS) for side in (before, after))
        return Change(series.names[place], *means)

    def snapshot(self) -> list[Any]:
        """Return all that is remembered."""
        return [[block.sample.snapshot(), block.epochs, block.last] for block in self.blocks]

    @classmethod
    def restored(cls, horizon: int, snapshot: list[Any]) -> "ChangeFinder":
        """Return the finder that a snapshot was taken of."""
        return cls(horizon, [Block(Sample.restored(sample), epochs, last) for sample, epochs, last in snapshot])

    def _add(self, block: Block, sums: Floats) -> None:
        self._forget(sum(each.last <= block.last - self.horizon for each in self.blocks))
        self.blocks.append(block)
        self._sums.append(sums)
        size = 1
        while (sizes := [each.epochs for each in self.blocks]).count(size) > _BLOCKS_OF_A_SIZE:
            pair, size = slice(sizes.index(size), sizes.index(size) + 2), 2 * size
            self.blocks[pair] = [Block.joined(self.blocks[pair], size)]
            self._sums[pair] = [np.add(*self._sums[pair])]

    def _forget(self, blocks: int) -> None:
        del self.blocks[:blocks], self._sums[:blocks]


def _compared(samples: list[Sample], sums: Floats, ends: Floats) -> tuple[Floats, Floats, Floats]:
    """Return √(2c), the mean before and the mean after, for each boundary between blocks (rows) and each series."""
    powers = np.array([[each.weighted.total, each.squared.total, each.cubed] for each in samples]) / PLAIN_WEIGHT
    sizes, squares, cubes = powers.T[..., None]
    mean, (_, by_squares, squared) = sums[:, 0].sum(axis=0) / sizes.sum(), sums.sum(axis=0) / squares.sum()
    seen = np.maximum(squared - 2 * mean * by_squares + mean**2, _LEAST_VARIANCE)
    variance = weighted_variance(seen, seen, squares.sum(), max(each.heaviest for each in samples))

    # Under a private filter these are of the linearized ratio. Its two parts go together, which is left out for safety.
    ratio = Ratio.of(mean[:-1], mean[-1], sizes.sum())
    variance = (variance[:-1] + ratio.values**2 * seen[-1]) / ratio.share**2
    lowest, highest = ratio.linearized(ends[:, :-1], ends[::-1, -1:]) - ratio.linearized(mean[:-1], mean[-1])

    size, means = _on_each_side(sizes), _on_each_side(sums[:, 0])
    before, after = ratio.linearized(means[..., :-1] / size, means[..., -1:] / size)
    spread = variance * (np.maximum(size, _on_each_side(squares)) / size**2).sum(axis=0)
    earlier, later = _on_each_side(cubes) / _on_each_side(squares) / size
    most = np.where(
        after > before, np.maximum(later * highest, -earlier * lowest), np.maximum(-later * lowest, earlier * highest)
    )
    most = np.maximum(most, math.sqrt(_LEAST_VARIANCE))
    # Trimming can bias either side by the share of users whom it leaves out.
    distance = np.abs(after - before) - max(each.unrepresented for each in samples)
    return bennett_score(distance, spread, most), before, after


def bennett_score(distance: Floats, variance: Floats, most: Floats) -> Floats:
    """Return √(2c) for a sum that lies so far above its mean (D), with this variance (v) and largest term (b)."""
    excess = np.maximum(0, distance - most) * most / variance
    return np.asarray(np.sqrt(2 * variance / most**2 * np.maximum(0, xlog1py(1 + excess, excess) - excess)))


def _on_each_side(by_block: Floats) -> Floats:
    """Return the sum over the blocks before each boundary, and over those after it. The first axis is the side."""
    return np.stack([by_block[:-1].cumsum(axis=0), by_block[:0:-1].cumsum(axis=0)[::-1]])
