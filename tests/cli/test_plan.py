"""What `plan` and `audit` tell someone who has not read the paper."""

import json
import math
import re

import pytest

from ldpstream.analysis.planning import detection
from ldpstream.cli.views.wording.units import figures
from support import metrics, worlds
from support.command import write_parquet, write_study

JARGON = r"(?i)\b(panel|center|odometer|updates?|cohorts?|reserve|anchors?|voters?|votes?|estimators?)\b"
MONTHLY = {"start": "2013-01-01", "length": "28d", "count": 13}
ADAPTIVE = {"name": "s", "epsilon": 4.0, "calibration": "adaptive", "epochs": MONTHLY, "statistic": {"kind": "rate"}}
MEAN = ADAPTIVE | {"statistic": {"kind": "mean", "range": [100, 2100]}}
TUNED = ADAPTIVE | {"calibration": "tuned", "users": 4000}
STUDIES = {
    "adaptive": ADAPTIVE,
    "mean": MEAN,
    "endless": ADAPTIVE | {"epochs": {"start": "2013-01-01", "length": "1mo", "horizon": 24}},
    "discovery": ADAPTIVE | {"users": 10**5, "statistic": {"kind": "frequency"}},
    "metrics": metrics.keys(),
    "tuned": TUNED,
    "tuned, with polls": TUNED | {"epsilon": 1.0, "users": 200_000, "polls": 4, "epochs": {"rounds": 400, "count": 99}},
    "paper": TUNED | {"calibration": "paper", "users": 200_000, "expect": {"events_per_epoch": 1000}},
}


def needs(ldpstream, keys, target):
    return json.loads(ldpstream("plan", write_study(keys), "--target-error", target, "--json").out)["needs"]


@pytest.mark.parametrize("command", ["plan", "audit"])
@pytest.mark.parametrize("study", STUDIES)
def test_no_term_of_ours_is_used_unexplained(ldpstream, command, study):
    result = ldpstream(command, write_study(STUDIES[study]))
    assert not re.search(JARGON, result.out + result.err)
    assert "epoch" not in result.out.partition("An epoch is the period")[0]


def test_plan_leads_with_the_error_in_the_statistics_units(ldpstream):
    assert ldpstream("plan", write_study(ADAPTIVE), "--users", 4000).out.startswith(
        "s: with 4,000 users, expect the rate to be off by about 0.92 percentage points on average.\n"
    )
    said = ldpstream("plan", write_study(MEAN), "--users", 4000, "--target-error", "1%").out
    assert "(whose range is 100 to 2,100) to be off by about 18 on average" in said
    assert "an average error of 20 (1% of the range, 100 to 2,100)" in said


def test_a_percentage_is_of_one_for_a_rate_and_of_the_range_for_a_mean(ldpstream):
    forms = [(ADAPTIVE, "0.01"), (ADAPTIVE, "1%"), (ADAPTIVE, " 1 % "), (MEAN, "1%"), (MEAN, "20")]
    assert [needs(ldpstream, *form)["users"] for form in forms] == [3408] * 5
    narrow = ADAPTIVE | {"statistic": {"kind": "rate", "user_range": [0, 0.25]}}
    assert needs(ldpstream, narrow, "0.25%")["users"] == 3408


@pytest.mark.parametrize(
    ("keys", "target", "words"),
    [
        (ADAPTIVE, "5", "Did you mean 5%?"),
        (ADAPTIVE, "0.5", "Did you mean 0.5%?"),
        (ADAPTIVE, "75", "less than half of that range"),
        (ADAPTIVE, "50%", "less than half of that range"),
        (MEAN, "1000", "the range 100 to 2,100"),
        *[(ADAPTIVE, target, "above 0") for target in ("0", "0%", "-1", "-1%", "5e-324%")],
        *[(ADAPTIVE, target, "not a finite number") for target in ("nan", "inf%")],
        *[(ADAPTIVE, target, "not a number") for target in ("", "%", "1%%", "1,5%")],
    ],
)
def test_a_target_that_makes_no_sense_is_refused(ldpstream, keys, target, words):
    result = ldpstream("plan", write_study(keys), "--target-error", target, status=2)
    assert (words in result.err, result.out) == (True, "")


def test_a_target_for_one_metric_is_not_applied_to_those_it_makes_no_sense_for(ldpstream):
    result = ldpstream("plan", write_study(metrics.keys()), "--target-error", 5, "--json")
    assert [each["name"] for each in json.loads(result.out)["metrics"] if each["needs"]] == ["battery"]
    assert "too large for crashes" in result.err


def test_the_users_that_are_recommended_are_a_crowd_that_could_exist(ldpstream):
    assert [needs(ldpstream, ADAPTIVE, target)["users"] for target in ("5%", "49%", "0.0005%")] == [1000, 1000, None]


def test_the_forecasts_ceiling_does_not_pass_for_a_target_that_is_met(ldpstream):
    keys = ADAPTIVE | {"epsilon": 0.01, "users": 1000}
    wanted = needs(ldpstream, keys, "40%")
    assert (wanted["users"] > 100_000, wanted["epsilon"] > 0.1, wanted["events_per_epoch"]) == (True, True, None)


@pytest.mark.parametrize("command", ["plan", "audit"])
def test_no_loss_is_rounded_down(ldpstream, command):
    said = ldpstream(command, write_study(ADAPTIVE | {"epsilon": math.log(3)})).out
    assert set(re.findall(r"ε = ([\d.]*\d)", said)) == {"1.0987"}


@pytest.mark.parametrize(("epsilon", "factor"), [(1.0, "2.72"), (3.5, "33.2"), (0.001, "1.01"), (8.0, "2,990")])
def test_audit_says_what_epsilon_means_and_rounds_that_up(ldpstream, epsilon, factor):
    assert f"a factor of at most {factor} " in ldpstream("audit", write_study(ADAPTIVE | {"epsilon": epsilon})).out


def test_audit_of_a_gateways_folder_says_who_sees_raw_events(ldpstream):
    study = write_study(worlds.study_keys())
    ldpstream("run", study, write_parquet(worlds.World.draw([0.5] * 2, 50).table(), "events"), "--out", "out")
    said = ldpstream("audit", study, "--out", "out").out
    assert "After 1 epoch, no user has lost more than ε = 2." in said
    assert ("The raw events" in said, "Taking part" in said, "device" in said) == (True, True, False)


def test_figures_are_plain_at_any_size():
    numbers = [0, 0.000081, 0.0996, 0.5, 9.96, 1234.5]
    assert list(map(figures, numbers)) == ["0", "0.000081", "0.10", "0.50", "10", "1,234"]


def test_detect_says_how_long_a_change_takes_to_show(ldpstream):
    keys = worlds.adaptive_keys(40, epsilon=4.0, users=20_000, expect={"events_per_epoch": 1})
    flags = "--detect", "10%", "--segment-share", "0.05"
    found = json.loads(ldpstream("plan", write_study(keys), *flags, "--json").out)["detect"]
    assert found["with_focus"]["epochs"] <= 4 < found["without_focus"]["epochs"]
    for flags, words in (
        (("--detect", "5"), "five percentage points"),
        (("--detect", "5%", "--segment-share", "2"), "at most 1"),
        (("--segment-share", "2%"), "go with --detect"),
    ):
        assert words in ldpstream("plan", "study.toml", *flags, status=2).err


def test_detect_suggests_a_focus_that_is_large_enough_where_earlier_answers_are_few(ldpstream, monkeypatch):
    monkeypatch.setattr(detection, "_TRIALS", 7)
    monkeypatch.setattr(detection, "_LONGEST_WAIT", 10)
    keys = worlds.adaptive_keys(horizon=365, epsilon=4.0, users=2500)
    found = json.loads(ldpstream("plan", write_study(keys), "--detect", "20%", "--segment-share", "0.3", "--json").out)
    focus = found["detect"]["with_focus"]
    assert focus["epochs"] <= focus["focus_epochs"] == 3
    assert focus["focus_answers"] > 100


def test_detect_for_an_item_that_must_first_be_discovered(ldpstream):
    keys = worlds.study_keys(8, epsilon=6.0, users=8000, statistic={"kind": "frequency", "longest": 4})
    out = ldpstream("plan", write_study(keys), "--detect", "50%").out
    assert "a rise from 2.0% to 52.0% for everyone is listed" in out
    assert "with no focus, within" in out
