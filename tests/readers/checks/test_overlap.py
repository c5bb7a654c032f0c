import numpy as np
import pytest

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.readers.checks.counts import InputCounts
from ldpstream.readers.checks.overlap import require_distinct
from ldpstream.readers.sums.event_sample import EventSample
from ldpstream.schemas.study import Input

DAY = 86_400 * 10**6


def events(seed, rows, users, steps, days=2):
    """Return rows of (user, moment), where a day has so many distinct times. Some users are much busier."""
    rng = np.random.default_rng(seed)
    return np.stack(
        [(users * rng.random(rows) ** 3).astype(int), rng.integers(0, days * steps, rows) * (DAY // steps)], 1
    )


def file(name, rows):
    return InputCounts(name, events=EventSample.of(rows[:, 1] // DAY + 1, mix(rows[:, 0].copy()), rows[:, 1], 0))


def parts(rows, count):
    return [file(f"part-{number}.csv", part) for number, part in enumerate(np.array_split(rows, count))]


@pytest.mark.parametrize("steps", [1, 24, 86_400])
@pytest.mark.parametrize(("rows", "users"), [(60, 30), (3000, 5000), (30_000, 300), (30_000, 30_000)])
def test_the_parts_of_one_export_pass(steps, rows, users):
    for seed, count in enumerate([2, 2, 3, 7, 40]):
        export = events(seed, rows, users, steps)
        for order in (np.arange(rows), np.argsort(export[:, 0]), np.argsort(export[:, 1], kind="stable")):
            assert require_distinct(Input(), [], parts(export[order], count)) == []


@pytest.mark.parametrize("rows", [200, 5000, 200_000])
def test_a_recut_that_shares_a_tenth_is_refused(rows):
    for seed in range(5):
        export = events(seed, rows, 5000, 86_400)
        first, second = file("a", export[: rows * 55 // 100]), file("b", export[rows * 45 // 100 :])
        with pytest.raises(InputError, match=r"a and b have .* --withdraw"):
            require_distinct(Input(), [first], [second])
        assert require_distinct(Input(allow_overlap=True), [first], [second]) == []


def test_one_part_again_among_many_is_named():
    export = events(0, 40_000, 5000, 86_400)
    with pytest.raises(InputError, match=r"part-0\.csv and again have"):
        require_distinct(Input(), parts(export, 40), [file("again", export[:1000][::-1])])


def test_a_whole_export_after_its_parts_is_refused():
    export = events(0, 40_000, 5000, 86_400)
    with pytest.raises(InputError, match="and whole have"):
        require_distinct(Input(), parts(export, 200), [file("whole", export)])


def test_files_that_were_let_through_stop_no_later_one():
    export = events(0, 4000, 5000, 86_400)
    assert (
        require_distinct(Input(), [file("a", export[:2000]), file("b", export[:2000])], [file("c", export[2000:])])
        == []
    )


def test_with_dates_a_copy_is_refused_if_it_shows_and_else_warned_of():
    busy, once = events(0, 3000, 300, 1), np.stack([np.arange(300), np.zeros(300, int)], 1)
    for rows, name in ((busy, "other.csv"), (once, "day1-fixed.csv"), (once, "day1.csv.gz")):
        with pytest.raises(InputError, match="count twice"):
            require_distinct(Input(), [file("day1.csv", rows)], [file(name, rows[::-1])])
    (warning,) = require_distinct(Input(), [file("day1.csv", once)], [file("day1-2.csv", once)])
    assert "Dates cannot show" in warning


def test_a_sample_does_not_depend_on_how_rows_are_cut():
    export = events(0, 20_000, 300, 24)
    assert EventSample.union(part.events for part in parts(export, 9)) == file("whole", export[::-1]).events
