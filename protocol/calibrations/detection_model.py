"""A model of how soon the voters of `tuned` cause an update after a change.

It follows the expected share of yeses epoch by epoch. Each span that the local test tries takes its share of the
voters who still have their yes, so a change whose yeses trickle out may never cause an update at all.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.parts.randomizers import VoteRandomizer
from ldpstream.protocol.parts.thresholds import BinomialTrigger, WindowTest

_HORIZON = 128
"""A change is followed for at most this many epochs."""
_AGES = 32
"""It comes at one of this many quantiles of an exponential wait since the last update."""


@dataclass(frozen=True)
class DetectionModel:
    """The voters' side of a plan, and what is guessed about their data."""

    local_test: WindowTest
    vote: VoteRandomizer
    trigger: BinomialTrigger
    events: float
    """Of an active user in an epoch."""
    active: float
    stretch: float
    """The usual number of epochs between changes."""

    def yes_shares(self, change: float, group: float = 1.0) -> Floats:
        """Return the share of yeses in each epoch (columns) after a change at various ages (rows).

        The change is one in the population's mean, all of it within a group of this share of users. A voter says
        yes at the first span whose z-score passes its threshold, if it has an anchor and has not lost its yes by
        chance.
        """
        ages = np.ceil(-np.log((np.arange(_AGES) + 0.5) / _AGES) * self.stretch)[:, None]
        since = np.arange(1, math.ceil(min(_HORIZON, self.stretch)) + 1)
        now = ages + since - 1
        silent = np.ones_like(now)
        for span, threshold in zip(self.local_test.spans, self.local_test.thresholds, strict=True):
            earlier = np.maximum(now + 1 - span, 1)
            contrast = np.minimum(since, span) / span - np.maximum(since - span, 0) / earlier
            events = self.events / (1 / (1 + (span - 1) * self.active) + 1 / (1 + (earlier - 1) * self.active))
            score = (
                self._effect(max(0, min(1, change / group) - self.local_test.tolerance)) * contrast * np.sqrt(events)
            )
            silent *= np.where(now % span == 0, ndtr(math.sqrt(threshold) - score), 1)
        spans = zip(self.local_test.spans, self.local_test.thresholds, strict=True)
        strays = self.local_test.buckets * sum(2 * ndtr(-math.sqrt(threshold)) / span for span, threshold in spans)
        anchored = 1 - (1 - self.active) ** now
        return np.asarray(
            -np.diff(np.cumprod(silent, axis=1), prepend=1) * anchored * np.exp(-strays * ages * self.active) * group
        )

    def undetected(self, yes_shares: Floats, voters: float) -> Floats:
        """Return the chance that a change is still undetected after each epoch."""
        quiet = self.trigger.quiet_chance
        needed = quiet * voters - ndtri(self.trigger.false_alarm) * math.sqrt(voters * quiet * (1 - quiet)) + 1
        chance = self.vote.chance(0) + yes_shares * (self.vote.chance(1) - self.vote.chance(0))
        missed = ndtr((needed - chance * voters) / np.sqrt(voters * chance * (1 - chance) + 1e-9))
        return np.asarray(np.cumprod(missed, axis=1).mean(axis=0))

    def _effect(self, change: float) -> float:
        """Return a change in standard deviations of one event: near a half, or from a bucket's usual share."""
        if self.local_test.buckets == 1:
            return 2 * change
        before = 2 / self.local_test.buckets
        return 2 * (math.asin(math.sqrt(min(1, before + change))) - math.asin(math.sqrt(before)))
