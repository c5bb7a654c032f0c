"""Finds the *gaps*: epochs with far fewer users than the ones around them lead one to expect. It sees turnout alone.

An epoch is expected to be like the same part of other weeks, moved up or down as the epochs just before it were. So a
quiet weekend passes, and half of a quiet weekend does not. With no other week to go by, it is expected to be like the
epochs before it, and more is let pass.
"""

import math
from collections.abc import Mapping
from datetime import timedelta
from functools import cache
from heapq import nlargest
from statistics import median, median_high
from zoneinfo import ZoneInfo

from ldpstream.schemas.epochs import Epochs
from ldpstream.storage.state.completeness import fewest_to_reach, usual_turnout

_THIN, _VERY_THIN, _THIN_WEEKEND = 0.7, 1 / 3, 0.1
"""A gap has less than the first share of the expected users: the loss of one shard in three shows, and of one in two
clearly. The second is for where the expectation is itself unsure, and the third for a weekend with none before it."""
_CHANCE = 3
"""In standard deviations: of a Poisson count, and of how far earlier epochs strayed."""
_MEDIAN_TO_DEVIATION = 1.48
_RECENT, _TREND, _FEWEST_FOR_SPREAD = 14, 3, 5
"""So many earlier epochs are looked at. The level is that of the last few, and the spread needs some more."""
_WEEKS, _LONGEST_WEEK = 3, 336
"""So many other weeks are compared, if a week has at most so many epochs."""
_WEEK_SECONDS, _SATURDAY = 604_800, 5


def epochs_in_a_week(epochs: Epochs) -> int:
    """Return after how many epochs the same part of the week comes again, or 0 if weeks are not compared."""
    if not isinstance(epochs.length, timedelta):
        return 0
    period = _WEEK_SECONDS // math.gcd(_WEEK_SECONDS, round(epochs.length.total_seconds()))
    return period if 1 < period <= _LONGEST_WEEK else 0


def epochs_remembered(epochs: Epochs) -> int:
    """Return of how many closed epochs the turnout is needed."""
    return _WEEKS * epochs_in_a_week(epochs) + _RECENT


def find_gaps(epochs: Epochs, turnout: Mapping[int, int], among: range) -> list[int]:
    """Return the gaps among some epochs."""
    return list(filter(_Expectation(epochs, turnout).is_gap, among)) if any(turnout.values()) else list(among)


class _Expectation:
    def __init__(self, epochs: Epochs, turnout: Mapping[int, int]) -> None:
        self._epochs, self._turnout, self._week = epochs, turnout, epochs_in_a_week(epochs)
        seen = [epoch for epoch, users in turnout.items() if users]
        self._first, self._last, self._usual = min(seen), max(seen), usual_turnout(turnout)
        self._launch = min(epoch for epoch in seen if turnout[epoch] >= _VERY_THIN * self._usual)
        """The first epoch of about the usual size."""
        self._other_weeks = cache(self._same_part_of_other_weeks)

    def is_gap(self, epoch: int) -> bool:
        users = self._turnout.get(epoch, 0)
        if epoch < self._first:
            return _is_short(0, self._turnout[self._first], 1)
        if epoch < self._launch:
            # A small beginning, or the stray rows of a file that came early? The first has more users, or more later.
            return self._last - self._launch < _TREND and self._is_like_strays(epoch)
        return _is_short(users, *self._expected(epoch))

    def _is_like_strays(self, epoch: int) -> bool:
        is_sudden = self._turnout.get(self._launch - 1, 0) < _VERY_THIN * self._turnout[self._launch]
        return is_sudden and self._turnout.get(epoch, 0) < fewest_to_reach(self._usual) and _is_short(0, self._usual, 1)

    def _expected(self, epoch: int) -> tuple[float, float]:
        """Return the users to expect, and the share of them below which the epoch is a gap."""
        earlier = [each for each in range(max(self._launch, epoch - _RECENT), epoch) if self._turnout.get(each)]
        if (usual := self._other_weeks(epoch)) is not None:
            # The first week is compared with later ones, so it says nothing of how those compare with it.
            second_week = self._launch + self._week
            compared = [each for each in earlier if each >= second_week or epoch < second_week]
            if ratios := [self._turnout[each] / other for each in compared if (other := self._other_weeks(each))]:
                return min(usual * _level(ratios), self._usual_peak(epoch)), _thin_share(ratios)
            if not usual:
                return 0.0, 0.0
        alike = [each for each in earlier if self._is_weekend(each) == self._is_weekend(epoch)]
        if not (sizes := [float(self._turnout[each]) for each in alike or earlier]):
            return self._usual, 0.0 if self._turnout.get(epoch) else 1.0  # after a long silence, any turnout will do
        if self._is_weekend(epoch):
            return _level(sizes), _THIN_WEEKEND
        if len(earlier) >= _TREND and (self._epochs.in_a_day or 1) <= 1:
            return _level(sizes), _thin_share(sizes)
        # Just after a launch, or in an evening, turnout may rightly fall. Only a dip that ends is then a sign.
        level, following = _level(sizes), self._turnout.get(epoch + 1, 0)
        return (min(level, following), _THIN) if following >= _THIN * level else (level, _VERY_THIN)

    def _usual_peak(self, epoch: int) -> float:
        """Return the most users that several epochs of the weeks around one have had, so that no spike is expected."""
        near = range(epoch - _WEEKS * self._week, epoch + _WEEKS * self._week)
        return nlargest(_WEEKS, (self._turnout.get(each, 0) for each in near if each != epoch))[-1]

    def _same_part_of_other_weeks(self, epoch: int) -> float | None:
        """Return its usual turnout in earlier weeks or, in the first week, in later ones. The last may be partial."""
        for step in (-self._week, self._week) if self._week else ():
            others = [epoch + step * weeks for weeks in range(1, _WEEKS + 1)]
            if sizes := [self._turnout.get(each, 0) for each in others if self._launch <= each < self._last]:
                return median_high(sizes)
        return None

    def _is_weekend(self, epoch: int) -> bool:
        """Return whether an epoch of a week or less begins on a Saturday or a Sunday, in the study's time zone."""
        start = self._epochs.start_of(epoch)
        if isinstance(start, int) or not self._week:
            return False
        return start.astimezone(ZoneInfo(self._epochs.timezone or "UTC")).weekday() >= _SATURDAY


def _level(values: list[float]) -> float:
    """Return the lower of the last value and the median of the last few, so that no spike or fall misleads."""
    return min(values[-1], median(values[-_TREND:]))


def _thin_share(values: list[float]) -> float:
    """Return the share below which an epoch is a gap, given earlier values. It is less where they often stray far."""
    if len(values) < _FEWEST_FOR_SPREAD:
        return _THIN
    spread = _MEDIAN_TO_DEVIATION * median(abs(math.log(value / median(values))) for value in values)
    return min(_THIN, max(_VERY_THIN, math.exp(-_CHANCE * spread)))


def _is_short(users: int, expected: float, share: float) -> bool:
    return users < min(share * expected, expected - _CHANCE * math.sqrt(expected))
