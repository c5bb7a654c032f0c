"""How far `user_range` moves a metric, worked out from real summaries. For the operator's eyes only."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ldpstream.protocol.plan import Plan
from ldpstream.readers.sums.buckets import BUCKETS
from ldpstream.schemas.study import Study
from ldpstream.storage.tables.shards import by_metric
from ldpstream.storage.tables.store import Store, Stored

MOST_SUMMARIES = 2_000_000
"""Of more, only some buckets of users are looked at. That bounds time and memory, and still shows a rate of 0.01%."""
_LARGE_SHIFT = 0.05
"""As a share of `user_range` or, if it is less, of the mean's distance from the nearer end of the values' range. So a
crash rate of 2% may move by 0.1 points, and so may a success rate of 98%."""


@dataclass(frozen=True)
class ClampEffect:
    """A metric's true value with and without its `user_range`, over all epochs. These are keys of `check --json`."""

    metric: str
    unclamped: float
    clamped: float
    share_clamped: float
    """Of the users who have a value in an epoch."""
    is_large: bool

    def in_words(self, study: Study) -> str:
        """Return both values in a sentence."""
        statistic = next(metric.statistic for metric in study.all_metrics if metric.name == self.metric)
        before, after = (statistic.number(each) for each in (self.unclamped, self.clamped))
        return (
            f"In this input, {self.metric} is {before} without user_range and {after} with it, which clamps "
            f"{self.share_clamped:.2%} of users' own values."
        )


def has_user_range(study: Study) -> bool:
    """Return whether any of a study's metrics clamps its users' own means."""
    return any(metric.statistic.clamps_users for metric in study.all_metrics)


def clamp_effects(study: Study, plan: Plan, summaries: Iterable[pa.Table]) -> list[ClampEffect]:
    """Return the effect on each metric that has a `user_range` and any values, given all of some users' summaries."""
    effects = []
    for metric, shard in zip(study.all_metrics, by_metric(summaries, plan), strict=True):
        activity, statistic = shard.population.history.activity, metric.statistic
        if statistic.clamps_users and len(activity := activity.where(activity.events > 0)):
            (low, high), (lowest, highest) = statistic.bounds, statistic.value_bounds
            values = (lowest + activity.means * (highest - lowest)) * (activity.events if statistic.is_of_users else 1)
            held = np.clip(values, low, high)
            before, after = float(values.mean()), float(held.mean())
            room = abs(before) if statistic.is_of_users else min(before - lowest, highest - before)
            # Sums are in fixed point, so a mean that is just at an end may be a last digit beyond it.
            share_clamped = float(np.mean(~np.isclose(values, held, rtol=0, atol=1e-6 * (highest - lowest))))
            is_large = abs(after - before) > _LARGE_SHIFT * min(high - low, room)
            effects.append(ClampEffect(metric.name, before, after, share_clamped, is_large))
    return effects


def stored_clamp_effects(study: Study, plan: Plan, files: Sequence[Stored], store: Store) -> list[ClampEffect]:
    """Return the effects in some files of summaries."""
    if not has_user_range(study):
        return []
    buckets = range(max(1, BUCKETS * MOST_SUMMARIES // max(MOST_SUMMARIES, sum(stored.rows for stored in files))))
    return clamp_effects(study, plan, (table for stored in files for table in store.read(stored, buckets)))


def clamp_warnings(study: Study, effects: Iterable[ClampEffect]) -> Iterator[str]:
    """Yield a warning for each effect that is large."""
    for effect in effects:
        if effect.is_large:
            yield (
                f"user_range moves the result far. {effect.in_words(study)} The second is what is estimated, and its "
                "margin of error does not allow for the difference. Widen user_range or remove it, or make epochs "
                "longer so that each user has more events. Do so before any epoch closes: after that, it takes a "
                "new metric."
            )
