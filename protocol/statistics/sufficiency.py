"""Whether a metric has too little to go on: too few answers for one epoch's figure, or too few users for a segment.

`plan` applies the rule to a forecast. `run`, `stream`, `status` and the report apply it to the latest published epochs.
"""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.parts.roles import Everyone
from ldpstream.protocol.plan import Plan

RECENT_EPOCHS = 7
"""A metric is judged by this many. With fewer, chance and weekends would turn the warning on and off."""
FEWEST_ANSWERS = 20
"""In an epoch. Even with no noise, these measure a share to only ±20 points, so an estimate is mostly of the past."""
WIDEST_INTERVAL = 0.25
"""As a share of the statistic's range."""
_DWINDLED_SHARE, _PLENTY = 1 / 4, 100
"""Past its horizon, a metric's answers have dwindled if they are below this share of an even pace (one from each
active user in a horizon), unless they are still this many."""


class EpochSample(NamedTuple):
    """What one epoch's figure rests on."""

    epoch: int
    active: float
    answers: float
    interval: float | None
    """The width of its widest interval, as a share of the range. None if it has no figure, or lists no item."""


@dataclass(frozen=True)
class Sufficiency:
    """What a metric's figure for one epoch usually rests on. These fields are keys of `ldpstream status --json`."""

    metric: str
    answers_per_epoch: float
    interval_width: float | None
    """As a share of the range."""
    has_few_answers: bool
    has_wide_intervals: bool
    is_past_horizon: bool

    @classmethod
    def of(cls, metric: str, plan: Plan, recent: Iterable[EpochSample]) -> "Sufficiency | None":
        """Judge a metric by some epochs, in order. One with no users says nothing, and if all are such, return None."""
        if not (samples := [each for each in recent if each.active]):
            return None
        active, answers = statistics.fmean(s.active for s in samples), statistics.fmean(s.answers for s in samples)
        plan = plan.at(samples[-1].epoch)
        if isinstance(plan.roles, Everyone):
            answers = active  # all answer at an update, and in between they all vote on whether that still holds
        intervals = [each.interval for each in samples if each.interval is not None]
        width, is_past = statistics.median_low(intervals) if intervals else None, samples[-1].epoch > plan.horizon
        dwindled = min(_PLENTY, _DWINDLED_SHARE * active / plan.horizon) if is_past else 0
        fewest = max(FEWEST_ANSWERS, dwindled)
        return cls(metric, answers, width, answers < fewest, (width or 0) > WIDEST_INTERVAL, is_past)

    @property
    def means_little(self) -> bool:
        """Whether one epoch's figure should not be read by itself."""
        return self.has_few_answers or self.has_wide_intervals

    @property
    def answers_in_words(self) -> str:
        """Such as "about 1,200 answers" or "about 0.4 answers"."""
        count = self.answers_per_epoch
        number = f"{count:,.0f}" if count >= 10 else f"{count:.2g}"
        return "no answers" if not count else f"about {number} answer{'' if number == '1' else 's'}"

    def remedies(self, plan: Plan) -> str:
        """Return the changes to a study that would give an epoch more answers."""
        remedies = ["longer epochs", *(["fewer metrics"] if len(plan.per_metric) > 1 else [])]
        if self.is_past_horizon:
            remedies.append("a horizon as long as it is to run")
        else:
            remedies.append("a shorter horizon" if plan.epochs > plan.horizon else "a shorter run (epochs.count)")
        return f"{', '.join(remedies[:-1])} or {remedies[-1]}"


def advice_on_answers(metrics: Iterable[Sufficiency], plan: Plan) -> list[str]:
    """Return a sentence for each metric whose figure means little, and then what the study's owner can do."""
    if not (scarce := [each for each in metrics if each.means_little]):
        return []
    sentences = []
    for each in scarce:
        cause = f"it rests on {each.answers_in_words}"
        if each.has_wide_intervals:
            cause += f", and its 95% interval spans {each.interval_width:.0%} of the range"
        sentences.append(f"One epoch's figure for {each.metric} means little: {cause}.")
    if scarce[0].is_past_horizon:
        sentences.append("The study is past its horizon, and users who have answered are never asked again.")
    how = " All but longer epochs can be had by an amendment." if plan.has_reserve else ""
    return [*sentences, f"Read many epochs together, or start a study with {scarce[0].remedies(plan)}.{how}"]


@dataclass(frozen=True)
class SmallSegments:
    """The values of a segment column that were too small to be published in an epoch. It holds none of their names."""

    metric: int
    column: str
    values: int
    users: int
    """How many of the metric's active users had them."""


def small_segments(plan: Plan, tallies: Sequence[Tally]) -> list[SmallSegments]:
    """Return what `Breakdown.published` counts as "other" for being small, given whole tallies of one epoch."""
    found = []
    for tally in tallies:
        for column, breakdown in zip(plan.at(tally.epoch).segments, tally.breakdowns, strict=False):
            keys, users = breakdown.strata.totals()
            is_small = ~np.isin(keys, list(breakdown.published(column).names))
            if is_small.any():
                found.append(SmallSegments(tally.metric, column.name, int(is_small.sum()), int(users[is_small].sum())))
    return found
