"""The paper's estimate: the debiased mean of the last update, held until the next."""

import math
from dataclasses import dataclass

from ldpstream.protocol.messages import Bulletin, Tally
from ldpstream.protocol.randomizers import MeanRandomizer
from ldpstream.protocol.readings import Level


@dataclass(frozen=True)
class HoldModel:
    """What the paper's analysis promises between updates."""

    log_term: float
    """ln(12T/δ)."""
    unnoticed: float
    """The largest change that need not cause an update."""
    quorum: int
    """The fewest votes among which a unanimous group is sure to be heard."""
    sure_changes: int
    """After this many changes, a group may have no yes left."""

    def tracker(self, randomizer: MeanRandomizer) -> "Hold":
        """Return a tracker that has seen nothing."""
        return Hold(self, randomizer)

    def is_outrun(self, bulletin: Bulletin) -> bool:
        """Return whether silence from the voters has stopped meaning that nothing changed."""
        return not bulletin.is_update and bulletin.updates - 1 >= self.sure_changes


class Hold:
    """Keeps the last update's estimate, with a Hoeffding interval."""

    def __init__(self, model: HoldModel, randomizer: MeanRandomizer) -> None:
        self._model = model
        self._debiased = randomizer.debiased
        self._mean: float | None = None
        self._error = math.inf

    def step(self, tally: Tally, *, changed: bool, updated: bool, exhausted: bool) -> Level | None:
        """Take in one epoch. Outside updates the estimate messages are cover, and are ignored."""
        error = self._error + self._model.unnoticed
        if updated:
            reports = tally.estimates.total
            self._mean = float(tally.estimates.dense(len(self._debiased)) @ self._debiased) / reports
            spread = float(self._debiased[-1] - self._debiased[0])
            error = self._error = spread * math.sqrt(self._model.log_term / (2 * reports))
        elif exhausted or tally.votes.total < self._model.quorum:
            error = math.inf
        if self._mean is None:
            return None
        return Level(self._mean, self._mean - error, self._mean + error, self._mean)
