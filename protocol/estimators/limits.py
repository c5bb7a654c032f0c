"""Tests whether a share has lately been beyond a limit, with a stated chance of saying so when it has not.

The windows are those of `changes.py`: the answers after each boundary between blocks. Each is held against the limit by
Bennett's inequality, with the variance that answers would have at the limit, and the windows divide the chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ldpstream.protocol.estimators.changes import Block, bennett_score
from ldpstream.protocol.estimators.pooling import AnswerSums, Pool
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.results import Z_95, ShareEstimate


@dataclass(frozen=True)
class Crossing:
    """The latest epochs that show it most clearly: how many of them had answers, and their mean."""

    epochs: int
    share: ShareEstimate


def beyond(blocks: Sequence[Block], series: Series, limit: float, side: int, false_chance: float) -> Crossing | None:
    """Return the evidence that the first series is above (side 1) or below (side −1) a limit, if it is clear."""
    if not blocks:
        return None
    starts = np.arange(len(blocks))
    windows = AnswerSums.of([block.sample for block in blocks], series).added(starts, np.full_like(starts, len(blocks)))
    spread, unrepresented = windows.spread(), max(block.sample.unrepresented for block in blocks)
    above, below = (spread.highest - limit)[:, 0], (limit - spread.lowest)[:, 0]
    variance = above * below * spread.dispersion[:, 0] / windows.effective_sizes
    most = (above if side > 0 else below) * windows.cubed / windows.by_square[:, 0, 0] / windows.sizes
    scores = bennett_score(side * (windows.means(spread)[:, 0] - limit) - unrepresented, variance, most)
    if scores[best := int(scores.argmax())] <= -ndtri(false_chance / len(blocks)):
        return None
    pool = Pool.of(windows[best : best + 1], 1 - unrepresented)
    share = ShareEstimate(*(float(each[0]) for each in (pool.mean, *pool.interval(Z_95))))
    return Crossing(sum(block.epochs for block in blocks[best:]), share)
