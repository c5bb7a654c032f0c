import math

import numpy as np
import pytest

from ldpstream.analysis.report.charts import ValueAxis, kept_epochs
from ldpstream.analysis.report.precision import Precision
from ldpstream.analysis.report.series import Interval, Series
from ldpstream.analysis.report.ticks import time_ticks, value_ticks
from ldpstream.analysis.report.timeline import Timeline
from ldpstream.schemas import parse_study
from ldpstream.schemas.epochs import Epochs
from support import worlds


def timeline(count, **keys):
    keys = keys if "rounds" in keys else {"start": "2024-01-01T00:00:00"} | keys
    return Timeline(Epochs.of_terms(parse_study(worlds.study_keys(epochs=keys | {"count": count})).terms), count, count)


@pytest.mark.parametrize(
    ("count", "keys", "labels", "last"),
    [
        (1, {"length": "1d"}, "1 Jan 2024", "1 Jan 2024"),
        (3, {"length": "30s"}, "1 Jan|00:00:30|00:01:00", "1 Jan 2024, 00:01:00"),
        (40, {"length": "1h"}, "1 Jan|06:00|12:00|18:00|2 Jan|06:00|12:00", "2 Jan 2024, 15:00"),
        (30, {"length": "1d"}, "1 Jan|5 Jan|9 Jan|13 Jan|17 Jan|21 Jan|25 Jan|29 Jan", "30 Jan 2024"),
        (3, {"length": "1w"}, "1 Jan|8 Jan|15 Jan", "week from 15 Jan 2024"),
        (500, {"length": "1d"}, "Jan 2024|Mar|May|Jul|Sep|Nov|Jan 2025|Mar|May", "14 May 2025"),
        (4, {"length": "1mo", "timezone": "Asia/Tokyo"}, "Jan 2024|Feb|Mar|Apr", "Apr 2024"),
        (130, {"length": "28d"}, "|".join(map(str, range(2024, 2034))), "4 weeks from 21 Nov 2033"),
        (50, {"rounds": 1}, "5|10|15|20|25|30|35|40|45|50", "round 50"),
        (4, {"rounds": 1000}, "1|1,001|2,001|3,001", "rounds 3,001–4,000"),
    ],
)
def test_time_is_told_in_the_studys_own_unit(count, keys, labels, last):
    own = timeline(count, **keys)
    assert "|".join(tick.label for tick in time_ticks(own, 72)) == labels
    assert own.name(count) == last


def test_a_date_is_drawn_where_its_day_is_across_daylight_saving():
    own = timeline(200, length="1d", timezone="Europe/Berlin")
    positions = {tick.label: tick.position for tick in time_ticks(own, 72)}
    assert (own.name(122), positions["May"]) == ("1 May 2024", own.position(122))


@pytest.mark.parametrize(("low", "high"), [(0, 0), (5, 5), (-3, 7), (0.031, 0.034), (0, 1e200), (1e9, 1e9 + 1)])
def test_a_value_axis_holds_its_range(low, high):
    ticks = value_ticks(low, high, 5)
    assert ticks[0] <= low <= high <= ticks[-1]
    assert 2 <= len(set(ticks)) == len(ticks) <= 7


@pytest.mark.parametrize(
    ("value", "margin", "is_share", "text"),
    [
        (0.05, 0.006, True, "5.0%"),
        (0.00123, 0.0001, True, "0.123%"),
        (0.5, 0.12, True, "50%"),
        (1234.56, 40, False, "1,235"),
        (-0.01, 0.5, False, "0.0"),
        (-2.5, 0.5, False, "−2.5"),
    ],
)
def test_the_margin_decides_the_decimals(value, margin, is_share, text):
    interval = Interval(value, value - margin, value + margin)
    assert Precision.for_margins([interval], is_share=is_share).value(value) == text


def test_a_quantile_beyond_the_edges_says_so():
    precision, beyond = Precision(0, is_share=False, edges=(50, 800)), Interval(math.inf, 400, math.inf)
    assert (precision.estimate(beyond), precision.range(beyond)) == ("above 800", "above 400")
    assert precision.estimate(Interval(-math.inf, -math.inf, 100)) == "up to 50"


@pytest.mark.parametrize("edges", [(50, 800), (0, 0), (200, 200), (-3.5, 790)])
def test_an_axis_has_a_place_beyond_each_edge_that_a_quantile_passes(edges):
    beyond = {1: Interval(-math.inf, -math.inf, edges[0]), 2: Interval(math.inf, edges[1], math.inf)}
    axis = ValueAxis.for_metric([Series.of("median", 2, beyond)], Precision(0, is_share=False, edges=edges), steps=5)
    assert (axis.ticks[0].label[:5], axis.ticks[-1].label) == ("up to", f"above {edges[1]}")
    assert axis.y(math.inf) < axis.y(edges[1]) <= axis.y(edges[0]) < axis.y(-math.inf)


def test_thinning_keeps_spikes_dips_and_gaps_of_one_epoch():
    values = np.random.default_rng(0).normal(0.5, 0.01, (2, 10_000, 1)).repeat(3, axis=2)
    values[0, 1233], values[1, 1234], values[1, 7776] = 0.9, 0.1, np.nan
    kept = kept_epochs([Series("a", values[0]), Series("b", values[1])], 200, wanted=[5000])
    assert {1, 1234, 1235, 5000, 7777, 10_000} <= set(kept)
    assert len(kept) <= 210
