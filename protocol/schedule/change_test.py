"""The schedule's own test of the answers, which tells it how useful voters are.

A change that the answers show, with no update, is one that voters missed. An update that the answers do not confirm
was not worth its cohort. The schedule goes by this plain z-test, and not by the published estimates, so that estimators
can change without changing who is called.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.evidence import PLAIN_WEIGHT
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer, HadamardRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.schedule import tuning


@dataclass
class ChangeTest:
    """Compares the latest block of epochs, for each span, with all the earlier answers since the last change.

    Answers are kept as *moments*: their number, their sum and the sum of their squares, for each series that is tested.
    A mean has one series. Items have one for each of the leading cells of the hash.
    """

    cells: list[int] = field(default_factory=list)
    """For items, the cells that led at the last update."""
    age: int = 0
    """Epochs since the last change."""
    sums: list[list[list[float]]] = field(default_factory=list)
    """The moments since the last change, and then those of each span's current block."""
    before_update: list[list[float]] = field(default_factory=list)
    """For a mean, the moments from before the last update, until that update has been judged."""

    def after_update(self, randomizer: AnswerRandomizer, weighted: Counts) -> "ChangeTest":
        """Return a test that starts from an update's answers. Those that choose the cells cannot be tested on them."""
        if isinstance(randomizer, HadamardRandomizer):
            roots = randomizer.of_slice(weighted, 0)
            support = randomizer.family.support(roots.values, roots.times)
            return ChangeTest(np.argsort(-support, kind="stable")[: tuning.WATCHED_ITEMS].tolist())
        test = ChangeTest(before_update=self.sums[0] if self.sums else [])
        test.step(randomizer, weighted, horizon=1)
        return test

    def hints(self, randomizer: AnswerRandomizer, weighted: Counts) -> bool:
        """Return whether the next epoch's answers differ from the earlier ones by enough to be worth a follow-up."""
        if not self.sums:
            return False
        fresh = self._moments(randomizer, weighted)
        needed = float(ndtri(tuning.FALSE_HINTS / 2 / fresh.shape[1])) ** 2
        return _largest_squared_z(fresh, np.array(self.sums[0])) > needed

    def step(self, randomizer: AnswerRandomizer, weighted: Counts, horizon: int) -> bool:
        """Take in one epoch's answers, and return whether they show a change. If so, start again from its block.

        The largest of n squared z-scores is about 2 ln n under noise alone, which is the threshold.
        """
        fresh = self._moments(randomizer, weighted)
        sums = (np.array(self.sums) if self.sums else np.zeros((1 + len(tuning.CHANGE_SPANS), *fresh.shape))) + fresh
        self.age += 1
        for span, block in zip(tuning.CHANGE_SPANS, sums[1:], strict=True):
            if self.age % span == 0:
                tests = max(tuning.FEWEST_TESTS, fresh.shape[1] * horizon / span / tuning.FALSE_CHANGES)
                if _largest_squared_z(block, sums[0] - block) > 2 * math.log(tests):
                    self.age, self.sums = 0, [block.tolist(), *np.zeros_like(sums[1:]).tolist()]
                    return True
                block[:] = 0
        self.sums = sums.tolist()
        return False

    def leaves_update_unconfirmed(self) -> bool:
        """Return whether the answers since the last update are much like those before it. Each is judged only once."""
        before, self.before_update = self.before_update, []
        return (
            bool(before) and _largest_squared_z(np.array(self.sums[0]), np.array(before)) < tuning.CONFIRMED_UPDATE**2
        )

    def _moments(self, randomizer: AnswerRandomizer, weighted: Counts) -> Floats:
        if isinstance(randomizer, HadamardRandomizer):
            # An answer supports a cell or does not, so the sum of the squares is the sum.
            roots = randomizer.of_slice(weighted, 0)
            support = randomizer.family.support(roots.values, roots.times, np.array(self.cells, np.int64))
            return np.asarray(np.array([np.full(len(support), roots.total), support, support]) / PLAIN_WEIGHT)
        assert isinstance(randomizer, MeanRandomizer)
        levels = weighted.values / (randomizer.levels - 1)
        return np.array([[weighted.times / PLAIN_WEIGHT @ levels**power] for power in range(3)])


def _largest_squared_z(recent: Floats, earlier: Floats) -> float:
    """Return the largest squared z-score, over the series, of the difference between two means given as moments.

    The pooled variance is raised by 1/n, so that answers that happen to be all alike do not look exact.
    """
    if min(recent[0, 0], earlier[0, 0]) < tuning.FEWEST_ANSWERS:
        return 0.0
    answers, total, squares = recent + earlier
    variance = (squares / answers - (total / answers) ** 2 + 1 / answers) * (1 / recent[0] + 1 / earlier[0])
    return float(np.max((recent[1] / recent[0] - earlier[1] / earlier[0]) ** 2 / variance))
