"""A study's epochs: equal stretches of time, days or months of a calendar, or rounds."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.fields import Section, TimeZone, Whole

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_DAY = timedelta(days=1)
_CENTURY = 36_525 * _DAY
_MOST_EPOCHS, _MOST_ROUNDS = 10**9, 10**12
_ORIGIN, _TICK = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


def parse_duration(text: str) -> timedelta | None:
    """Return a length of time such as "28d", or None if that is not what the text is."""
    found = re.fullmatch(r"(\d{1,8}) ?([smhdw])", text.strip())
    return timedelta(seconds=int(found[1]) * _SECONDS[found[2]]) if found else None


def duration_flag(text: str, flag: str) -> timedelta:
    """Return a length of time that was given on the command line."""
    duration = parse_duration(text)
    if duration is None or duration > timedelta(days=3650):
        raise InputError(f"{flag} should be a whole number and one of s, m, h, d or w, such as 10m, not {text}.")
    return duration


def parse_moment(given: object, timezone: str | None) -> datetime:
    """Return a date or a time in UTC. With no offset of its own it is in a time zone, or else in UTC."""
    try:
        moment = datetime.fromisoformat(given.isoformat() if isinstance(given, date) else str(given))
        return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timezone or "UTC")).astimezone(UTC)
    except (ValueError, OverflowError):
        raise ValueError("should be a date or a time, such as 2026-01-01T00:00:00Z") from None


def offset_of(given: object) -> int:
    """Return the seconds by which a valid date or time was written ahead of UTC."""
    offset = given and datetime.fromisoformat(given.isoformat() if isinstance(given, date) else str(given)).utcoffset()
    return int(offset.total_seconds()) if isinstance(offset, timedelta) else 0


class Epochs(Section):
    """[epochs]: when each begins, and how many there are.

    With a time zone, days and months begin at the same local time, whatever daylight saving does.
    """

    timezone: TimeZone | None = None
    start: datetime | None = None
    length: timedelta | str | None = None
    """A string is a number of months, such as "3mo"."""
    rounds: Annotated[Whole, Field(ge=1)] | None = None
    count: Annotated[Whole, Field(ge=1, le=100_000)] | None = None
    horizon: Annotated[Whole, Field(ge=1, le=1_000_000)] | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _in_utc(cls, start: object, info: ValidationInfo) -> datetime | None:
        return None if start is None else parse_moment(start, info.data.get("timezone"))

    @field_validator("length", mode="plain")
    @classmethod
    def _duration(cls, length: Any) -> Any:
        if months := re.fullmatch(r"([1-9]\d{0,4}) ?mo", str(length).strip()):
            return f"{months[1]}mo"
        duration = length if isinstance(length, timedelta) else parse_duration(str(length))
        if length is not None and (duration is None or duration < timedelta(seconds=1)):
            raise ValueError('should be a positive whole number and one of s, m, h, d, w or mo, such as "28d"')
        return duration

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        given = [part is not None for part in (self.start, self.length, self.rounds)]
        if given not in ([True, True, False], [False, False, True]) or (self.rounds and self.timezone):
            raise ValueError("needs either start and length, or rounds")
        if (self.count is None) == (self.horizon is None):
            raise ValueError('needs either count or, for a study with no end and calibration = "adaptive", horizon')
        if isinstance(self.length, str) and self._local_start.day > 28:
            raise ValueError("are months, so start should be on a day that every month has")
        try:
            fits = self.rounds is None or self.rounds * self.last <= _MOST_ROUNDS
            self.start_of(self.last + 1)
        except (OverflowError, ValueError):
            fits = False
        if not fits:
            raise ValueError("must end before the year 10000, or within 10^12 rounds; lower count or horizon")
        return self

    @classmethod
    def of_terms(cls, terms: dict[str, Any], amendments: Sequence[dict[str, Any]] = ()) -> Self:
        """Return the epochs that a study's stored terms describe, where a length of time is a number of seconds."""
        keys = {key.removeprefix("epochs."): term for key, term in terms.items() if key.startswith("epochs.")}
        for each in (each for each in amendments if "count" in each or "horizon" in each):
            keys |= {"count": each.get("count"), "horizon": each.get("horizon")}
        if isinstance(keys.get("length"), int):
            keys["length"] = timedelta(seconds=keys["length"])
        return cls.model_validate(keys)

    def lasting(self, count: int | None, horizon: int | None) -> "Epochs":
        """Return the same epochs with another count, or another horizon. Raises ValueError if they would not fit."""
        return Epochs.model_validate(dict(self) | {"count": count, "horizon": horizon})

    def first_from(self, given: object) -> int:
        """Return the epoch that has a number, or the first to begin at or after a date or a time. Raises ValueError."""
        if isinstance(given, int):
            return given
        if self.rounds:
            raise ValueError("should be an epoch's number, since the epochs are rounds")
        return bisect_left(self.edges, _moment(parse_moment(given, self.timezone))) + 1

    def number_in(self, given: int | str) -> int:
        """Return how many epochs a number of them, or a time such as "14d", takes. Raises ValueError."""
        if isinstance(given, int):
            return given
        amount, unit = self.length_in_units
        if unit == "month" and (months := re.fullmatch(r"([1-9]\d{0,4}) ?mo", given.strip())):
            return math.ceil(int(months[1]) / amount)
        if isinstance(self.length, timedelta) and (duration := parse_duration(given)):
            return math.ceil(duration / self.length)
        example = "" if self.rounds else ', or a time such as "3mo"' if unit == "month" else ', or a time such as "14d"'
        raise ValueError(f"should be a number of epochs{example}")

    def zone(self, utc_offset: int) -> tzinfo:
        """Return the time zone in which dates are shown: the one that is named, or else so many seconds from UTC."""
        return ZoneInfo(self.timezone) if self.timezone else timezone(timedelta(seconds=utc_offset))

    def as_written(self, epoch: int, utc_offset: int = 0) -> date | datetime | int:
        """Return how a study file would name an epoch: by its local date if that will do, or its time or number."""
        if not isinstance(start := self.start_of(epoch), datetime):
            return epoch
        local = start.astimezone(self.zone(utc_offset))
        return local.date() if local.time() == time() else start

    @property
    def length_in_units(self) -> tuple[int, str]:
        """An epoch's length in rounds, in months, or in the largest unit up to a day that divides it: (6, "hour")."""
        if self.length is None:
            return self.rounds or 1, "round"
        if isinstance(self.length, str):
            return int(self.length.removesuffix("mo")), "month"
        seconds = round(self.length.total_seconds())
        return next((seconds // size, unit) for unit, size in _UNITS.items() if seconds % size == 0)

    @property
    def span(self) -> int:
        """The count, or else the horizon."""
        return self.count or self.horizon or 0

    @property
    def last(self) -> int:
        """The last epoch. A study with no end has room for a century, or for a billion epochs."""
        if self.count:
            return self.count
        if isinstance(self.length, timedelta):
            room = _CENTURY // self.length
        else:
            room = 1200 // int(self.length.removesuffix("mo")) if self.length else _MOST_ROUNDS // (self.rounds or 1)
        return max(self.span + 1, min(room, _MOST_EPOCHS))

    @property
    def in_a_day(self) -> float | None:
        """How many epochs a day has, unless they are rounds or months."""
        return _DAY / self.length if isinstance(self.length, timedelta) else None

    @property
    def _local_start(self) -> datetime:
        assert self.start is not None
        return self.start.astimezone(ZoneInfo(self.timezone or "UTC"))

    @property
    def is_calendar(self) -> bool:
        """Whether epochs may differ in length."""
        if isinstance(self.length, timedelta):
            return self.timezone is not None and not self.length % _DAY
        return self.length is not None

    def checked(self, epoch: int, name: str) -> int:
        """Return an epoch that a user gave under this name, if the study has it."""
        if not 1 <= epoch <= self.last:
            raise InputError(f"{name} should be an epoch from 1 to {self.last}, not {epoch}.")
        return epoch

    def start_of(self, epoch: int) -> datetime | int:
        """Return the first moment, or the first round, of an epoch."""
        if self.start is None or self.length is None:
            return (epoch - 1) * (self.rounds or 0) + 1
        if isinstance(self.length, timedelta):
            return ((self._local_start if self.is_calendar else self.start) + (epoch - 1) * self.length).astimezone(UTC)
        years, month = divmod(self._local_start.month - 1 + (epoch - 1) * int(self.length.removesuffix("mo")), 12)
        return self._local_start.replace(year=self._local_start.year + years, month=month + 1).astimezone(UTC)

    @property
    def edges(self) -> Sequence[int]:
        """Where each epoch starts and the last one ends, in Unix microseconds or in rounds."""
        if self.is_calendar:
            return _calendar_edges(self)
        first, second = _moment(self.start_of(1)), _moment(self.start_of(2))
        return range(first, second + self.last * (second - first), second - first)

    @property
    def shortest(self) -> timedelta:
        """The length of the shortest epoch. Rounds have none."""
        edges = self.edges if self.is_calendar else self.edges[:2]
        return timedelta(microseconds=0 if self.rounds else min(map(int.__sub__, edges[1:], edges)))

    def last_ended(self, seconds: float) -> int:
        """Return the last epoch that has ended by a Unix time. Rounds have no clock, so it holds none of them back."""
        return self.last if self.rounds else max(0, self.at(seconds) - 1)

    def at(self, seconds: float) -> int:
        """Return the epoch at a Unix time: 0 before the study, and last + 1 after it."""
        return bisect_right(self.edges, math.floor(seconds * 10**6))


@lru_cache(maxsize=8)
def _calendar_edges(epochs: Epochs) -> tuple[int, ...]:
    return tuple(_moment(epochs.start_of(epoch)) for epoch in range(1, epochs.last + 2))


def _moment(start: datetime | int) -> int:
    return (start - _ORIGIN) // _TICK if isinstance(start, datetime) else start
