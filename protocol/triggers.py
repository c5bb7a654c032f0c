"""GlobalUpdate: whether an epoch's noisy votes are more than noes alone would explain."""

import math
from bisect import bisect_left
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

    def bar(self, votes: int) -> float:
        """Return the share of ones that this many votes must exceed."""
        return self.quiet_chance + math.sqrt(self.log_term / (2 * votes))

    def fires(self, votes: Counts) -> bool:
        """Return whether the votes call for an update."""
        return votes.total > 0 and votes.ones / votes.total > self.bar(votes.total)


@dataclass(frozen=True)
class BinomialTrigger:
    """An exact binomial test on the votes that arrived."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed, stray yeses included."""
    false_alarm: float
    """The chance of firing in one such epoch."""

    def bar(self, votes: int) -> float:
        """Return the share of ones that this many votes must exceed."""
        passing = bisect_left(range(votes), True, key=lambda ones: self._is_rare(ones + 1, votes))
        return passing / votes

    def fires(self, votes: Counts) -> bool:
        """Return whether the votes call for an update."""
        return votes.ones > 0 and self._is_rare(votes.ones, votes.total)

    def _is_rare(self, ones: int, votes: int) -> bool:
        return bool(bdtrc(ones - 1, votes, self.quiet_chance) < self.false_alarm)
