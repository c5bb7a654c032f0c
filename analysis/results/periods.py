"""A study's closed epochs by the local calendar. An epoch belongs to the period in which it starts."""

import re
from bisect import bisect_left
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import cached_property
from itertools import groupby

from dateutil.relativedelta import relativedelta

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.public_study import PublicStudy

_PERIOD_OF: dict[str, Callable[[date], object]] = {
    "day": lambda day: day,
    "week": lambda day: day.isocalendar()[:2],
    "month": lambda day: (day.year, day.month),
    "quarter": lambda day: (day.year, (day.month - 1) // 3),
}
UNITS = ("epoch", *_PERIOD_OF)
_FORMS = "2026-04, 2026-Q2, 2026-W14, 2026-04-01, 2026-04-01..2026-04-14, or epochs by number, such as 8..14"


class Calendar:
    """The epochs from 1 to `closed`."""

    def __init__(self, public: PublicStudy, closed: int) -> None:
        self.epochs, self.zone, self.closed = public.epochs, public.epochs.zone(public.utc_offset), closed

    def periods(self, by: str) -> list[range]:
        """Return the epochs of each epoch, day, week (from Monday), month or quarter that has any."""
        if by not in UNITS:
            raise InputError(f"--by should be one of {', '.join(UNITS)}, not {by!r}.")
        if by == "epoch":
            return [range(epoch, epoch + 1) for epoch in range(1, self.closed + 1)]
        groups = groupby(enumerate(self._days, start=1), key=lambda pair: _PERIOD_OF[by](pair[1]))
        return [range(own[0][0], own[-1][0] + 1) for own in (list(group) for _, group in groups)]

    def named(self, text: object) -> range:
        """Return the epochs that some text names, closed or not, such as "2026-04" or "2026-04-01..2026-04-14"."""
        first, _, last = str(text).strip().partition("..")
        return range(self._named(first).start, self._named(last or first).stop)

    def ends(self, first: int, last: int, *, as_dates: bool) -> tuple[date | int, date | int]:
        """Return the first and the last local date of some epochs, or else the moments at which they start and end.

        Where epochs are rounds, it is the first and the last round.
        """
        start, end = self.epochs.start_of(first), self.epochs.start_of(last + 1)
        if isinstance(start, int) or isinstance(end, int):
            assert isinstance(end, int)
            return start, end - 1
        if as_dates:
            return start.astimezone(self.zone).date(), (end - timedelta(seconds=1)).astimezone(self.zone).date()
        return start.astimezone(self.zone), end.astimezone(self.zone)

    @property
    def has_whole_days(self) -> bool:
        """Whether an epoch is so many days or months."""
        return self.epochs.length_in_units[1] in ("day", "month")

    @cached_property
    def _days(self) -> list[date]:
        """The local date on which each epoch starts."""
        if self.epochs.rounds:
            raise InputError(
                "This study counts rounds, so it has no dates. Go by epochs: --by epoch, or such as 8..14."
            )
        starts = map(self.epochs.start_of, range(1, self.closed + 1))
        return [start.astimezone(self.zone).date() for start in starts if isinstance(start, datetime)]

    def _named(self, text: str) -> range:
        if re.fullmatch(r"\d{1,9}", text, re.ASCII):
            return range(int(text), int(text) + 1)
        try:
            start, end = _dates(text)
        except (ValueError, OverflowError):
            raise InputError(f"{text!r} is no period. Write one like {_FORMS}; or a segment, like arm=B.") from None
        return range(bisect_left(self._days, start) + 1, bisect_left(self._days, end) + 1)


def _dates(text: str) -> tuple[date, date]:
    """Return the first day of a quarter, a month, a week or a day, and the first day after it."""
    if found := re.fullmatch(r"(\d{4})-?Q([1-4])", text, re.IGNORECASE):
        start, length = date(int(found[1]), 3 * int(found[2]) - 2, 1), relativedelta(months=3)
    elif re.fullmatch(r"\d{4}-\d\d", text):
        start, length = date.fromisoformat(f"{text}-01"), relativedelta(months=1)
    else:
        start, length = date.fromisoformat(text), relativedelta(days=7 if re.search(r"W\d\d$", text) else 1)
    return start, start + length
