"""The commands name each protected column that a segment or a public filter gives away, and no other."""

import json
import os
from pathlib import Path

import pytest

from ldpstream.schemas import parse_study
from support import metrics
from support.command import write_study

CRASHES = {"name": "crashes", "value": "event", "kind": "rate", "one_of": ["crash"]}
LATENCY = {"name": "latency", "value": "ms", "kind": "mean", "range": [0, 500], "where": {"event": ["request"]}}
PRIVATE = LATENCY | {"private_filter": True}
COMMANDS = [("check", "in.csv"), ("audit",), ("compile",), ("run", "in.csv", "--out", "out", "--dry-run")]


def keys(*its_metrics, **more):
    epochs = {"start": "2026-01-01", "length": "1d", "count": 1}
    return {"name": "s", "epsilon": 1.0, "calibration": "adaptive", "epochs": epochs, "metrics": its_metrics} | more


def write_events(missing=0):
    rows = (f"u{n // 2},2026-01-01,{'request' if n % 9 else 'crash'},{'' if n < missing else 80}\n" for n in range(200))
    Path("in.csv").write_text("user,time,event,ms\n" + "".join(rows))


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_a_filter_on_another_metrics_value_is_named_unless_it_is_private(ldpstream, command):
    write_events()
    warned = ldpstream(command[0], write_study(keys(CRASHES, LATENCY)), *command[1:]).err
    assert "'event', the value of crashes, is not protected. Set private_filter = true for latency." in warned
    Path("plan.json").unlink(missing_ok=True)
    result = ldpstream(command[0], write_study(keys(CRASHES, PRIVATE)), *command[1:])
    assert "Warning" not in result.err
    assert "are not protected" not in result.out
    assert "is not protected" not in result.out


@pytest.mark.parametrize(
    ("value", "public", "is_exposed"),
    [
        ("event_type", "Event Type", True),
        ("params", "Params.fatal", True),
        ("params.fatal", "params", True),
        ("params.fatal", "params.build", False),
        ("event", "event_source", False),
    ],
)
def test_names_match_as_the_readers_match_them(value, public, is_exposed):
    crashes = CRASHES | {"value": value}
    by_segment = keys(crashes, segments={public: "any"})
    by_filter = keys(crashes, LATENCY | {"where": {public: ["x"]}})
    for study in (by_segment, by_filter):
        assert [repr(value) in each for each in parse_study(study).plan().warnings] == ([True] if is_exposed else [])


def test_the_weight_is_protected_too(ldpstream):
    study = keys(LATENCY | {"where": {"n": {"above": 1}}}, input={"weight": "n"})
    (warning,) = parse_study(study).plan().warnings
    assert "'n', input.weight, is not protected" in warning
    assert "Whether 'n' is missing or 0 is not protected" in ldpstream("audit", write_study(study)).out


def test_missing_values_are_named_where_there_are_or_could_be_some(ldpstream):
    def exposed(*words):
        return [(each["column"], each["by"]) for each in json.loads(ldpstream(*words, "--json").out)["exposed"]]

    public, named = LATENCY | {"where": {}}, "Whether 'ms' is missing is not protected"
    study = write_study(keys(CRASHES, public))
    write_events()
    assert (exposed("check", study, "in.csv"), exposed("audit", study)) == ([], [("ms", "missing value")])
    assert named in ldpstream("audit", study).out
    assert named in ldpstream("compile", study).out
    write_events(missing=12)
    assert exposed("check", study, "in.csv") == [("ms", "missing value")]
    assert named in ldpstream("run", study, "in.csv", "--out", "out", "--dry-run").err
    for fix in ({"fill": 0}, {"private_filter": True}):
        write_study(keys(CRASHES, public | fix))
        result = ldpstream("check", study, "in.csv", "--json")
        assert (json.loads(result.out)["users_absent_for_missing_values"], result.err) == (0, "")
        assert exposed("check", study, "in.csv") == exposed("audit", study) == []


def test_a_running_study_is_told_what_its_stored_plan_does_not_say(ldpstream):
    write_events()
    ldpstream("run", study := write_study(keys(CRASHES, LATENCY)), "in.csv", "--out", "out")
    stored = json.loads(Path("out/public/study.json").read_text())
    stored["plan"]["warnings"] = []  # as release 0.2.0 wrote it
    Path("out/public/study.json").write_text(json.dumps(stored))
    result = ldpstream("audit", study, "--out", "out", "--json")
    assert "'event', the value of crashes, is not protected" in result.err
    assert json.loads(result.out)["warnings"] == [json.loads(result.out)["exposed"][0]["message"]]


def test_a_stream_names_a_missing_value_once(ldpstream):
    write_events(missing=12)
    Path("events").mkdir()
    os.utime(Path("in.csv").rename("events/a.csv"), (1e9, 1e9))
    warned = ldpstream("stream", write_study(keys(LATENCY)), "--source", "events", "--out", "out").err
    assert warned.count("Whether 'ms' is missing is not protected") == 1


def test_the_example_exposes_nothing(ldpstream):
    assert json.loads(ldpstream("audit", metrics.EXAMPLE / "study.toml", "--json").out)["exposed"] == []


def test_compile_warns_when_it_replaces_another_studys_plan(ldpstream):
    study = keys(CRASHES)
    for other in ("[1]", "not JSON", '{"a": 1}'):
        Path("plan.json").write_text(other)
        assert ldpstream("compile", write_study(study)).err == ""
    assert ldpstream("compile", write_study(study | {"input": {"user": "id"}})).err == ""
    warned = ldpstream("compile", write_study(study | {"name": "renamed"})).err
    assert "the plan of another study: 's'" in warned
    assert "a new ε" in warned
    assert json.loads(Path("plan.json").read_text())["name"] == "renamed"
