"""The paper's estimate: the debiased mean of the last update, held until the next."""

import math

from ldpstream.protocol.center.readings import Evidence, Level
from ldpstream.protocol.parts.models import LastUpdateModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer


def unnoticed(model: LastUpdateModel, evidence: Evidence) -> float:
    """Return how far the truth may have moved since the last update."""
    if evidence.reports.total:
        return 0.0
    return model.unnoticed if evidence.watched else math.inf


class LastUpdate:
    """Keeps the last update's estimate, with a Hoeffding interval."""

    def __init__(self, model: LastUpdateModel, randomizer: MeanRandomizer) -> None:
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
        error = self._error + unnoticed(self._model, evidence)
        return Level(self._mean, self._mean - error, self._mean + error, self._mean)
