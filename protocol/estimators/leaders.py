"""Finds each epoch's most frequent items, the *leaders*, leaving out those that noise alone would explain.

An oracle must be told which items to estimate, and there may be millions, or no list at all. So the answers since the
last change are pooled over blocks of several lengths, and every cell of the hash is tested in each block. Short blocks
show a new item soon, and long ones show a small item in the end. A cell that stands out is named, from the dictionary
or by spelling it out (`hashing/prefixes.py`), and the oracle then gives its share. An item that only just stands out
has probably been lucky, so its interval reaches further down (`_deviations_below`).
"""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr, ndtri

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.estimators.adaptive_oracle import AdaptiveOracle
from ldpstream.protocol.estimators.oracles import (
    FilteredOracle,
    FrequencyOracle,
    LastUpdateOracle,
    Measurement,
    RatioMeasurement,
)
from ldpstream.protocol.estimators.series import ItemSeries
from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.hashing import prefixes
from ldpstream.protocol.items import NONE, OTHER, ItemEncoder, Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel, Listing
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Z_95, ShareEstimate, TopItems

_SPANS = (1, 4, 16, 64, 256, math.inf)
"""Answers are pooled over blocks of this many epochs that have any."""
_MOST_PARTS = 256
"""A pool adds its epochs' counts together once it has this many."""
_CANDIDATE_Z = 3
"""Only cells that are this many standard deviations above the noise get the exact test, which is slow."""
_CANDIDATES_FOR_A_LEADER, _SPARE_CANDIDATES = 2, 10
"""Of those, a pool tests this many of the highest for each leader that is wanted, and this many more."""
_FOLLOWED_FOR_A_LEADER = 2
"""Changes are looked for in this many times as many items as are listed, so that a leader's fall is seen."""
_GROWTH_TO_RETRY = 1.2
"""Spelling is costly, so a cell that could not be spelled waits until its z-score has grown by this factor."""


def oracle_for(plan: Plan) -> FrequencyOracle:
    """Return the frequency oracle that goes with a plan's model, before it has seen anything."""
    measurement = RatioMeasurement if plan.private_filter else Measurement
    match plan.model, plan.randomizer:
        case LastUpdateModel() as held, ProjectionRandomizer() as projection:
            return LastUpdateOracle(held, projection)
        case FilterModel() as filtered, HadamardRandomizer() as hadamard:
            return FilteredOracle(filtered, partial(measurement, hadamard))
        case AdaptiveModel() as adaptive, HadamardRandomizer() as hadamard:
            return AdaptiveOracle(adaptive, partial(measurement, hadamard))
    raise TypeError("This plan is not for frequencies.")


def false_alarm(listing: Listing, epochs: int) -> float:
    """Return the chance that noise alone may make any cell stand out in one pool of one epoch."""
    return listing.false_listing / (epochs * len(_SPANS))


@dataclass
class _Pool:
    """The answers of a block of epochs."""

    parts: list[Counts] = field(default_factory=list)
    support: Floats | float = 0.0
    """For each cell, how many answers support it. With no dictionary, only those of slice 0 count."""
    answers: int = 0
    """How many count."""
    epochs: int = 0


class _Finding(NamedTuple):
    """The pool in which a cell stands out most clearly, and its z-score there."""

    score: float
    pool: _Pool
    overstatement: float
    """The most by which the pool is likely to overstate the cell's share, given that the cell was picked by it."""


def _deviations_below(p_value: float, level: float) -> float:
    """Return how many standard deviations a 95% interval must reach below an estimate that is shown only if it is high.

    Let the estimate have passed a test at some `level` with m deviations to spare. Among estimates that pass, one that
    is d above the truth is as rare as Φ(−d) / Φ(m − d), and d is where that is 2.5%. It is 1.96 for a clear pass, and
    grows without end as m nears 0. So it is capped at the test's own z-score, which holds for all cells at once (the
    hybrid interval of Andrews, Kitagawa and McCloskey, *Inference on Winners*).
    """
    needed = -ndtri(level)
    deviations = np.linspace(needed, Z_95 + 0.01)
    spare = deviations + ndtri(ndtr(-deviations) / ndtr(-Z_95))
    return float(np.interp(-ndtri(p_value) - needed, spare, deviations, right=Z_95))


class Leaders:
    """The estimator of frequencies: it finds the cells that stand out, names them, and ranks them by the oracle."""

    def __init__(self, plan: Plan, encoder: ItemEncoder) -> None:
        assert plan.listing is not None
        assert not isinstance(plan.randomizer, MeanRandomizer)
        self._oracle, self._randomizer, self._encoder = oracle_for(plan), plan.randomizer, encoder
        self._top, self._false_alarm = plan.listing.top, false_alarm(plan.listing, plan.horizon)
        self._has_none = plan.private_filter
        self._pools: dict[float, _Pool] = {}
        self._age = 0
        """Epochs with answers since the last change."""
        self._spelled: dict[int, str] = {}
        self._tried_at: dict[int, float] = {}
        """For each cell, its z-score when spelling it was last tried."""
        self._followed: list[str] = []
        """The present leaders and then earlier ones, in which changes are looked for."""

    def step(self, evidence: Evidence) -> TopItems | None:
        self._oracle.add(evidence)
        if evidence.changed:
            self._age, self._tried_at = 0, {}
        if evidence.answers.total:
            self._pool(evidence.answers)
        if not self._oracle.is_ready:
            return None
        if not (items := self._named(self._outstanding())):
            return TopItems({})
        shares = self._oracle.ask(self._encoder.encode(list(items)))
        found = zip(items, shares.estimate.tolist(), shares.error.tolist(), strict=True)
        ranked = sorted((each for each in found if self._oracle.is_present(*each[1:])), key=lambda x: (-x[1], x[0]))
        top = {
            item: ShareEstimate(share, share - max(error, items[item].overstatement), share + error)
            for item, share, error in ranked[: self._top]
        }
        self._followed = list(dict.fromkeys([*top, *self._followed]))[: _FOLLOWED_FOR_A_LEADER * self._top]
        return TopItems(top)

    @property
    def series(self) -> ItemSeries:
        """The leaders were picked by the very answers that are tested, so every item counts as tested."""
        randomizer, dictionary, names = self._randomizer, self._encoder.dictionary, tuple(sorted(self._followed))
        candidates = len(dictionary or ())
        if dictionary is None and isinstance(randomizer, HadamardRandomizer):
            candidates = randomizer.family.cells
        return ItemSeries(names, candidates, self._encoder.encode(names), randomizer, self._has_none)

    def snapshot(self) -> dict[str, Any]:
        return {
            "oracle": self._oracle.snapshot(),
            "pools": [[pool.epochs, asdict(Counts.sum(pool.parts))] for pool in self._pools.values()],
            "age": self._age,
            "followed": self._followed,
            "spelled": list(self._spelled.items()),
            "tried_at": list(self._tried_at.items()),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._oracle.restore(snapshot["oracle"])
        self._pools = {
            span: _Pool([Counts(**counts)], *self._support(Counts(**counts)), epochs)
            for span, (epochs, counts) in zip(_SPANS, snapshot["pools"], strict=False)
        }
        self._age, self._spelled = snapshot["age"], dict(snapshot["spelled"])
        self._tried_at, self._followed = dict(snapshot["tried_at"]), snapshot["followed"]

    def _support(self, answers: Counts) -> tuple[Floats, int]:
        """Return how many answers support each cell, and how many could have."""
        randomizer, dictionary = self._randomizer, self._encoder.dictionary
        if isinstance(randomizer, HadamardRandomizer) and dictionary is None:
            roots = randomizer.of_slice(answers, 0)
            support = randomizer.family.support(roots.values, roots.times)
            if self._has_none:
                support[NONE % len(support)] = 0
            return support, roots.total
        support = randomizer.support(answers, Items(np.arange(len(dictionary or ()) + 1)))
        support[OTHER] = 0
        return support, answers.total

    def _pool(self, answers: Counts) -> None:
        support, total = self._support(answers)
        for span in _SPANS:
            pool = self._pools[span] = _Pool() if self._age % span == 0 else self._pools[span]
            pool.parts = [*(pool.parts if len(pool.parts) < _MOST_PARTS else [Counts.sum(pool.parts)]), answers]
            pool.support, pool.answers, pool.epochs = pool.support + support, pool.answers + total, pool.epochs + 1
        self._age += 1

    def _outstanding(self) -> dict[int, _Finding]:
        """Return the cells that pass an exact binomial test in some pool. All cells share a pool's false alarms."""
        stray, best = self._randomizer.stray_chance, dict[int, _Finding]()
        distinct_pools = {pool.epochs: pool for pool in self._pools.values() if pool.answers}.values()
        for pool in distinct_pools:
            support = np.asarray(pool.support)
            mean, deviation = pool.answers * stray, math.sqrt(pool.answers * stray * (1 - stray))
            cells = np.flatnonzero(support > mean + _CANDIDATE_Z * deviation)
            most = _CANDIDATES_FOR_A_LEADER * self._top + _SPARE_CANDIDATES
            cells = cells[np.argsort(-support[cells], kind="stable")[:most]]
            p_values, level = bdtrc(support[cells] - 1, pool.answers, stray), self._false_alarm / len(support)
            standard_error = float(self._randomizer.debiased_share(np.array(stray + deviation / pool.answers)))
            for cell, p_value in zip(cells.tolist(), p_values, strict=True):
                score = float(support[cell] - mean) / deviation
                if p_value < level and (cell not in best or score > best[cell].score):
                    best[cell] = _Finding(score, pool, standard_error * _deviations_below(p_value, level))
        return best

    def _named(self, cells: dict[int, _Finding]) -> dict[str, _Finding]:
        """Return the items of some cells: from the dictionary, or else those that have been or can now be spelled."""
        if self._encoder.dictionary is not None:
            return {self._encoder.dictionary[cell - 1]: finding for cell, finding in cells.items()}
        due = {
            root: pool
            for root, (score, pool, _) in cells.items()
            if root not in self._spelled and score > _GROWTH_TO_RETRY * self._tried_at.get(root, 0)
        }
        self._tried_at |= {root: cells[root].score for root in due}
        for pool in {id(pool): pool for pool in due.values()}.values():
            self._spelled |= self._spell([root for root in due if due[root] is pool], Counts.sum(pool.parts))
        return {self._spelled[root]: finding for root, finding in cells.items() if root in self._spelled}

    def _spell(self, roots: list[int], answers: Counts) -> dict[int, str]:
        randomizer = self._randomizer
        assert isinstance(randomizer, HadamardRandomizer)

        def support(number: int) -> Floats:
            part = randomizer.of_slice(answers, number)
            return randomizer.family.support(part.values, part.times)

        return prefixes.spell(roots, randomizer.longest, randomizer.family.cells, support)
