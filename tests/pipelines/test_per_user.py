"""`per_user`: what one user's epoch is worth."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.analysis import track
from ldpstream.protocol import InputError
from ldpstream.schemas import parse_study
from support import worlds
from support.command import write_parquet, write_study

# Each user has four events. One in five has two purchases among them, of 30 each, and one in fifty of those 500.
USER, PLACE = np.divmod(np.arange(40_000), 4)
BOUGHT = (USER % 5 == 0) & (PLACE < 2)
EVENTS = pa.table(
    {
        "user": USER,
        "time": np.full(len(USER), worlds.START),
        "event": np.where(BOUGHT, "purchase", "view"),
        "price": pa.array(np.where(USER % 50, 30, 500), mask=~BOUGHT),
    }
)
PURCHASES = {"kind": "rate", "one_of": ["purchase"]}
REVENUE = {"kind": "mean", "range": [-10, 1000], "per_user": "sum", "user_range": [-20, 200]}


def keys(statistic, **given):
    return worlds.adaptive_keys(1, epsilon=6.0, input={"value": "event"} | given, statistic=statistic)


@pytest.mark.filterwarnings("ignore:.*key_file", "ignore:.*usable value")
@pytest.mark.parametrize(
    ("study", "truth"),
    [
        (keys(PURCHASES), 0.1),
        (keys(PURCHASES | {"per_user": "any"}), 0.2),
        (keys(PURCHASES | {"per_user": "none"}), 0.8),
        (keys(PURCHASES | {"per_user": "any"}) | {"calibration": "tuned", "users": 10_000}, 0.2),
        (keys(PURCHASES | {"per_user": "sum", "user_range": [0, 5]}), 0.4),
        (keys(REVENUE, value="price", fill=0), 0.18 * 60 + 0.02 * 200),
        (keys(REVENUE | {"private_filter": True}, value="price"), 0.9 * 60 + 0.1 * 200),
    ],
    ids=["events", "any", "none", "tuned", "count", "revenue for each user", "for each who pays"],
)
def test_what_is_estimated(study, truth, key_file):
    (row,) = track(parse_study(study), EVENTS, key_file=key_file).to_pylist()
    assert row["estimate"] == pytest.approx(truth, rel=0.08)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (PURCHASES | {"per_user": "sum"}, "needs user_range"),
        (PURCHASES | {"per_user": "all"}, "'mean', 'any', 'none' or 'sum'"),
        (PURCHASES | {"per_user": "any", "user_range": [0, 0.5]}, "does not go with"),
        (REVENUE | {"per_user": "any"}, 'needs kind = "rate"'),
        ({"kind": "frequency", "per_user": "any"}, "has per_user, which belongs to"),
    ],
)
def test_what_makes_no_sense_is_refused(statistic, message):
    with pytest.raises(InputError, match=message):
        parse_study(keys(statistic))


def test_the_report_speaks_of_users_and_check_says_what_clamping_costs(ldpstream):
    write_parquet(EVENTS, "events")
    ldpstream("run", write_study(keys(PURCHASES | {"per_user": "none"})), "events", "--out", "out")
    ldpstream("report", "out")
    assert "% of users had no <bdi>purchase</bdi>." in Path("out/public/report.html").read_text(encoding="utf-8")
    checked = ldpstream("check", write_study(keys(REVENUE, value="price", fill=0)), "events")
    assert "is 30.8 without user_range and 14.8 with it" in " ".join(checked.err.split())
