import math
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.protocol import InputError
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.times import NO_TIME, TimeReader
from ldpstream.readers.cells.types import Ambiguous, Conventions, column_of
from ldpstream.readers.cells.user_ids import to_users
from ldpstream.schemas.study import Input

HOUR = 3600 * 10**6
NOON = 1_705_147_200_000_000
"""2024-01-13T12:00:00Z."""


def users(cells, **keys):
    found = to_users(column_of(cells), Conventions(Input(**keys)))
    ids, rows = found.ids, found.places
    assert len(set(ids.to_pylist())) == len(ids)
    return [ids[row].as_py() if row >= 0 else None for row in rows]


def numbers(cells, **keys):
    return list(to_numbers(column_of(cells), Conventions(Input(**keys))))


def times(cells, zone=None, first=NOON, **keys):
    column = cells if isinstance(cells, pa.Array) else column_of(cells)
    return list(TimeReader(zone, first, first + 999 * HOUR).read(column, Conventions(Input(**keys)), None))


def alone_and_together(read, cases):
    """A cell must be read the same by itself as in a column of mixed company."""
    cells, wanted = zip(*cases, strict=True)
    np.testing.assert_equal([read([cell])[0] for cell in cells], list(wanted))
    np.testing.assert_equal(read(cells), list(wanted))


def test_users():
    same = [
        (cell, "17") for cell in (17, "17", 17.0, "17.0", "17,0", " 17 ", "17\0", b"17", Decimal("17.00"), "1.7e+1")
    ]
    missing = [(cell, None) for cell in (None, "", "NA", "null", math.nan, [1], "x" * 2000)]
    kept = [(text, text) for text in ("007", "007.0", "12e34", "17.5", "é", "Ab")]
    alone_and_together(
        users, [*same, *missing, *kept, (2**70 + 1, str(2**70 + 1)), ("e\u0301", "é"), ("1e+05", "100000")]
    )
    assert users([None, None]) == [None, None]
    assert users(["NA", "0"], missing=("0",)) == ["NA", None]


@pytest.mark.parametrize("cell", [float(2**60), "1.23457E+11", "1e+000000000099"])
def test_an_id_that_lost_digits_is_refused(cell):
    with pytest.raises(InputError, match="lost digits"):
        users([cell])


def test_numbers():
    ones = [(cell, 1.0) for cell in (1, True, "TRUE", "Yes", "t", " 1 ", "+1", "1e0", "1.", "１", Decimal("1.0"))]
    missing = [(cell, math.nan) for cell in (None, "", "NA", "NaN", math.nan, "12abc", "#DIV/0!", "5%", ",", {"a": 1})]
    others = [("false", 0.0), (0.1, 0.1), ("-inf", -math.inf), ("1,234.5", 1234.5), ("−2", -2), ("1\xa0234", 1234)]
    alone_and_together(numbers, [*ones, *missing, *others])


def test_a_file_confirms_its_decimal_mark_or_the_study_says_it():
    assert numbers(["0,5", "1.234,5", "7"]) == [0.5, 1234.5, 7]
    assert numbers(["0.5", "1,234", "1.234"]) == [0.5, 1234, 1.234]
    assert numbers(["1,234", "1.234"], decimal=",") == [1.234, 1234]
    for cells in (["1,234", "7"], ["0,5", "0.5"], ["0,5", "1.234"]):
        with pytest.raises(InputError, match=r"input\.decimal"):
            numbers(cells)


@pytest.mark.parametrize(
    ("semicolons", "agreeing", "other", "value"), [(False, "1.5", "1,5", 1500), (True, "1,5", "1.5", 1.5)]
)
def test_one_users_value_never_changes_how_anothers_is_read(semicolons, agreeing, other, value):
    assert to_numbers(pa.array(["1,500", agreeing]), Conventions(Input(), is_semicolons=semicolons))[0] == value
    with pytest.raises(Ambiguous):
        to_numbers(pa.array(["1,500", other]), Conventions(Input(), is_semicolons=semicolons))


def test_times():
    texts = ["2024-01-13T12:00:00Z", "2024-01-13 12:00:00", "2024-01-13T13:00:00+01:00", "2024-01-13 12:00:00 UTC"]
    texts += ["2024/01/13 12:00", "13.01.2024 12:00:00", "13/1/24 12:00 PM", "Sat, 13 Jan 2024 14:00:00 +0200"]
    texts += ["January 13, 2024 12:00", "Sat Jan 13 2024 14:00:00 GMT+0200 (EET)", "20240113120000", "20240113T120000Z"]
    typed = [datetime(2024, 1, 13, 12), datetime(2024, 1, 13, 7, tzinfo=timezone(timedelta(hours=-5)))]
    unix = [NOON // 10**6, str(NOON // 1000), NOON, NOON * 1000, NOON / 10**6]
    days = [(cell, NOON - 12 * HOUR) for cell in (date(2024, 1, 13), 20240113, "20240113", "13-Jan-24")]
    unusable = [
        None,
        "",
        "NA",
        "soon",
        "true",
        True,
        "2024-13-01",
        math.nan,
        math.inf,
        "Jan 2024",
        "12:00",
        "13 Jan 2024 12:00 CST",
    ]
    others = [(NOON * 1000 - 1, NOON - 1), (-619524000000, -619524 * 10**9)]
    alone_and_together(
        times, [(c, NOON) for c in texts + typed + unix] + days + [(c, NO_TIME) for c in unusable] + others
    )


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_timestamp_columns(unit):
    column = pa.array([datetime(2024, 1, 13, 12, tzinfo=UTC), None], pa.timestamp(unit, "Asia/Tokyo"))
    assert times(column, zone="Europe/Berlin") == [NOON, NO_TIME]


def test_a_time_zone_applies_only_to_times_with_no_offset():
    local = ["2024-01-13 13:00", datetime(2024, 1, 13, 13), "13/01/2024 13:00", 20240113130000]
    alone_and_together(
        lambda cells: times(cells, "Europe/Berlin"), [(c, NOON) for c in [*local, "2024-01-13T12:00Z", NOON]]
    )


def test_day_or_month_first():
    assert (
        times(["13/01/2024", "12/01/2024"])
        == times(["01/13/2024", "01/12/2024"])
        == times(["2024-01-13", "2024-01-12"])
    )
    assert times(["01/02/2024"], date_order="month-first") == times(["2024-01-02"])
    with pytest.raises(Ambiguous, match=r"input\.date_order"):
        times(["01/02/2024", "02/02/2024"])
    with pytest.raises(InputError, match=r"input\.date_order"):
        times(["13/01/2024", "01/13/2024"])


def test_near_1970_the_study_shows_the_unit():
    wanted = [-HOUR, 500 * HOUR]
    assert times([-3600, 1_800_000], first=-HOUR) == times([-3_600_000, 1_800_000_000], first=-HOUR) == wanted
    assert times([5], time_unit="ms") == [5000]
