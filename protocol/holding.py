"""The paper's estimate: the debiased mean of the last update, held until the next."""

import math
from dataclasses import dataclass

from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.randomizers import MeanRandomizer
from ldpstream.protocol.readings import Evidence, Level


@dataclass(frozen=True)
class HoldModel:
    """What the paper's analysis promises between updates."""

    log_term: float
    """ln(12T/δ), or ln(16T/δ) for frequencies."""
    unnoticed: float
    """The largest change that need not cause an update."""
    quorum: int
    """The fewest votes among which a unanimous group is sure to be heard."""
    sure_changes: int
    """After this many changes, a group may have no yes left."""

    def is_outrun(self, bulletin: Bulletin) -> bool:
        """Return whether silence from the voters has stopped meaning that nothing changed."""
        return not bulletin.is_update and bulletin.updates - 1 >= self.sure_changes

    def error(self, spread: float, terms: int) -> float:
        """Return Hoeffding's bound on the mean of this many terms, each within a range of `spread`."""
        return spread * math.sqrt(self.log_term / (2 * terms))

    def unnoticed_in(self, evidence: Evidence) -> float:
        """Return how far the truth may have moved since the last update."""
        if evidence.reports.total:
            return 0.0
        return self.unnoticed if evidence.watched else math.inf


class Hold:
    """Keeps the last update's estimate, with a Hoeffding interval."""

    def __init__(self, model: HoldModel, randomizer: MeanRandomizer) -> None:
        self._model = model
        self._debiased = randomizer.debiased
        self._mean: float | None = None
        self._error = math.inf

    def step(self, evidence: Evidence) -> Level | None:
        """Take in one epoch."""
        if reports := evidence.reports.total:
            self._mean = float(evidence.reports.dense(len(self._debiased)) @ self._debiased) / reports
            self._error = self._model.error(float(self._debiased[-1] - self._debiased[0]), reports)
        elif evidence.changed:
            self._error = math.inf
        if self._mean is None:
            return None
        error = self._error + self._model.unnoticed_in(evidence)
        return Level(self._mean, self._mean - error, self._mean + error, self._mean)
