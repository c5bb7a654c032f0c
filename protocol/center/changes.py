"""Says when an estimate has moved by more than its intervals explain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ldpstream.protocol.center.readings import Change, Leader, Level, Reading

_MARGIN = 1.5
"""A change is named once it is this many times the half-width of a 95% interval for it."""


@dataclass
class ChangeFinder:
    """Compares one series with its surest estimates since its last change."""

    before: dict[str, list[float]] = field(default_factory=dict)
    """An estimate and its error, for the level, for each edge of a distribution, or for each leader."""

    def step(self, reading: Reading) -> Change | None:
        """Take in one epoch, and return its clearest change."""
        now = {what: [level.estimate, (level.high - level.low) / 2] for what, level in _levels(reading).items()}
        if reading.leaders and self.before:
            # An item that was not listed had less than the least of those that were.
            least = min(estimate for estimate, _ in self.before.values())
            self.before = {item: [0.0, least] for item in now} | self.before
        scores = {
            what: abs(estimate - self.before[what][0]) / max(1e-12, math.hypot(error, self.before[what][1]))
            for what, (estimate, error) in now.items()
            if what in self.before
        }
        if scores and scores[what := max(scores, key=scores.__getitem__)] > _MARGIN:
            change, self.before = Change(what, self.before[what][0], now[what][0]), now
            return change
        if now:
            self.before = {
                what: min(self.before.get(what, own), own, key=lambda pair: pair[1]) for what, own in now.items()
            }
        return None


def _levels(reading: Reading) -> Mapping[str, Level | Leader]:
    if reading.level:
        return {"": reading.level}
    if reading.distribution:
        return {str(edge): level for edge, level in enumerate(reading.distribution.cumulative)}
    return {leader.item: leader for leader in reading.leaders}
