"""Names a study's epochs as its readers would: days, hours, months or rounds."""

from dataclasses import dataclass
from datetime import datetime, time, tzinfo
from functools import cached_property

from ldpstream.schemas.epochs import Epochs

_LARGER_UNITS = {"day": (7, "week"), "month": (12, "year")}


@dataclass(frozen=True)
class Timeline:
    """The epochs from 1 to `last`. Those after `closed` are provisional."""

    epochs: Epochs
    closed: int
    last: int
    utc_offset: int = 0

    @cached_property
    def zone(self) -> tzinfo:
        """The time zone of all dates."""
        return self.epochs.zone(self.utc_offset)

    @cached_property
    def length(self) -> tuple[int, str]:
        """An epoch's length in the largest unit that divides it, such as (10, "day") or (2, "week")."""
        amount, unit = self.epochs.length_in_units
        size, larger = _LARGER_UNITS.get(unit, (1, unit))
        return (amount, unit) if amount % size else (amount // size, larger)

    @property
    def noun(self) -> str:
        """What one epoch is called."""
        amount, unit = self.length
        return unit if amount == 1 else "period"

    def start(self, epoch: int) -> datetime | int:
        """Return an epoch's first moment in local time, or its first round."""
        start = self.epochs.start_of(epoch)
        return start.astimezone(self.zone) if isinstance(start, datetime) else start

    def date(self, epoch: int) -> str:
        """Return when an epoch starts, no more finely than is needed."""
        start, unit = self.start(epoch), self.length[1]
        if isinstance(start, int):
            return f"round {start:,}"
        day = f"{start.day} {start:%b %Y}"
        # When the clocks go back, an hour comes twice.
        which = f" {start:%Z}" if start.replace(fold=1 - start.fold).utcoffset() != start.utcoffset() else ""
        if unit == "second" or start.second:
            return f"{day}, {start:%H:%M:%S}{which}"
        if unit in ("minute", "hour") or start.time() != time():
            return f"{day}, {start:%H:%M}{which}"
        return f"{start:%b %Y}" if unit in ("month", "year") and start.day == 1 else day

    def name(self, epoch: int) -> str:
        """Return an epoch's date, with its length where the date alone would mislead."""
        (amount, unit), start = self.length, self.start(epoch)
        if isinstance(start, int) and amount > 1:
            return f"rounds {start:,}–{start + amount - 1:,}"
        if unit in ("week", "year") or (amount > 1 and unit in ("day", "month")):
            return f"{unit if amount == 1 else f'{amount} {unit}s'} from {self.date(epoch)}"
        return self.date(epoch)

    def span(self, first: int, last: int) -> str:
        """Return the dates of some epochs."""
        start, end = self.date(first), self.name(last)
        if self.noun in ("day", "month") and start[-5:] == end[-5:] and ":" not in start:
            start = start[:-5]  # the year
        return end if first == last else f"{start} to {end}"

    def position(self, epoch: float) -> float:
        """Return where an epoch is drawn, from 0 to 1: in the middle of its equal share of the width."""
        return (epoch - 0.5) / self.last
