"""Each epoch's most frequent items, leaving out those that noise alone would explain."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.special import bdtrc

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.center.adaptive.oracle import AdaptiveOracle
from ldpstream.protocol.center.oracles import FilteredOracle, LastUpdateOracle
from ldpstream.protocol.center.readings import Evidence, Leader
from ldpstream.protocol.hashing import prefixes
from ldpstream.protocol.items import OTHER, ItemEncoder, Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import Listing

_SPANS = (1, 4, 16, 64, 256, math.inf)
"""Reports are pooled over blocks of this many epochs since the last change."""
_MOST_PARTS = 256


def false_alarm(listing: Listing, epochs: int) -> float:
    """Return the chance that noise alone makes any cell stand out in one pool of one epoch."""
    return listing.false_listing / (epochs * len(_SPANS))


@dataclass
class _Pool:
    """The reports of a block of epochs, and how many of those in slice 0 support each cell."""

    parts: list[Counts] = field(default_factory=list)
    support: Floats | float = 0.0
    reports: int = 0
    epochs: int = 0


class Leaders:
    """Finds the cells that stand out, names them, and ranks them by the oracle."""

    def __init__(
        self,
        oracle: LastUpdateOracle | FilteredOracle | AdaptiveOracle,
        randomizer: HadamardRandomizer | ProjectionRandomizer,
        encoder: ItemEncoder,
        listing: Listing,
        epochs: int,
    ) -> None:
        self._oracle, self._randomizer, self._encoder = oracle, randomizer, encoder
        self._top = listing.top
        self._false_alarm = false_alarm(listing, epochs)
        self._pools: dict[float, _Pool] = {}
        self._age = 0
        self._spelled: dict[int, str] = {}
        self._tried_at: dict[int, float] = {}

    def step(self, evidence: Evidence) -> tuple[Leader, ...] | None:
        """Take in one epoch, and return its leaders."""
        self._oracle.add(evidence)
        if evidence.changed:
            self._age, self._tried_at = 0, {}
        if evidence.reports.total:
            self._pool(evidence)
        if not self._oracle.is_ready:
            return None
        items = self._named(self._outstanding())
        if not items:
            return ()
        answers = self._oracle.ask(self._encoder.encode(items))
        leaders = [
            Leader(item, estimate, estimate - error, estimate + error)
            for item, estimate, error in zip(items, answers.estimate.tolist(), answers.error.tolist(), strict=True)
            # An item may have stood out earlier, and have gone since.
            if estimate > error or isinstance(self._oracle, LastUpdateOracle)
        ]
        return tuple(sorted(leaders, key=lambda leader: (-leader.estimate, leader.item))[: self._top])

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered, where the oracle's record is bounded."""
        assert isinstance(self._oracle, AdaptiveOracle)
        return {
            "oracle": self._oracle.snapshot(),
            "pools": [[pool.epochs, asdict(Counts.sum(pool.parts))] for pool in self._pools.values()],
            "age": self._age,
            "spelled": list(self._spelled.items()),
            "tried_at": list(self._tried_at.items()),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        assert isinstance(self._oracle, AdaptiveOracle)
        self._oracle.restore(snapshot["oracle"])
        for span, (epochs, counts) in zip(_SPANS, snapshot["pools"], strict=False):
            self._pools[span] = _Pool([Counts(**counts)], *self._support(Counts(**counts)), epochs)
        self._age, self._spelled, self._tried_at = (
            snapshot["age"],
            dict(snapshot["spelled"]),
            dict(snapshot["tried_at"]),
        )

    def _support(self, reports: Counts) -> tuple[Floats, int]:
        randomizer, dictionary = self._randomizer, self._encoder.dictionary
        if isinstance(randomizer, HadamardRandomizer) and dictionary is None:
            roots = randomizer.of_slice(reports, 0)
            support, total = randomizer.family.support(roots.values, roots.times), roots.total
        else:
            support, total = randomizer.support(reports, Items(np.arange(len(dictionary or ()) + 1))), reports.total
            support[OTHER] = 0
        return support, total

    def _pool(self, evidence: Evidence) -> None:
        support, total = self._support(evidence.reports)
        for span in _SPANS:
            pool = self._pools[span] = _Pool() if self._age % span == 0 else self._pools[span]
            pool.parts = [
                *(pool.parts if len(pool.parts) < _MOST_PARTS else [Counts.sum(pool.parts)]),
                evidence.reports,
            ]
            pool.support, pool.reports, pool.epochs = pool.support + support, pool.reports + total, pool.epochs + 1
        self._age += 1

    def _outstanding(self) -> dict[int, tuple[float, _Pool]]:
        """Return the cells that pass an exact binomial test in some pool, with their best z-score and pool."""
        stray, best = self._randomizer.stray_chance, dict[int, tuple[float, _Pool]]()
        for pool in {pool.epochs: pool for pool in self._pools.values() if pool.reports}.values():
            support = np.asarray(pool.support)
            mean, deviation = pool.reports * stray, math.sqrt(pool.reports * stray * (1 - stray))
            cells = np.flatnonzero(support > mean + 3 * deviation)
            cells = cells[np.argsort(-support[cells], kind="stable")[: 2 * self._top + 10]]
            real = bdtrc(support[cells] - 1, pool.reports, stray) < self._false_alarm / len(support)
            for cell in cells[real].tolist():
                score = float(support[cell] - mean) / deviation
                if cell not in best or score > best[cell][0]:
                    best[cell] = (score, pool)
        return best

    def _named(self, cells: dict[int, tuple[float, _Pool]]) -> list[str]:
        if self._encoder.dictionary is not None:
            return [self._encoder.dictionary[cell - 1] for cell in cells]
        # Spelling is costly, so a root that failed waits until the evidence for it has grown.
        due = {
            root: pool
            for root, (score, pool) in cells.items()
            if root not in self._spelled and score > 1.2 * self._tried_at.get(root, 0)
        }
        self._tried_at |= {root: cells[root][0] for root in due}
        for pool in {id(pool): pool for pool in due.values()}.values():
            self._spelled |= self._spell([root for root in due if due[root] is pool], Counts.sum(pool.parts))
        return [self._spelled[root] for root in cells if root in self._spelled]

    def _spell(self, roots: list[int], reports: Counts) -> dict[int, str]:
        randomizer = self._randomizer
        assert isinstance(randomizer, HadamardRandomizer)

        def support(number: int) -> Floats:
            part = randomizer.of_slice(reports, number)
            return randomizer.family.support(part.values, part.times)

        return prefixes.spell(roots, randomizer.longest, randomizer.family.cells, support)
