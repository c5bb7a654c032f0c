"""Times that are in several columns, that are unknown, or that a spreadsheet wrote."""

import pyarrow as pa
import pytest

from ldpstream.protocol import InputError
from ldpstream.readers.sums.summaries import Summarizer
from support import worlds
from support.command import write_study
from support.exports import export, keys


def epoch_of(given, **cells):
    """Return the epoch of one row, or None if it has no usable time."""
    table = pa.table({"user": ["a"], "value": [1]} | {name: [cell] for name, cell in cells.items()})
    summary = Summarizer(worlds.study(input=given)).summarize(table)
    assert not summary.outside
    return next(iter(summary.table["epoch"].to_pylist()), None)


@pytest.mark.parametrize(
    ("first", "second", "epoch"),
    [
        ("2024-01-02", "10:00:00", 2),
        ("[01/Jan/2024:20:00:00", "-0800]", 2),
        ("2 Jan 2024", "11:30 PM", 2),
        (worlds.START.astype("datetime64[D]").item(), "23:59:59", 1),
        ("2024-01-02", None, None),
    ],
)
def test_columns_are_joined_with_a_space(first, second, epoch):
    assert epoch_of({"time": ["a", "b"]}, a=first, b=second) == epoch


@pytest.mark.parametrize("cell", [0, "0", 0.0, "1970-01-01T00:00:00Z", "0001-01-01T00:00:00Z", "[01/Jan/2024:20:00:00"])
def test_a_clocks_zero_and_half_of_a_time_are_no_times(cell):
    assert epoch_of({}, time=cell) is None


@pytest.mark.parametrize("cell", [45293.4167, "45293.4167", "45293,4167", 45293])
def test_a_spreadsheets_serial_dates(cell):
    assert epoch_of({"time_unit": "spreadsheet"}, time=cell) == 2


def test_the_advice_on_serial_dates_works(ldpstream):
    write_study(keys())
    export("a", [(f"u{user}", 45293.4167, 1, "") for user in range(20)])
    assert 'input.time_unit = "spreadsheet"' in ldpstream("check", "study.toml", "a", status=2).err
    write_study(keys(time_unit="spreadsheet"))
    assert "2024-01-02" in ldpstream("check", "study.toml", "a").out


@pytest.mark.parametrize("time", [[], ["a", 1], ["a"] * 9, ""])
def test_a_wrong_list_of_columns_is_explained(time):
    with pytest.raises(InputError, match="should name a column, or list up to 8"):
        worlds.study(input={"time": time})
