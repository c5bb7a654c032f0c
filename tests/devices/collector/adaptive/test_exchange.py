"""An adaptive study over HTTP."""

import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldpstream.devices.collector.server import local_store
from ldpstream.protocol.messages import RESERVE_UNITS, STRATA
from ldpstream.schemas import parse_study
from ldpstream.storage.published import Published
from support import worlds
from support.collectors import Clock, call, collector, move_on
from support.command import avro_rows, csv_rows, wait_for, write_study
from support.fleet import DEVICES, KEYS, STUDY, follow, forwarding
from support.internals import publishing_ids

TURN = {"fingerprint": STUDY.fingerprint, "user": "a", "epoch": 1, "kind": "turn", "metric": 0, "segments": ["ios"]}
TURN |= {"number": 1, "age": 0, "stratum": 8, "reserve": RESERVE_UNITS // 2, "estimate": 1}


def test_real_clients_with_metrics_and_segments(ldpstream):
    clock = Clock(0.05)
    with publishing_ids(), collector(local_store(STUDY, Path("out"), None, True, clock, 1), clock) as url:
        provisional, final = follow(clock, [url], "out")
        gauges = call(f"{url}/metrics")[1]
    assert "ldpstream_closed_epochs 2.0" in gauges
    assert 'ldpstream_estimate{metric="screens",segment="",what="home"}' in gauges
    assert 'ldpstream_alert{metric="crashes",rule="above 0.2",segment="os=ios",what=""} 1.0' in gauges
    assert provisional == [row for row in final if row["epoch"] == 2]
    wholes = [row for row in final if not row["segment"]]
    assert (sum(row["active"] for row in wholes), {row["received"] for row in wholes}) == (2 * DEVICES, {1})
    crashes = {row["segment"]: row for row in final if (row["metric"], row["epoch"]) == ("crashes", 2)}
    assert crashes[""]["low"] < 0.5 < crashes[""]["high"]
    assert crashes["os=android"]["estimate"] < 0.2 < 0.8 < crashes["os=ios"]["estimate"]
    sent = avro_rows(*Path("out/public/reports").iterdir())
    assert len({row["user"] for row in sent if row["kind"] == "estimate"}) == sum(row["reports"] for row in wholes)

    assert csv_rows("out/public/provisional/estimates.csv") == []
    assert "The study has finished" in ldpstream("status", "out").out
    assert json.loads(ldpstream("query", "out", "home", "--json").out)[0]["estimate"] > 0.8
    audit = ldpstream("audit", write_study(KEYS), "--out", "out").out
    assert ("Devices may already have answered" in audit, "The raw events" in audit) == (True, False)
    ldpstream("report", "out")
    assert "crashes" in Path("out/public/report.html").read_text(encoding="utf-8")


def test_a_report_that_two_collectors_forward_counts_once(ldpstream, kafka):
    kafka([b"junk", json.dumps(TURN | {"user": "forged", "estimate": 10**6}).encode()])
    clock, uri = Clock(1.01), f"kafka://{kafka.address}/events?linger.ms=0&fetch.wait.max.ms=10"
    with forwarding(STUDY, uri, "out", clock, grace=1) as urls:
        for url, estimate in zip(urls, (1, 0), strict=True):
            assert call(f"{url}/v2/reports", [TURN | {"estimate": estimate}])[1]["accepted"] == 1
        move_on(clock, 2.05, *urls)
        wait_for(lambda: call(f"{urls[0]}/v2/bulletin")[1]["closed"])
        first = call(f"{urls[0]}/v2/estimates")[1][0]
        assert call(f"{urls[0]}/v2/reports", TURN)[0] == 409
    assert (first["active"], first["reports"]) == (1, 1)
    assert first["unbiased"] == pytest.approx(STUDY.plan().per_metric[0].estimate.debiased[1])


def test_what_is_refused(ldpstream):
    clock = Clock(2.1)
    with collector(local_store(STUDY, Path("out"), None, False, clock), clock) as url:
        for change, status in [
            ({}, 200),
            ({"estimate": 0}, 200),
            ({"epoch": 3}, 425),
            ({"epoch": 3, "kind": "active"}, 200),
            ({"epoch": 0}, 409),
            ({"fingerprint": "0" * 32}, 409),
            ({"vote": 1}, 422),
            *(({key: 10**9}, 422) for key in ("metric", "number", "age", "stratum", "reserve", "estimate")),
            ({"segments": []}, 422),
            ({"segments": ["x" * 65]}, 422),
        ]:
            assert call(f"{url}/v2/reports", TURN | change)[0] == status, change
        assert call(f"{url}/v1/bulletin")[0] == 404
        _, bulletin, headers = call(f"{url}/v2/bulletin")
        assert [each["epoch"] for each in bulletin["open"]] == [1, 2]
        assert call(f"{url}/v2/bulletin", **{"If-None-Match": f"W/{headers['ETag']}"})[0] == 304
        move_on(clock, 2.3, url)
        first = call(f"{url}/v2/provisional")[1][0]
    assert (first["active"], first["reports"]) == (1, 1)
    assert first["unbiased"] == pytest.approx(STUDY.plan().per_metric[0].estimate.debiased[1])


false_turns = st.fixed_dictionaries(
    {
        "user": st.integers(0, 30).map(str),
        "epoch": st.integers(1, 4),
        "kind": st.sampled_from(["turn"] * 6 + ["active", "missed"]),
        "metric": st.integers(0, 1),
        "number": st.sampled_from([1, 1, 2, 64]),
        "age": st.sampled_from([0, 0, 1, 3]),
        "stratum": st.sampled_from([0, 8, STRATA - 2, STRATA - 1]),
        "reserve": st.sampled_from([0, 1, RESERVE_UNITS]),
        "segments": st.lists(st.sampled_from(["ios", "", "\n", "=1", "\x00", "other"]), min_size=1, max_size=1),
    },
    optional={"vote": st.integers(0, 1), "estimate": st.integers(0, 2)},
)


@settings(max_examples=15)
@given(st.lists(false_turns, min_size=10, max_size=60))
def test_no_false_reports_wedge_the_collector(reports):
    study = parse_study(KEYS | {"epochs": KEYS["epochs"] | {"count": 4}})
    with tempfile.TemporaryDirectory() as out, local_store(study, Path(out), None, True, clock := Clock(4.1)) as store:
        store.keep(store.bulletin(), [report | {"fingerprint": study.fingerprint} for report in reports])
        clock.days = 4.3
        store.bulletin()
        rows = Published(Path(out, "public")).provisional
    assert {row["epoch"] for row in rows} == {1, 2, 3, 4}
    assert all(0 <= row["low"] <= row["estimate"] <= row["high"] <= 1 for row in rows if row["estimate"] is not None)


@pytest.mark.parametrize(
    ("keys", "flags", "error"),
    [
        (KEYS, ["--phase", "1h"], "no phases"),
        (KEYS, ["--grace", 0], "from 1 to 30"),
        (worlds.study_keys(), ["--grace", 2], "needs calibration"),
    ],
)
def test_a_flag_of_the_other_calibration_is_refused(ldpstream, keys, flags, error):
    assert error in ldpstream("serve", write_study(keys), "--out", "out", "--port", 0, *flags, status=2).err
    assert not Path("out").exists()
