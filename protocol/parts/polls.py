"""The paper's poll: a private estimate of the share of voters who still have a yes to spend."""

import math
from dataclasses import dataclass

from ldpstream.protocol.parts.randomizers import MeanRandomizer

POLL_SHARE = 0.25
"""The share of a voter's ε that all polls together take. The paper leaves this much unspent."""


@dataclass(frozen=True)
class Poll:
    """In fixed epochs, a vote carries a second noisy bit. An epoch is answered once, which caps the loss."""

    epochs: tuple[int, ...]
    response: MeanRandomizer

    @classmethod
    def spread(cls, polls: int, epochs: int, epsilon: float) -> "Poll | None":
        """Return evenly spaced polls, the last in the last epoch, or None for none."""
        when = tuple(sorted({math.ceil(epochs * (n + 1) / polls) for n in range(min(polls, epochs))} if polls else ()))
        return cls(when, MeanRandomizer.at(epsilon * POLL_SHARE * (1 - 1e-12) / len(when))) if when else None
