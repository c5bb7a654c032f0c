"""The two tests behind an update: a voter's *local test* of its own values, and the center's *trigger* on the votes.

These are only their parameters. `user/local_tests.py` runs the first, and `schedule/global_update.py` the second.
"""

from dataclasses import dataclass
from typing import TypeAlias

from ldpstream.protocol.parts.item_randomizers import Projection


@dataclass(frozen=True)
class ThreshTest:
    """The paper's Vote: the further a mean has moved from its anchor, the more epochs may carry a yes.

    Rung b has the threshold τ_b = 2(b + 1)·radius, and votes in epochs that 2^(top − b) divides.
    """

    radius: float
    """How far a user's mean in one epoch may stray from its expectation."""
    top: int
    """The highest rung, ⌊log2 T⌋."""
    tolerance: float = 0.0
    """Added to every threshold, so that smaller changes are ignored."""

    def threshold(self, epoch: int) -> float:
        """Return τ of the lowest rung that may vote in this epoch."""
        rung = min(b for b in range(self.top + 1) if epoch % 2 ** (self.top - b) == 0)
        return 2 * (1 + rung) * self.radius + self.tolerance


@dataclass(frozen=True)
class HeavyThreshTest:
    """The paper's HeavyVote: the same rungs, for √w·‖ΦΔ‖∞, where Δ is the change in the histogram."""

    rungs: ThreshTest
    projection: Projection


@dataclass(frozen=True)
class WindowTest:
    """Compares the last few epochs with all earlier ones since the anchor, by the voter's own counts.

    A span is tried whenever it divides the number of epochs since the anchor. Long spans catch small changes later, but
    in many voters at once, which is what the center can see.
    """

    spans: tuple[int, ...]
    thresholds: tuple[float, ...]
    """For each span, the likelihood-ratio statistic (a squared z-score) that makes a yes."""
    buckets: int = 1
    """Items are hashed into this many shares, each voter in its own way, and each share is tested."""
    tolerance: float = 0.0
    """Taken off every change before it is tested."""


@dataclass(frozen=True)
class HoeffdingTrigger:
    """The paper's GlobalUpdate: fires if the share of ones in n votes exceeds quiet_chance + √(log_term / 2n)."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed."""
    log_term: float
    """ln(12T/δ)."""


@dataclass(frozen=True)
class BinomialTrigger:
    """Fires by an exact binomial test on the votes that arrived."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed, stray yeses included."""
    false_alarm: float
    """The chance of firing in one such epoch."""


LocalTest: TypeAlias = ThreshTest | HeavyThreshTest | WindowTest
Trigger: TypeAlias = HoeffdingTrigger | BinomialTrigger
