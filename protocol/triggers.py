"""GlobalUpdate: whether an epoch's noisy votes are more than noes alone would explain."""

import math
from dataclasses import dataclass

from scipy.special import bdtrc

from ldpstream.protocol.messages import Counts


@dataclass(frozen=True)
class HoeffdingTrigger:
    """The paper's test, with n the number of votes that arrived."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed."""
    log_term: float
    """ln(12T/δ)."""

    def margin(self, reports: int) -> float:
        """Return how far the mean of this many bits may stray from its expectation."""
        return math.sqrt(self.log_term / (2 * reports))

    def fires(self, votes: Counts) -> bool:
        """Return whether the votes call for an update."""
        return votes.total > 0 and votes[1] / votes.total > self.quiet_chance + self.margin(votes.total)


@dataclass(frozen=True)
class BinomialTrigger:
    """An exact binomial test on the votes that arrived."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed, stray yeses included."""
    false_alarm: float
    """The chance of firing in one such epoch."""

    def fires(self, votes: Counts) -> bool:
        """Return whether the votes call for an update."""
        return votes[1] > 0 and bool(bdtrc(votes[1] - 1, votes.total, self.quiet_chance) < self.false_alarm)
