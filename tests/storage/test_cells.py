import math
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.storage.cells import NO_TIME, column_of, to_numbers, to_times, to_users

NOON = 1_704_110_400_000_000


def alone_and_together(read, cases):
    """A cell must be read the same by itself as in a column of mixed company."""
    cells, wanted = zip(*cases, strict=True)
    np.testing.assert_equal([read(column_of([cell]))[0] for cell in cells], list(wanted))
    np.testing.assert_equal(list(read(column_of(cells))), list(wanted))


def user_texts(column):
    ids, rows = to_users(column)
    return [ids[row].as_py() if row >= 0 else None for row in rows]


def test_users():
    same = [(cell, "17") for cell in (17, "17", 17.0, "17.0", " 17 ", b"17", Decimal(17))]
    missing = [(cell, None) for cell in (None, "", "NA", "null", math.nan, [1])]
    alone_and_together(user_texts, [*same, *missing, ("007", "007"), (2**70 + 1, str(2**70 + 1)), ("é", "é")])
    assert user_texts(pa.array([None, None])) == [None, None]


def test_numbers():
    ones = [(cell, 1.0) for cell in (1, True, "TRUE", "yes", " 1 ", "+1", "1e0", "1.", Decimal("1.0"))]
    missing = [(cell, math.nan) for cell in (None, "", "NA", "NaN", math.nan, "12abc", {"a": 1})]
    alone_and_together(to_numbers, [*ones, *missing, ("false", 0.0), (0.1, 0.1), ("-inf", -math.inf)])


def test_times():
    noons = [
        "2024-01-01T12:00:00Z",
        "2024-01-01 12:00:00",
        "2024-01-01T13:00:00+01:00",
        "2024-01-01 12:00:00 UTC",
        datetime(2024, 1, 1, 12),
        datetime(2024, 1, 1, 12, tzinfo=UTC),
        datetime(2024, 1, 1, 7, tzinfo=timezone(timedelta(hours=-5))),
        NOON // 10**6,
        str(NOON // 1000),
        NOON,
        NOON * 1000,
        NOON / 10**6,
    ]
    missing = [(cell, NO_TIME) for cell in (None, "", "NA", "soon", "true", True, "2024-13-01", math.nan, math.inf)]
    others = [
        (date(2024, 1, 1), NOON - 12 * 3600 * 10**6),
        (NOON * 1000 - 1, NOON - 1),
        (-619524000000, -619524 * 10**9),
    ]
    alone_and_together(to_times, [(cell, NOON) for cell in noons] + missing + others)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_timestamp_columns(unit):
    column = pa.array([datetime(2024, 1, 1, 12, tzinfo=UTC), None], pa.timestamp(unit, "Asia/Tokyo"))
    assert to_times(column).tolist() == [NOON, NO_TIME]
