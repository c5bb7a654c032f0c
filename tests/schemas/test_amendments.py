"""What an amendment may say, and what follows from it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldpstream.protocol import InputError
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.schemas import load_study, parse_study
from support import amended, worlds

KEYS = worlds.adaptive_keys(20, segments={"os": ["ios"], "version": "any"})
RATE = {"name": "b", "value": "x", "kind": "rate"}
FOCUS = {"segment": "os", "answers": 9, "over": "2d"}


@pytest.mark.parametrize(
    ("amendment", "message"),
    [
        ({"count": 9}, "amendments.1.from is missing"),
        ({"from": "soon", "count": 9}, "amendments.1.from should be a date such as"),
        ({"from": 3}, "changes nothing"),
        ({"from": 3, "epsilon": 9}, "Unknown key amendments.1.epsilon"),
        ({"from": 3, "count": 9, "horizon": 9}, "has both count and horizon"),
        ({"from": 9, "count": 5}, "count = 5 ends the study before epoch 9"),
        ({"from": 30, "count": 50}, "give from = 2024-01-21 or earlier"),
        (
            {"from": 3, "retire": ["tset"]},
            "retire names 'tset', which is no metric of this study. The metrics in force",
        ),
        ({"from": 3, "retire": ["test"]}, "retire leaves no metric"),
        ({"from": 3, "retire": ["test"], "metrics": [RATE | {"name": "test"}]}, "Give it a new name"),
        ({"from": 3, "metrics": [RATE | {"knd": 1}]}, "Unknown key amendments.1.metrics.1.knd. Did you mean 'kind'"),
        ({"from": 3, "metrics": RATE}, r"in double brackets: \[\[amendments.metrics\]\]"),
        ({"from": 3, "shares": {"b": 2}}, "shares names 'b'"),
        ({"from": 3, "segments": {"user": "any"}}, "input.user cannot be a segment"),
        ({"from": 3, "segments": {"arm": []}}, "should give arm some values"),
        ({"from": 3, "metrics": [RATE], "focus": [FOCUS]}, "amendments.1.focus.1.metric is missing"),
        ({"from": 3, "focus": [FOCUS | {"segment": "arm"}]}, "no segment column. The columns are: os, version"),
        ({"from": 3, "focus": [FOCUS | {"segment": "os=bsd"}]}, "one of ios"),
        ({"from": 3, "focus": [FOCUS | {"over": "a while"}]}, "over should be a number of epochs, or a time"),
    ],
)
def test_a_wrong_amendment_is_explained(amendment, message):
    with pytest.raises(InputError, match=message):
        parse_study(KEYS | {"amendments": [amendment]})


def test_amendments_need_adaptive_and_come_in_order():
    with pytest.raises(InputError, match='need calibration = "adaptive"'):
        worlds.study(amendments=[{"from": 3, "count": 20}])
    with pytest.raises(InputError, match=r"amendments\.2\.from is earlier"):
        parse_study(KEYS | {"amendments": [{"from": 5, "count": 30}, {"from": 4, "count": 40}]})


@pytest.mark.parametrize(
    ("since", "first"), [(4, 4), ("2024-01-04", 4), ("2024-01-03T00:00:01Z", 4), ("2020-01-01", 1)]
)
def test_an_amendment_applies_to_no_event_before_it(since, first):
    assert parse_study(KEYS | {"amendments": [{"from": since, "count": 30}]}).editions[1].first == first


def test_amendments_change_neither_the_fingerprint_nor_what_came_before(tmp_path):
    top, whole = (load_study(amended.write(number, tmp_path / "study.toml")) for number in (0, 3))
    assert (whole.fingerprint, whole.noise_label) == (top.fingerprint, top.noise_label)
    assert whole.plan().metrics[0].at(1).roles == top.plan().roles
    assert len({whole.plan().noise_name(epoch) for epoch in range(1, 13)}) == 4


def test_the_deal_and_the_digests_are_pinned(tmp_path):
    """Running studies and shipped plans go by these."""
    editions = load_study(amended.write(3, tmp_path / "study.toml")).editions
    assert editions[2].deal == Deal((2**30, 2**31, 2**32), (0, 2, 1))
    assert editions[3].deal == Deal((715827882, 2**31, 2**32), (1, 2, 1))
    assert [each.digest for each in editions] == ["", "79f4fd78b28542c2", "512f2baaf55b67c5", "b0308553e2318d7a"]


@given(st.lists(st.dictionaries(st.integers(0, 5), st.floats(0.01, 100), min_size=1), min_size=1, max_size=5))
def test_a_new_deal_gives_each_its_share_and_moves_the_fewest(steps):
    deal, hashes = Deal.first([1.0]), np.arange(20_000)
    for shares in steps:
        later = deal.redealt(shares)
        assert later.shares == pytest.approx({n: each / sum(shares.values()) for n, each in shares.items()}, abs=1e-9)
        fewest = sum(max(0, share - later.shares.get(n, 0)) for n, share in deal.shares.items())
        moved = deal.metrics_of(hashes, "0" * 32) != later.metrics_of(hashes, "0" * 32)
        assert moved.mean() == pytest.approx(fewest, abs=0.015)
        deal = later
