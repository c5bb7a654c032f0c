"""Old and new plans side by side, against one collector whose study is amended."""

import json
from collections import Counter
from pathlib import Path

import pytest

from ldpstream.devices import Client
from ldpstream.devices.collector.adaptive.reports import AdaptiveRules
from ldpstream.devices.collector.server import local_store
from ldpstream.protocol import InputError
from ldpstream.protocol.evidence import Evidence
from ldpstream.schemas import parse_study
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support import worlds
from support.collectors import Clock, call, collector, move_on, move_until_closed
from support.command import wait_for
from support.fleet import forwarding

KEYS = worlds.adaptive_keys(4, epsilon=8.0, input={"value": "crashed"})
ADDED = {"from": 2, "segments": {"os": "any"}, "metrics": [{"name": "slow", "value": "slow", "kind": "rate"}]}
TOP, AMENDED = parse_study(KEYS), parse_study(KEYS | {"amendments": [ADDED]})
DEVICES = 60


def serving(study, clock):
    return collector(local_store(study, Path("out"), None, False, clock, 1), clock)


def use(study, number, url, clock, sent, **options):
    """Open a device with a plan, record an event, sync, and note what it sends."""
    plan = json.loads(to_json(compiled(study)))
    with Client(plan, f"devices/{number}", url, user=str(number), key=worlds.key(), clock=clock, **options) as client:
        fetch, client._hide_duration = client._call, lambda *_: None

        def noting(route, body=None):
            sent.extend(each | {"device": number} for each in (json.loads(body) if "reports" in route else ()))
            return fetch(route, body)

        client._call = noting
        client.record({"crashed": 0, "slow": 1, "os": "ios"})
        return client.sync()


def test_updated_stale_and_rolled_back_devices_each_keep_one_budget(ldpstream):
    clock, sent = Clock(0.1), []
    with serving(TOP, clock) as url:
        assert {use(TOP, number, url, clock, sent) for number in range(DEVICES)} == {"sent"}
    with serving(AMENDED, clock) as url:
        for day in range(1, 5):
            move_on(clock, day + 0.1, url)
            for number in range(DEVICES):  # a third never update, and a third are rolled back for one day
                is_updated = number % 3 == 0 or (number % 3 == 1 and day != 2)
                assert use(AMENDED if is_updated else TOP, number, url, clock, sent) in ("sent", "idle")
        move_until_closed(clock, url, 4)
        rows = call(f"{url}/v2/estimates")[1]
    answers = [each for each in sent if "estimate" in each]
    assert max(Counter(each["device"] for each in answers).values()) == 1
    assert {each["device"] % 3 for each in answers if each["metric"] == 1} == {0, 1}
    assert len({each["user"] for each in sent} - set(map(str, range(DEVICES)))) == len(sent)
    # A device with the old plan that is dealt to the new metric sits out.
    dealt = [{each["device"] for each in sent if (each["epoch"], each["metric"]) == (4, n)} for n in (0, 1)]
    assert (dealt[0] & dealt[1], {number % 3 for number in set(range(DEVICES)) - dealt[0] - dealt[1]}) == (set(), {2})
    wholes = [row for row in rows if not row["segment"]]
    assert sum(row["reports"] for row in wholes) == len(answers)
    assert (wholes[0]["metric"], wholes[0]["received"], wholes[-1]["received"]) == ("test", 1, 1)
    assert wholes[-2]["estimate"] < 0.2 < 0.8 < wholes[-1]["estimate"]


def test_an_epoch_that_devices_may_have_answered_cannot_be_amended(ldpstream):
    clock = Clock(2.1)
    with serving(TOP, clock):
        pass
    with pytest.raises(InputError, match="Set from = 2024-01-03"), serving(AMENDED, clock):
        pass


def test_a_plan_that_the_collector_does_not_know_is_logged_and_counted(ldpstream, caplog):
    caplog.set_level("WARNING")
    clock, other = Clock(0.1), parse_study(KEYS | {"name": "other"})
    with serving(TOP, clock) as url:
        assert use(other, "other", url, clock, []) == "refused"
        assert use(AMENDED, 0, url, clock, []) == "sent"
        move_on(clock, 1.1, url)
        assert use(AMENDED, 0, url, clock, []) == "refused"
        assert 'ldpstream_misdirected_total{cause="unknown plan"} 3.0' in call(f"{url}/metrics")[1]
    assert ["another study" in caplog.messages[0], "lacks the amendment from epoch 2" in caplog.messages[-1]] == [
        True
    ] * 2


def test_a_device_with_a_token_of_its_own_keeps_its_id(ldpstream):
    clock, sent = Clock(0.1), []
    with serving(TOP, clock) as url:
        use(TOP, 7, url, clock, sent, token="a")
        move_on(clock, 1.1, url)
        use(TOP, 7, url, clock, sent, token="a")
    assert {(each["user"], each.get("promised")) for each in sent} == {("7", None)}


def test_tally_takes_in_an_amendment_and_its_collectors_follow(ldpstream, kafka):
    kafka([b""])
    clock, uri, sent = Clock(0.1), f"kafka://{kafka.address}/events?linger.ms=0&fetch.wait.max.ms=10", []
    with forwarding(TOP, uri, "out", clock, grace=1):
        pass
    with forwarding(AMENDED, uri, "out", clock, grace=1) as urls:
        wait_for(lambda: call(f"{urls[0]}/v2/bulletin")[1].get("amendments"))
        for day in (1, 2):
            move_on(clock, day + 0.1, *urls)
            assert {use(AMENDED, number, urls[number % 2], clock, sent) for number in range(10)} == {"sent"}
        move_on(clock, 3.05, *urls)
        wait_for(lambda: call(f"{urls[0]}/v2/bulletin")[1]["closed"] == 2)
        rows = [row for row in call(f"{urls[0]}/v2/estimates")[1] if row["epoch"] == 2 and not row["segment"]]
    assert ([row["metric"] for row in rows], sum(row["active"] for row in rows)) == (["test", "slow"], 10)


def test_clients_that_ignore_the_deal_are_weighted_down():
    """Half of all devices are of 0.2.0, and crash. All of those stay with the first metric, and half of the others."""
    plan = AMENDED.plan()
    rules, turn = AdaptiveRules(plan), {"epoch": 2, "kind": "turn", "metric": 0, "number": 1, "age": 0, "stratum": 20}
    top = plan.randomizer.size - 1
    old = [turn | {"user": f"old {n}", "estimate": top} for n in range(4000)]
    new = [turn | {"user": f"new {n}", "estimate": 0, "edition": 1, "segments": ["ios"]} for n in range(2000)]
    (tally,) = rules.tallies(list(map(rules.row, old + new)), 1)
    weighted = Evidence.from_reserve(tally, changed=False).sample.weighted
    assert (weighted[top] / weighted.total, tally.turns.strata.sum() / 4000) == pytest.approx((0.5, 1), abs=0.03)
