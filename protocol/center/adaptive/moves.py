"""Tests the estimate messages for moves that no vote announced, and for those that one did.

The schedule goes by this test, and not by the published estimate. So the filter can be improved without changing
whom a running study calls.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.center.adaptive.weights import PLAIN_WEIGHT
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer

_SPANS = (1, 4, 16, 64, 256)
_FALSE_MOVES = 0.5
"""About how many moves noise alone may show on one span, in a horizon."""
_FEWEST_REPORTS = 10
_WATCHED_ITEMS = 8
_CLEAR_MOVE = 3.0
"""In standard errors."""


@dataclass
class Moves:
    """Compares the last block of each span with all earlier reports since the last move."""

    cells: list[int] = field(default_factory=list)
    """In a study of frequencies, the leading items at the last update."""
    age: int = 0
    sums: list[list[list[float]]] = field(default_factory=list)
    """Since the last move, and for each span's block: the reports, their sum and their squares, for each cell."""
    before_update: list[list[float]] = field(default_factory=list)
    """In a study of a mean, the first of those as it was before the last update, until the update has been judged."""

    def after_update(self, randomizer: MeanRandomizer | HadamardRandomizer, weights: Counts) -> "Moves":
        """Start afresh from an update's reports. Those that chose the cells cannot also be tested on them."""
        if isinstance(randomizer, MeanRandomizer):
            moves = Moves(before_update=self.sums[0] if self.sums else [])
            moves.has_moved(randomizer, weights, 1)
            return moves
        roots = randomizer.of_slice(weights, 0)
        support = randomizer.family.support(roots.values, roots.times)
        return Moves(np.argsort(-support, kind="stable")[:_WATCHED_ITEMS].tolist())

    def has_moved(self, randomizer: MeanRandomizer | HadamardRandomizer, weights: Counts, horizon: int) -> bool:
        """Take in one epoch, and return whether it shows a move."""
        fresh = self._moments(randomizer, weights)
        sums = (np.array(self.sums) if self.sums else np.zeros((1 + len(_SPANS), *fresh.shape))) + fresh
        self.age += 1
        for span, block in zip(_SPANS, sums[1:], strict=True):
            if self.age % span == 0:
                tests = max(20.0, fresh.shape[1] * horizon / span / _FALSE_MOVES)
                if _largest_score(block, sums[0] - block) > 2 * math.log(tests):
                    self.age, self.sums = 0, [block.tolist(), *np.zeros_like(sums[1:]).tolist()]
                    return True
                block[:] = 0
        self.sums = sums.tolist()
        return False

    def judge_update(self) -> bool:
        """Return whether the last update was faint: the reports show no clear move at it. Each is judged only once."""
        before, self.before_update = self.before_update, []
        return bool(before) and _largest_score(np.array(self.sums[0]), np.array(before)) < _CLEAR_MOVE**2

    def _moments(self, randomizer: MeanRandomizer | HadamardRandomizer, weights: Counts) -> Floats:
        if isinstance(randomizer, MeanRandomizer):
            levels = weights.values / (randomizer.levels - 1)
            return np.array([[weights.times / PLAIN_WEIGHT @ levels**power] for power in range(3)])
        roots = randomizer.of_slice(weights, 0)
        support = randomizer.family.support(roots.values, roots.times, np.array(self.cells, np.int64))
        return np.asarray(np.array([np.full(len(support), roots.total), support, support]) / PLAIN_WEIGHT)


def _largest_score(recent: Floats, earlier: Floats) -> float:
    """Return the largest squared z-score of a difference between two means."""
    if min(recent[0, 0], earlier[0, 0]) < _FEWEST_REPORTS:
        return 0.0
    reports, total, squares = recent + earlier
    variance = (squares / reports - (total / reports) ** 2 + 1 / reports) * (1 / recent[0] + 1 / earlier[0])
    return float(np.max((recent[1] / recent[0] - earlier[1] / earlier[0]) ** 2 / variance))
