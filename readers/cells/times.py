"""Reads times as Unix microseconds. An unusable cell becomes NO_TIME.

A column is read in the first of these ways that applies:

1. Timestamps and dates by their type; any other column by input.time_format, if that is set.
2. Numbers as Unix time, in the unit that each one's size shows, or as digits such as 20260131.
3. Text that is all ISO 8601, or all integers, by Arrow.
4. Any other text one distinct cell at a time: numbers, dates such as 31/01/2026, and the spellings of common logs.

Only two things are learnt from the file, and one user cannot settle either for the others: the order of day and
month, and the unit of numbers in a study close to 1970.
"""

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
from ldpstream.readers.cells.types import Conventions, as_text, decoded, distinct, filled, matches
from ldpstream.readers.cells.user_ids import UserColumn

NO_TIME = -(2**63)

_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
"""The microseconds in each unit."""
_DAY = 86_400e6
_LIMIT = 250_000_000_000 * 10**6
"""Times are clamped to this many microseconds from 1970, which is nearly 8,000 years, so that nothing overflows."""
_END_OF_FIRST_DAY = -62_135_510_400 * 10**6
"""Of the year 1, where the clocks of Go and .NET have their zero."""
SPREADSHEET_1970 = 25_569
"""A spreadsheet counts days from 30 December 1899, and this is its number for 1 January 1970."""
_CELLS_TRIED = 16
_LONGEST_TIME = 100
"""Only so many characters of a cell are parsed."""
_FIRST_YEAR_OF_1900S = 69
"""A year of two digits is in the 2000s below this, as in POSIX."""
_NEAR_1970 = 10**14
"""Within this many microseconds of 1970, a number's size does not tell its unit."""
_UNIX_EPOCH = datetime(1970, 1, 1)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)[ ,T]*(.*)", re.ASCII)
"""Day and month in either order, the year, and the rest."""
_NAMED_DATE = re.compile(
    r"\d{4}([/.-])\d{1,2}\1\d{1,2}(?!\d).*|(?=.*[a-z]{3})(?=.*(?<![\d:+-])-?\d{4}|.*-[a-z]{3}-).*", re.I
)
"""Dates whose order is plain: the year comes first, or the month is a word. No others are left to dateutil."""
_ZONE_NAMED = re.compile(r"([^\[]*\d[Z\s]*?)(?:\[([\w/+-]+)\]| ([A-Z][A-Za-z_]+(?:/[A-Za-z][\w+-]*){1,2}))", re.ASCII)
"""Java's ZonedDateTime, and a time followed by a name such as America/New_York."""
_RESPELLED = (
    (re.compile(r"^(\[)?(\d\d?)/([A-Za-z]{3})/(\d{4}):([^\]]*)(?(1)\])$"), r"\2 \3 \4 \5"),  # Apache and nginx
    (re.compile(r"( [+-]\d{4}) (?:[A-Z]{2,5}|[+-]\d{2,4})(?: m=[+-][\d.]+)?$"), r"\1"),  # Go
    (re.compile(r" @ "), " "),  # Kibana
)
_COMPACT = r"^(19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d[0-5]\d)?$"
"""YYYYMMDD or YYYYMMDDhhmmss."""


class TimeReader:
    """Reads the times of one study, given its time zone, and its first and last moment in Unix microseconds."""

    def __init__(self, zone: str | None, first: int, end: int) -> None:
        self._zone, self._first, self._end = zone, first, end

    def read(self, column: pa.Array, conventions: Conventions, users: UserColumn | None) -> Ints:
        """Return each row's time. One with no offset is in the study's time zone, or else in UTC.

        With no `users`, all rows are taken to be one user's. Many writers put the zero of their clock, in 1970 or in
        the year 1, for a time that they do not know. That is no time, unless the study has it.
        """
        times = self._read(column, conventions, users)
        if times.min(initial=1) <= 0 and not self._first <= 0 < self._end:
            return np.where((times == 0) | (times <= _END_OF_FIRST_DAY), NO_TIME, times)
        return times

    def _read(self, column: pa.Array, conventions: Conventions, users: UserColumn | None) -> Ints:
        column, users = decoded(column), users or UserColumn(pa.array([""]), np.zeros(len(column), np.int64), Counter())
        is_near_1970 = self._first < _NEAR_1970 and self._end > -_NEAR_1970
        if is_near_1970 and conventions.learns and not conventions.given.time_unit:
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
        if conventions.given.time_unit == "spreadsheet":
            text = pc.replace_substring(text, ",", ".")
        # A cast that fails is slow, so each is tried on a little first.
        for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us"), pa.int64()):
            with suppress(pa.ArrowInvalid):
                text[:_CELLS_TRIED].cast(kind)
                return self._read(text.cast(kind), conventions, users)
        cells, places = distinct(pc.utf8_trim_whitespace(text))
        times, is_whole = np.full(len(cells) + 1, NO_TIME), matches(cells, r"^-?[0-8]?\d{1,18}$")
        is_number = matches(cells, PLAIN_NUMBER)
        for rows, kind in ((is_whole, pa.int64()), (is_number & ~is_whole, pa.float64())):
            times[:-1][rows] = self._numbers(cells.filter(rows).cast(kind), conventions)
        _learn_date_order(cells, places, conventions, users)
        times[:-1][~is_number] = self._texts(cells.filter(~is_number).to_pylist(), conventions)
        return times[places]

    def _timestamps(self, column: pa.Array) -> Ints:
        """Read Arrow's timestamps of any unit, rounding down."""
        ticks: Ints = filled(column.cast(pa.int64()), NO_TIME).to_numpy()
        if (unit := column.type.unit) != "us":
            scale = max(1, int(_UNITS[unit]))
            scaled = ticks // 1000 if unit == "ns" else np.clip(ticks, -_LIMIT // scale, _LIMIT // scale) * scale
            ticks = np.where(ticks == NO_TIME, NO_TIME, scaled) if column.null_count else scaled
        return ticks if column.type.tz else self._localized(ticks, ticks != NO_TIME)

    def _localized(self, times: Ints, is_local: Flags) -> Ints:
        """Turn the times that `is_local` marks from the study's wall clock into UTC.

        An hour that daylight saving repeats is taken as the first, and one that it skips as its end.
        """
        if self._zone is None:
            return times
        local = pa.array(np.clip(times, -_LIMIT // 5, _LIMIT), pa.timestamp("us"))
        zoned = pc.assume_timezone(local, self._zone, ambiguous="earliest", nonexistent="latest")
        return np.where(is_local, zoned.cast(pa.int64()).to_numpy(), times)

    def _numbers(self, column: pa.Array, conventions: Conventions) -> Ints:
        """Read Unix time, or digits such as 20260131.

        Unless the unit is known, each number's size tells it: seconds below 10¹¹, milliseconds below 10¹⁴, microseconds
        below 10¹⁷, and else nanoseconds. That is right for every time from March 1973 to the year 5138.
        """
        numbers = floats(column)
        size = np.abs(numbers)
        usable, unit = size < 9e18, conventions.known("time_unit")
        if unit == "spreadsheet":  # its days have about ten decimals, so they are rounded to the millisecond
            numbers = np.round((np.where(usable, numbers, 0) - SPREADSHEET_1970) * _DAY / 1e3)
            times = np.clip(numbers * 1e3, -_LIMIT, _LIMIT).astype(np.int64)
            return np.where(usable & (size > 0), self._localized(times, usable), NO_TIME)
        by_size = [size < 1e11, size < 1e14, size < 1e17]
        scale = _UNITS.get(unit, _DAY) if unit else np.select(by_size, [1e6, 1e3, 1.0], 1e-3)
        times = np.floor(np.clip(np.where(usable, numbers, 0) * scale, -_LIMIT, _LIMIT)).astype(np.int64)
        if pa.types.is_integer(column.type):
            # A float cannot hold nanoseconds, and rounding could move a row into the next epoch.
            fine = np.flatnonzero(usable & (scale < 1))
            times[fine] = column.take(fine).cast(pa.int64()).to_numpy() // 1000
        # These may be dates from 1900 to 2199, in 8 or 14 digits.
        maybe = np.flatnonzero(((numbers > 19e6) & (numbers < 22e6)) | ((numbers > 19e12) & (numbers < 22e12)))
        if len(maybe) and not unit:
            cells, places = distinct(as_text(column.take(maybe)))
            is_date = matches(cells, _COMPACT)
            dates = self._texts([f"{d[:8]}T{d[8:] or '00'}" for d in cells.to_pylist()], conventions)
            times[maybe] = np.where(is_date[places], dates[places], times[maybe])
        return np.where(usable, self._localized(times, usable) if unit == "d" else times, NO_TIME)

    def _learn_unit(self, column: pa.Array, conventions: Conventions, users: UserColumn) -> None:
        """Learn the unit of numbers: the coarsest that puts most rows of most users within the study.

        If the majority is so slim that one user's times could tip it, the column is ambiguous.
        """
        text = as_text(column)
        is_number = matches(text, PLAIN_NUMBER) & (users.places >= 0)
        numbers, owners = floats(text.filter(is_number)), np.unique(users.places[is_number], return_inverse=True)[1]
        rows = np.bincount(owners)
        for unit, scale in _UNITS.items() if len(rows) else ():
            fits = np.bincount(owners, (self._first <= numbers * scale) & (numbers * scale < self._end)) > rows / 2
            lead = 2 * np.count_nonzero(fits) - len(rows)
            if 0 < lead <= 2 and not fits.all() and not conventions.known("time_unit"):
                conventions.refuse_ambiguous(text.filter(is_number)[0].as_py(), "input.time_unit")
            if lead > 0:
                conventions.learn("time_unit", {} if conventions.known("time_unit") else {unit: str(numbers[0])})
                return

    def _texts(self, cells: list[str], conventions: Conventions) -> Ints:
        """Read dates and times that are written out."""
        return self._micros([_moment(_year_first(cell, conventions)) for cell in cells])

    def _micros(self, moments: list[datetime | None]) -> Ints:
        """Return datetimes as Unix microseconds. Those with no zone are in the study's."""
        since_1970 = (m - _UNIX_EPOCH.replace(tzinfo=UTC if m.tzinfo else None) if m else None for m in moments)
        times = [NO_TIME if span is None else span // timedelta(microseconds=1) for span in since_1970]
        return self._localized(np.array(times, np.int64), np.array([bool(m and not m.tzinfo) for m in moments], bool))


def joined(columns: list[pa.Array]) -> pa.Array:
    """Return the columns of a time as one, with a space between their cells. A date's own midnight is dropped."""
    if len(columns) == 1:
        return columns[0]
    text = pc.binary_join_element_wise(*(pc.utf8_trim_whitespace(as_text(column)) for column in columns), " ")
    return pc.replace_substring_regex(text, r"[ T]00:00:00(\.0+)?Z? (\d\d?:)", r" \2")


def _learn_date_order(cells: pa.Array, places: Ints, conventions: Conventions, users: UserColumn) -> None:
    """Learn from dates such as 13/01/2026 whether the day comes first, and refuse 01/02/2026 while that is unsettled.

    It takes the dates of two users to settle it, so that the order is the same without either. One user's dates are
    enough only if all the ambiguous ones are its own.
    """
    if not conventions.learns or conventions.given.date_order:
        return
    shown, telling, ambiguous = {}, [], []
    for place in np.flatnonzero(matches(cells, r"^\d\d?[/.-]")).tolist():
        if found := _NUMERIC_DATE.fullmatch(cells[place].as_py()):
            first, second = int(found[1]), int(found[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                shown["day-first" if first > second else "month-first"] = found[0]
                telling.append(place)
            elif first != second and max(first, second) <= 12:
                ambiguous.append(place)
    order, shown_by = conventions.learn("date_order", shown), conventions.date_order_users

    def two_users_of(chosen: list[int]) -> set[str | None]:
        owners = np.unique(users.places[np.isin(places, chosen)].clip(-1))[-2:]
        return {users.ids[owner].as_py() if owner >= 0 else None for owner in owners.tolist()}

    if len(shown_by) < 2:
        shown_by |= two_users_of(telling)
    if ambiguous and (order is None or (len(shown_by) < 2 and two_users_of(ambiguous) != shown_by)):
        conventions.refuse_ambiguous(cells[ambiguous[0]].as_py(), 'input.date_order to "day-first" or "month-first"')


def _year_first(cell: str, conventions: Conventions) -> str:
    """Respell a date such as 31/01/2026 in ISO 8601, or as "" if its order is unknown. Leave any other cell alone."""
    if not (found := _NUMERIC_DATE.fullmatch(cell)):
        return cell
    order, year = conventions.known("date_order"), int(found[4])
    day, month = (int(found[3]), int(found[1])) if order == "month-first" else (int(found[1]), int(found[3]))
    if order is None and (day != month or not conventions.learns):
        return ""
    if len(found[4]) == 2:
        year += 2000 if year < _FIRST_YEAR_OF_1900S else 1900
    return f"{year:04}-{month:02}-{day:02} {found[5]}".strip()


def _formatted(text: str, pattern: str) -> datetime | None:
    with suppress(ValueError, OverflowError, re.error):
        return datetime.strptime(text.strip(), pattern)
    return None


def _moment(text: str) -> datetime | None:
    """Parse one cell as ISO 8601, with a zone's name, or as a log spells it. Return None unless it has a whole date."""
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if found := _ZONE_NAMED.fullmatch(text[:_LONGEST_TIME]):
        return _in_zone(_moment(found[1].strip()), found[2] or found[3])
    for spelling, usual in _RESPELLED:
        text = spelling.sub(usual, text[:_LONGEST_TIME])
    # The parser reads GMT+2 as POSIX does, as two hours behind, which is never what a log means.
    text = re.sub(r"(?:GMT|UTC)(?=[+-]\d)", "", re.sub(r" \([^)]*\)$", "", text[:_LONGEST_TIME]))
    if text.count("[") != text.count("]"):  # the rest of it, with its offset, is in the next column
        return None
    if not _NAMED_DATE.fullmatch(text) or re.match(r"\d{4}[/.-](1[3-9]|[2-9]\d)", text):
        return None
    with suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        # The parser fills in what is missing, so a whole date is one that comes out the same from two defaults.
        defaults = datetime(2000, 1, 1), datetime(2004, 5, 5)
        one, other = (dateutil.parser.parse(text, default=default, tzinfos=_offset) for default in defaults)
        return one if one == other else None
    return None


def _in_zone(moment: datetime | None, zone: str) -> datetime | None:
    """Put a time in a named zone, unless it has an offset, which says more: it tells a repeated hour from the other."""
    if moment is None or moment.tzinfo:
        return moment
    with suppress(LookupError, ValueError, OSError):
        return moment.replace(tzinfo=ZoneInfo(zone))
    return None


def _offset(name: str | None, seconds: int | None) -> int | None:
    """Give dateutil a time's offset, and stop it from guessing one from a zone's abbreviation."""
    if name and seconds is None:
        raise ValueError("an abbreviation such as CST names several zones")
    return seconds
