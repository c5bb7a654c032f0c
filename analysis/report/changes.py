"""Lists a metric's changes for the report.

A study with metrics or segments publishes its own changes, and those are listed. Any other study does not, so they are
derived here from its published intervals:

    1. Each value is compared with its baseline: its most precise estimate since the last change.
    2. It has changed if the two intervals do not overlap, and the difference is large beside its own margin of error.
       The bar rises with the number of comparisons, so that a long steady signal is not listed by chance.
    3. Of an epoch's changes, the clearest rise and the clearest fall are kept. That epoch is the new baseline.

Either way, steps in one direction that follow each other closely are joined into one change.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

from ldpstream.analysis.report.series import Interval, Row, named_bins, named_values

_LEAST_MARGINS = 1.5
"""A change is at least this many times its margin of error, as in the changes that a study publishes itself."""
_FALSE_ALARM = 0.025
"""The chance that a 95% interval misses on one side. All comparisons with one baseline share it."""
_CLEARLY_NARROWER = 0.9
"""An estimate replaces the baseline if its margin is below this share of it. At 1, a baseline could follow a drift."""
_SETTLING_EPOCHS = 3
"""Steps within this many epochs of the first are one change. With more, separate changes would be joined."""
_CLEARLY_ABOVE_ZERO = 1.5
"""A ratio is given only if its denominator is above this many of its own margins of error."""


@dataclass(frozen=True)
class Change:
    """A move that the margins of error do not explain, in the first epoch that shows it."""

    epoch: int
    segment: str
    what: str
    """An item, or a part of a distribution. It is empty for a rate or a mean."""
    before: float | None
    after: float | None
    """Either is None for an item that was not among the leaders."""
    margin_before: float = math.inf
    is_new: bool = False
    """Whether the segment has just appeared, so that `before` is everyone's."""

    @property
    def size(self) -> float:
        """The later value less the earlier. An item that is not listed counts as 0."""
        return (self.after or 0) - (self.before or 0)

    @property
    def factor(self) -> float | None:
        """How many times as high it became, if that is twice or more and the earlier value is sure enough to tell."""
        if self.before and self.after and self.after / 2 >= self.before > _CLEARLY_ABOVE_ZERO * self.margin_before:
            return self.after / self.before
        return None


def published_changes(segments: dict[str, list[Row]]) -> list[Change]:
    """Return the changes in the rows of a study with metrics or segments, given by segment."""
    everyone, changes = {row["epoch"]: row for row in segments.get("", ())}, []
    for segment, rows in segments.items():
        own = []
        for place, row in enumerate(rows):
            if moved := row["change"]:
                earlier = rows[place - 1] if place else everyone.get(row["epoch"] - 1)
                value = named_values(earlier).get(moved["what"]) if earlier else None
                is_unlisted = row["top"] and not value and not moved["before"]
                before = None if is_unlisted else moved["before"]
                what = moved["what"].removeprefix("share ") if row["bins"] else moved["what"]
                margin = value.margin if value else math.inf
                own.append(Change(row["epoch"], segment, what, before, moved["after"], margin, is_new=not place))
        changes += _joined(own)
    return changes


def derived_changes(rows: Sequence[Row]) -> list[Change]:
    """Return the changes that the intervals of one series of rows show."""
    return _joined(list(_steps(rows)))


@dataclass(frozen=True)
class _Values:
    """The values of one epoch, or a baseline: the most precise of each over several epochs."""

    listed: dict[str, Interval]
    unlisted: Interval | None
    """What is known of any item that is not among the leaders."""

    @classmethod
    def of(cls, row: Row) -> "_Values":
        listed = named_bins(row) or named_values(row)
        if not row["top"]:
            return cls(listed, None)
        # It has no more than the last leader, and no more than the leaders leave.
        most = min(min(each.high for each in listed.values()), 1 - sum(each.low for each in listed.values()))
        return cls(listed, Interval(0, 0, max(0, most)))

    def get(self, name: str) -> Interval | None:
        return self.listed.get(name, self.unlisted)

    def or_narrower(self, later: "_Values") -> "_Values":
        """Return this baseline, with those values replaced that a later epoch has more precisely."""
        listed = {name: _narrower(self.listed.get(name, value), value) for name, value in later.listed.items()}
        unlisted = _narrower(self.unlisted, later.unlisted) if self.unlisted and later.unlisted else None
        return _Values(self.listed | listed, unlisted)


def _narrower(earlier: Interval, later: Interval) -> Interval:
    """Return the earlier interval, unless the later is clearly narrower."""
    return later if later.margin < _CLEARLY_NARROWER * earlier.margin else earlier


def _steps(rows: Sequence[Row]) -> Iterator[Change]:
    """Yield each clear departure from the baseline, in order of time."""
    baseline, comparisons = None, 0
    for row in rows:
        now = _Values.of(row)
        if not now.listed:
            continue
        if baseline is None:
            baseline = now
            continue
        comparisons += len(now.listed)
        if changes := _clearest(row["epoch"], baseline, now, _margins_needed(comparisons)):
            yield from changes
            baseline, comparisons = now, 0
        else:
            baseline = baseline.or_narrower(now)


def _margins_needed(comparisons: int) -> float:
    """Return how many margins of error a difference must exceed, after this many comparisons with one baseline.

    The more comparisons a steady signal has had, the farther noise alone will have strayed in one of them. So the
    chance of a false alarm is divided among them (Bonferroni).
    """
    normal = NormalDist()
    return max(_LEAST_MARGINS, normal.inv_cdf(_FALSE_ALARM / comparisons) / normal.inv_cdf(_FALSE_ALARM))


def _clearest(epoch: int, before: _Values, now: _Values, needed: float) -> list[Change]:
    """Return the clearest rise and the clearest fall, of those that are clear enough."""
    found: dict[bool, tuple[float, Change]] = {}
    for name in before.listed | now.listed:
        old, new = before.get(name), now.get(name)
        if old and new and (margins := _margins_apart(old, new)) > needed:
            values = (each.listed[name].estimate if name in each.listed else None for each in (before, now))
            change = Change(epoch, "", name, next(values), next(values), old.margin)
            if margins > found.get(change.size > 0, (0, change))[0]:
                found[change.size > 0] = margins, change
    return [change for _, (_, change) in sorted(found.items(), reverse=True)]


def _margins_apart(one: Interval, other: Interval) -> float:
    """Return a difference in units of its own margin of error, or 0 if the two intervals overlap."""
    lower, upper = sorted((one, other))
    if upper.low <= lower.high:
        return 0
    margin = math.hypot(lower.high - lower.estimate, upper.estimate - upper.low)
    return (upper.estimate - lower.estimate) / margin if margin else math.inf


def _joined(changes: Sequence[Change]) -> list[Change]:
    """Make one change of steps that go the same way in quick succession: an estimate can lag behind a jump."""
    joined: list[Change] = []
    places: dict[str, int] = {}
    for change in changes:
        first = joined[places[change.what]] if change.what in places else None
        if first and change.epoch - first.epoch <= _SETTLING_EPOCHS and first.size * change.size > 0:
            joined[places[change.what]] = replace(first, after=change.after)
        else:
            places[change.what] = len(joined)
            joined.append(change)
    return joined
