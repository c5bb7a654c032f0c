"""Reads times as Unix microseconds. An unusable cell becomes NO_TIME."""

import re
import warnings
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import dateutil.parser
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.readers.cells.numbers import PLAIN_NUMBER, floats
from ldpstream.readers.cells.types import Conventions, as_text, distinct, filled, matches, plain
from ldpstream.readers.cells.user_ids import UserColumn

NO_TIME = -(2**63)

_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_DAY = 86_400e6
_LIMIT = 250_000_000_000 * 10**6
_NEAR_1970 = 10**14
"""Within this many microseconds of 1970, a number's size does not tell its unit."""
_UNIX_EPOCH = datetime(1970, 1, 1)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)[ ,T]*(.*)", re.ASCII)
_NAMED_DATE = re.compile(
    r"\d{4}([/.-])\d{1,2}\1\d{1,2}(?!\d).*|(?=.*[a-z]{3})(?=.*(?<![\d:+-])-?\d{4}|.*-[a-z]{3}-).*", re.I
)
_ZONE_NAMED = re.compile(r"([^\[]*\d[Z\s]*?)(?:\[([\w/+-]+)\]| ([A-Z][A-Za-z_]+(?:/[A-Za-z][\w+-]*){1,2}))", re.ASCII)
"""Java's ZonedDateTime, and a time followed by a name such as America/New_York."""
_RESPELLED = (
    (re.compile(r"^\[?(\d\d?)/([A-Za-z]{3})/(\d{4}):([^\]]*)\]?$"), r"\1 \2 \3 \4"),  # Apache and nginx
    (re.compile(r"( [+-]\d{4}) (?:[A-Z]{2,5}|[+-]\d{2,4})(?: m=[+-][\d.]+)?$"), r"\1"),  # Go
    (re.compile(r" @ "), " "),  # Kibana
)
_COMPACT = r"^(19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d[0-5]\d)?$"


class TimeReader:
    """Reads the times of one study."""

    def __init__(self, zone: str | None, first: int, end: int) -> None:
        self._zone, self._first, self._end = zone, first, end

    def read(self, column: pa.Array, conventions: Conventions, users: UserColumn | None) -> Ints:
        """Return each row's time. One with no offset is in the study's time zone, or else in UTC.

        With no `users`, all rows are taken to be one user's.
        """
        column, users = plain(column), users or UserColumn(pa.array([""]), np.zeros(len(column), np.int64), Counter())
        if (
            self._first < _NEAR_1970
            and self._end > -_NEAR_1970
            and conventions.learns
            and not conventions.given.time_unit
        ):
            self._learn_unit(column, conventions, users)
        is_typed = pa.types.is_date(column.type) or pa.types.is_timestamp(column.type)
        if (pattern := conventions.given.time_format) and not is_typed:
            cells, places = distinct(as_text(column))
            return np.append(self._micros([_formatted(cell, pattern) for cell in cells.to_pylist()]), NO_TIME)[places]
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(column.type):
            return self._timestamps(column)
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return self._numbers(column, conventions)
        text = as_text(column)
        # A cast that fails is slow, so each is tried on a little first.
        for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us"), pa.int64()):
            with suppress(pa.ArrowInvalid):
                text[:16].cast(kind)
                return self.read(text.cast(kind), conventions, users)
        cells, places = distinct(pc.utf8_trim_whitespace(text))
        times, is_whole = np.full(len(cells) + 1, NO_TIME), matches(cells, r"^-?[0-8]?\d{1,18}$")
        is_number = matches(cells, PLAIN_NUMBER)
        for rows, kind in ((is_whole, pa.int64()), (is_number & ~is_whole, pa.float64())):
            times[:-1][rows] = self._numbers(cells.filter(rows).cast(kind), conventions)
        _learn_date_order(cells, places, conventions, users)
        times[:-1][~is_number] = self._texts(cells.filter(~is_number).to_pylist(), conventions)
        return times[places]

    def _timestamps(self, column: pa.Array) -> Ints:
        ticks: Ints = filled(column.cast(pa.int64()), NO_TIME).to_numpy()
        if column.type.unit != "us":
            scale = max(1, int(_UNITS[column.type.unit]))
            scaled = (
                ticks // 1000 if column.type.unit == "ns" else np.clip(ticks, -_LIMIT // scale, _LIMIT // scale) * scale
            )
            ticks = np.where(ticks == NO_TIME, NO_TIME, scaled) if column.null_count else scaled
        return ticks if column.type.tz else self._localized(ticks, ticks != NO_TIME)

    def _localized(self, times: Ints, is_local: Flags) -> Ints:
        """An hour that daylight saving repeats is taken as the first, and one that it skips as its end."""
        if self._zone is None:
            return times
        local = pa.array(np.clip(times, -_LIMIT // 5, _LIMIT), pa.timestamp("us"))
        zoned = pc.assume_timezone(local, self._zone, ambiguous="earliest", nonexistent="latest")
        return np.where(is_local, zoned.cast(pa.int64()).to_numpy(), times)

    def _numbers(self, column: pa.Array, conventions: Conventions) -> Ints:
        """Read Unix time, in the unit that its size shows, or digits such as 20260131."""
        numbers = floats(column)
        size = np.abs(numbers)
        usable, unit = size < 9e18, conventions.known("time_unit")
        scale = (
            _UNITS.get(unit, _DAY)
            if unit
            else np.select([size < 1e11, size < 1e14, size < 1e17], [1e6, 1e3, 1.0], 1e-3)
        )
        times = np.floor(np.clip(np.where(usable, numbers, 0) * scale, -_LIMIT, _LIMIT)).astype(np.int64)
        if pa.types.is_integer(column.type):
            # A float cannot hold nanoseconds, and rounding could move a row into the next epoch.
            fine = np.flatnonzero(usable & (scale < 1))
            times[fine] = column.take(fine).cast(pa.int64()).to_numpy() // 1000
        maybe = np.flatnonzero(((numbers > 19e6) & (numbers < 22e6)) | ((numbers > 19e12) & (numbers < 22e12)))
        if len(maybe) and not unit:
            cells, places = distinct(as_text(column.take(maybe)))
            is_date = matches(cells, _COMPACT)
            dates = self._texts([f"{d[:8]}T{d[8:] or '00'}" for d in cells.to_pylist()], conventions)
            times[maybe] = np.where(is_date[places], dates[places], times[maybe])
        return np.where(usable, self._localized(times, usable) if unit == "d" else times, NO_TIME)

    def _learn_unit(self, column: pa.Array, conventions: Conventions, users: UserColumn) -> None:
        """Take the coarsest unit that puts most users within the study, unless one user's times could tip it."""
        text = as_text(column)
        is_number = matches(text, PLAIN_NUMBER) & (users.places >= 0)
        numbers, owners = floats(text.filter(is_number)), np.unique(users.places[is_number], return_inverse=True)[1]
        rows = np.bincount(owners)
        for unit, scale in _UNITS.items() if len(rows) else ():
            fits = np.bincount(owners, (self._first <= numbers * scale) & (numbers * scale < self._end)) > rows / 2
            lead = 2 * np.count_nonzero(fits) - len(rows)
            if 0 < lead <= 2 and not fits.all() and not conventions.known("time_unit"):
                conventions.doubt(text.filter(is_number)[0].as_py(), "input.time_unit")
            if lead > 0:
                conventions.learn("time_unit", {} if conventions.known("time_unit") else {unit: str(numbers[0])})
                return

    def _texts(self, cells: list[str], conventions: Conventions) -> Ints:
        numeric = {cell: found for cell in cells if (found := _NUMERIC_DATE.fullmatch(cell))}
        order = conventions.known("date_order")
        moments = [
            _moment(_reordered(numeric[cell], order, conventions) if cell in numeric else cell) for cell in cells
        ]
        return self._micros(moments)

    def _micros(self, moments: list[datetime | None]) -> Ints:
        origins = [_UNIX_EPOCH.replace(tzinfo=UTC) if moment and moment.tzinfo else _UNIX_EPOCH for moment in moments]
        times = [
            (m - origin) // timedelta(microseconds=1) if m else NO_TIME
            for m, origin in zip(moments, origins, strict=True)
        ]
        return self._localized(np.array(times, np.int64), np.array([bool(m and not m.tzinfo) for m in moments], bool))


def _learn_date_order(cells: pa.Array, places: Ints, conventions: Conventions, users: UserColumn) -> None:
    """Note which way dates such as 13/01/2026 go. It takes two users to settle 01/02/2026 for any other."""
    if not conventions.learns or conventions.given.date_order:
        return
    shown, telling, doubtful = {}, [], []
    for place in np.flatnonzero(matches(cells, r"^\d\d?[/.-]")).tolist():
        if found := _NUMERIC_DATE.fullmatch(cells[place].as_py()):
            first, second = int(found[1]), int(found[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                shown["day-first" if first > second else "month-first"] = found[0]
                telling.append(place)
            elif first != second and max(first, second) <= 12:
                doubtful.append(place)
    order, witnesses = conventions.learn("date_order", shown), conventions.date_order_users

    def two_owners(chosen: list[int]) -> set[str | None]:
        owners = np.unique(users.places[np.isin(places, chosen)].clip(-1))[-2:]
        return {users.ids[owner].as_py() if owner >= 0 else None for owner in owners.tolist()}

    if len(witnesses) < 2:
        witnesses |= two_owners(telling)
    if doubtful and (order is None or (len(witnesses) < 2 and two_owners(doubtful) != witnesses)):
        conventions.doubt(cells[doubtful[0]].as_py(), 'input.date_order to "day-first" or "month-first"')


def _reordered(found: re.Match[str], order: str | None, conventions: Conventions) -> str:
    day, month = (int(found[3]), int(found[1])) if order == "month-first" else (int(found[1]), int(found[3]))
    if order is None and (day != month or not conventions.learns):
        return ""
    year = int(found[4]) + (len(found[4]) == 2) * (2000 if int(found[4]) < 69 else 1900)
    return f"{year:04}-{month:02}-{day:02} {found[5]}".strip()


def _formatted(text: str, pattern: str) -> datetime | None:
    with suppress(ValueError, OverflowError, re.error):
        return datetime.strptime(text.strip(), pattern)
    return None


def _moment(text: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if found := _ZONE_NAMED.fullmatch(text[:100]):
        return _in_zone(_moment(found[1].strip()), found[2] or found[3])
    for spelling, usual in _RESPELLED:
        text = spelling.sub(usual, text[:100])
    # The parser reads GMT+2 as POSIX does, as two hours behind, which is never what a log means.
    text = re.sub(r"(?:GMT|UTC)(?=[+-]\d)", "", re.sub(r" \([^)]*\)$", "", text[:100]))
    if not _NAMED_DATE.fullmatch(text) or re.match(r"\d{4}[/.-](1[3-9]|[2-9]\d)", text):
        return None
    with suppress(ValueError, OverflowError, ArithmeticError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The parser fills in what is missing, so a whole date is one that comes out the same from two defaults.
        one, other = (
            dateutil.parser.parse(text, default=datetime(y, y - 1999, y - 1999), tzinfos=_offset) for y in (2000, 2004)
        )
        return one if one == other else None
    return None


def _in_zone(moment: datetime | None, zone: str) -> datetime | None:
    """An offset beside the zone's name says more, since it tells a repeated hour from the other."""
    if moment is None or moment.tzinfo:
        return moment
    with suppress(LookupError, ValueError, OSError):
        return moment.replace(tzinfo=ZoneInfo(zone))
    return None


def _offset(name: str | None, seconds: int | None) -> int | None:
    if name and seconds is None:
        raise ValueError("an abbreviation such as CST names several zones")
    return seconds
