"""Lists a metric's changes: those that the study published, or else those that its published intervals show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

from ldpstream.analysis.report.series import Interval, Row, named_bins, named_values

_LEAST_MARGINS = 1.5
"""As in the changes that a study publishes itself."""
_SETTLING_EPOCHS = 3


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
        """Positive for a rise."""
        return (self.after or 0) - (self.before or 0)

    @property
    def factor(self) -> float | None:
        """How many times as high it became, if that is twice or more and the earlier value is sure enough to tell."""
        if self.before and self.after and self.after / 2 >= self.before > 1.5 * self.margin_before:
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
    """Return the changes in one series of rows, each against the surest estimate since the change before it."""
    return _joined(list(_moves(rows)))


@dataclass(frozen=True)
class _Values:
    """The values of one epoch, or the surest of several."""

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

    def or_surer(self, later: "_Values") -> "_Values":
        listed = {name: _surer(self.listed.get(name, value), value) for name, value in later.listed.items()}
        unlisted = _surer(self.unlisted, later.unlisted) if self.unlisted and later.unlisted else None
        return _Values(self.listed | listed, unlisted)


def _surer(earlier: Interval, later: Interval) -> Interval:
    """Keep the earlier unless the later is clearly surer, or the comparison would slide along with a drift."""
    return later if later.margin < 0.9 * earlier.margin else earlier


def _moves(rows: Sequence[Row]) -> Iterator[Change]:
    surest, comparisons = None, 0
    for row in rows:
        now = _Values.of(row)
        if not now.listed:
            continue
        if surest is None:
            surest = now
            continue
        comparisons += len(now.listed)
        if changes := _clearest(row["epoch"], surest, now, _margins_needed(comparisons)):
            yield from changes
            surest, comparisons = now, 0
        else:
            surest = surest.or_surer(now)


def _margins_needed(comparisons: int) -> float:
    """The more comparisons a steady signal has had, the farther noise alone will have strayed in one (Bonferroni)."""
    normal = NormalDist()
    return max(_LEAST_MARGINS, normal.inv_cdf(0.025 / comparisons) / normal.inv_cdf(0.025))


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
