"""Whether a device takes part must not depend on a value that it cannot read."""

import json
from dataclasses import replace

import pytest

from ldpstream.devices import Client
from ldpstream.protocol import InputError
from ldpstream.schemas import parse_study
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support import worlds
from support.device_life import live
from support.device_vectors import PATH

(RATE,) = (study for study in json.loads(PATH.read_text(encoding="utf-8"))["studies"] if study["name"] == "rate")
MEAN = {"kind": "mean", "range": [0, 100], "value": "ms"}


class Forgiving(Client):
    """An application that goes on after its own mistakes."""

    mistakes = 0

    def record(self, *event):
        try:
            super().record(*event)
        except InputError:
            Forgiving.mistakes += 1


def sent(metrics, event, kind=Client):
    """Return all that a device of the first metric sends, if it records the same event every day."""
    keys = {key: value for key, value in worlds.adaptive_keys(14).items() if key not in ("statistic", "input")}
    plan = replace(compiled(parse_study(keys | {"metrics": metrics})), unlinked=False)
    steps = json.loads(json.dumps(RATE["steps"][:4]))
    for step in steps:
        step["events"] = [[event, 1]]
        if bulletin := step.get("bulletin"):
            bulletin |= {"fingerprint": plan.fingerprint, "plans": plan.plan_hashes}
            for epoch in bulletin["open"]:
                epoch["metrics"] *= len(metrics)
    life = live(kind, {"plan": json.loads(to_json(plan)), "steps": steps}, "someone", 0)
    assert life["metric"] == 0
    return [report for reports in life["sent"] for report in reports]


def without_messages(reports):
    return [{key: each for key, each in report.items() if key not in ("vote", "estimate")} for report in reports]


@pytest.mark.parametrize("unreadable", ["slow", [1], b"7", {"a": 1}, 10**400])
def test_a_fill_covers_what_cannot_be_read(unreadable):
    metrics = [{"name": "a", "fill": 40} | MEAN]
    assert sent(metrics, {"ms": unreadable}) == sent(metrics, {"ms": 40})


@pytest.mark.parametrize("event", [{}, {"ms": "slow", "build": "x"}, {"ms": 5, "build": "debug"}, {"build": []}])
def test_under_a_private_filter_any_event_makes_the_same_turns(event):
    metrics = [{"name": "a", "private_filter": True, "where": {"build": {"not": ["debug"]}}} | MEAN]
    assert without_messages(sent(metrics, event)) == without_messages(sent(metrics, {"ms": 5}))


def test_a_mistake_in_another_metrics_field_is_raised_and_costs_no_turn(monkeypatch):
    monkeypatch.setattr(Forgiving, "mistakes", 0)
    metrics = [{"name": "a", "share": 100} | MEAN, {"name": "b", "share": 0.01} | MEAN | {"value": "size"}]
    assert sent(metrics, {"ms": 5, "size": "big"}, Forgiving) == sent(metrics, {"ms": 5, "size": 1})
    assert Forgiving.mistakes == 4


def test_an_event_with_none_of_the_plans_fields_is_logged_once(caplog, tmp_path):
    caplog.set_level("WARNING")
    metrics = [{"name": "a", "value": "event", "kind": "rate", "one_of": ["crash"]}]
    sent(metrics, {"event": "crash", "unused": 1})
    assert not caplog.records
    plan = compiled(
        parse_study(
            {k: v for k, v in worlds.adaptive_keys(14).items() if k not in ("statistic", "input")}
            | {"metrics": metrics}
        )
    )
    (tmp_path / "plan.json").write_text(to_json(plan))
    client = Client(tmp_path / "plan.json", tmp_path / "state", "http://127.0.0.1:1")
    for _ in range(3):
        client.record({"evnt": "crash"})
    assert [("none of the plan's fields (event)" in record.getMessage()) for record in caplog.records] == [True]
