"""Local tests: how a voter decides, from its own values, that something has changed.

The answer goes only to the vote randomizer, so how it is reached costs no privacy. A ladder keeps
`width` numbers for each voter, all zero after an update until the voter is next active.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from ldpstream.protocol.activity import Activity
from ldpstream.protocol.arrays import Flags, Floats
from ldpstream.protocol.messages import Bulletin


@dataclass(frozen=True)
class PaperLadder:
    """The paper's Vote: the further a mean has moved from its anchor, the more epochs may carry a yes.

    Rung b has the threshold τ_b = 2(b + 1)·radius, and votes in epochs that 2^(top − b) divides.
    """

    radius: float
    top: int

    @property
    def width(self) -> int:
        """Columns of memory: whether there is an anchor, and the anchor."""
        return 2

    def observe(self, memory: Floats, activity: Activity, bulletin: Bulletin) -> Flags:
        """Take an epoch's activity into `memory`, and return who wants to say yes."""
        anchored, anchor = memory.T
        anchor[:] = np.where(anchored, anchor, activity.means)
        anchored[:] = 1
        lowest_due = min(b for b in range(self.top + 1) if bulletin.epoch % 2 ** (self.top - b) == 0)
        return np.asarray(np.abs(activity.means - anchor) > 2 * (lowest_due + 1) * self.radius)


@dataclass(frozen=True)
class WindowLadder:
    """Compares the last few epochs with all earlier ones since the anchor, by the voter's own counts.

    A rung is tried whenever its span divides the number of epochs since the update. Long spans catch
    small changes later, but in many voters at once, which is what the center can see.
    """

    spans: tuple[int, ...]
    thresholds: tuple[float, ...]
    """For each span, the likelihood-ratio statistic (a squared z-score) that makes a yes."""

    @property
    def width(self) -> int:
        """Columns of memory: the age when last active, then (events, sum) overall and for each span."""
        return 3 + 2 * len(self.spans)

    def observe(self, memory: Floats, activity: Activity, bulletin: Bulletin) -> Flags:
        """Take an epoch's activity into `memory`, and return who wants to say yes."""
        age = bulletin.epoch - bulletin.last_update
        fresh = np.stack([activity.events, activity.events * activity.means], axis=1)
        last_age, overall = memory[:, 0], memory[:, 1:3]
        overall += fresh
        yes = np.zeros(len(activity), bool)
        for rung, (span, threshold) in enumerate(zip(self.spans, self.thresholds, strict=True)):
            recent = memory[:, 3 + 2 * rung : 5 + 2 * rung]
            recent[last_age <= (age - 1) // span * span] = 0
            recent += fresh
            if age % span == 0:
                yes |= _likelihood_ratio(recent, overall) > threshold
        last_age[:] = age
        return yes


def _likelihood_ratio(recent: Floats, overall: Floats) -> Floats:
    """Return the G statistic of recent against earlier events, taken as bits.

    Bits vary the most of all values in [0, 1], so for other values the test errs toward no.
    """
    pooled = np.clip(overall[:, 1] / overall[:, 0], 1e-12, 1 - 1e-12)
    statistic = np.zeros(len(pooled))
    for events, total in (recent.T, (overall - recent).T):
        mean = np.clip(total / np.maximum(events, 1e-12), 0, 1)
        statistic += 2 * events * (rel_entr(mean, pooled) + rel_entr(1 - mean, 1 - pooled))
    return statistic
