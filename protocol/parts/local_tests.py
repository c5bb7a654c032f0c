"""The thresholds of the local tests, by which a voter decides that something has changed."""

from dataclasses import dataclass

from ldpstream.protocol.parts.item_randomizers import Projection


@dataclass(frozen=True)
class ThreshTest:
    """The paper's Vote: the further a mean has moved from its anchor, the more epochs may carry a yes.

    Rung b has the threshold τ_b = 2(b + 1)·radius, and votes in epochs that 2^(top − b) divides.
    """

    radius: float
    top: int
    tolerance: float = 0.0
    """Added to every threshold, so that smaller changes are ignored."""

    def threshold(self, epoch: int) -> float:
        """Return τ of the lowest rung that may vote in this epoch."""
        return (
            2 * (1 + min(b for b in range(self.top + 1) if epoch % 2 ** (self.top - b) == 0)) * self.radius
            + self.tolerance
        )


@dataclass(frozen=True)
class HeavyThreshTest:
    """The paper's HeavyVote: the same rungs, for √w·‖ΦΔ‖∞, where Δ is the change in the histogram."""

    rungs: ThreshTest
    projection: Projection


@dataclass(frozen=True)
class WindowTest:
    """Compares the last few epochs with all earlier ones since the anchor, by the voter's own counts.

    A rung is tried whenever its span divides the number of epochs since the update. Long spans catch
    small changes later, but in many voters at once, which is what the center can see.
    """

    spans: tuple[int, ...]
    thresholds: tuple[float, ...]
    """For each span, the likelihood-ratio statistic (a squared z-score) that makes a yes."""
    buckets: int = 1
    """Items are hashed into this many shares, each voter in its own way, and each share is tested."""
    tolerance: float = 0.0
    """Taken off every change before it is tested."""
