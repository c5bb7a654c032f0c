"""How many answers a focus takes, and from whom."""

import numpy as np
import pytest

from ldpstream.protocol.center import Center
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas import parse_study
from support import worlds

USERS = np.arange(20_000)
NAMES = {segment_key(str(number)): str(number) for number in range(30)}


def answers(focus, version, days, column="any"):
    """Return the answers by day and version, given each user's version on a day. All users come daily."""
    study = parse_study(worlds.adaptive_keys(horizon=365, epsilon=4.0, segments={"v": column}, focus=[focus]))
    (plan,), digests, found = study.plan().per_metric, digest(map(str, USERS)), np.zeros((days, len(NAMES)), int)
    users = Users(plan, Noise(worlds.key(), "a"), digests, Ledger.blank(plan, digests))
    center = Center(plan, study.all_metrics[0].statistic, 0.05)
    for day in range(days):
        keys = np.array(list(NAMES))[versions := version(day).astype(int), None]
        activity = Activity(USERS, np.ones(len(USERS)), np.zeros(len(USERS)), keys)
        sent = users.run_epoch(center.scheduler.bulletin, activity, center.scheduler.decide)
        center.scheduler.end_epoch(sent.tally)
        found[day] = np.bincount(versions[sent.answers.users], minlength=len(NAMES))
    return found


@pytest.mark.parametrize("shares", [(0.1, 0.1, 0.1), (0.05, 0.4, 1), (1, 1, 1)])
def test_it_takes_about_what_it_names_however_large_the_segment_grows(shares):
    found = answers(
        {"segment": "v=1", "answers": 600, "over": 3}, lambda day: (0, *[0] * 9, *shares, 1)[day] > USERS / 20_000, 14
    )
    assert found[10:13, 1].sum() == pytest.approx(600, abs=3 * 200**0.5)  # the last day makes up for the others
    assert found[13, 1] < 60


def test_it_never_takes_more_than_half_of_a_segment():
    found = answers({"segment": "v", "answers": 10**6, "over": "5d"}, lambda day: USERS < 2000, 6, ["1"])
    assert 900 < found[:5, 1].sum() < 1000 + 3 * 500**0.5


def test_values_that_were_there_from_the_start_are_not_new():
    found = answers(
        {"segment": "v=new", "answers": 300, "over": 2},
        lambda day: (USERS % 10 == 0) + (USERS % 10 == 1) * 2 * (day >= 10),
        14,
    )
    assert (found[6:, 1].max() < 20, found[10:12, 2].sum() > 240, found[12:, 2].max() < 20) == (True, True, True)


def test_new_values_take_at_most_a_third_of_the_answers():
    found = answers(
        {"segment": "v=new", "answers": 5000, "over": 2}, lambda day: (day // 2 % 5 == USERS % 5) * (day // 2), 50
    )
    assert 0.25 < found[:, 1:].sum() / found.sum() < 1 / 3 + 0.02
