"""What release 0.3.0 stored goes on under today's code. `record.py` made the archives, which never change.

The checks are those of `test_format_2.py`, which says what is fixed for each calibration.
"""

import json
from pathlib import Path

import pytest

from ldpstream.analysis import compare, rollup
from ldpstream.devices import Client
from support.command import write_study
from support.device_life import live
from support.device_vectors import PATH
from support.releases import (
    RECORDS,
    STEPS_LIVED,
    Release,
    Stop,
    assert_close,
    assert_counts_the_same_users,
    assert_estimates_agree,
    assert_one_role_each,
    assert_publishes_as_released,
    finish_collecting,
    go_on,
    sent,
)
from support.user_side import SHIPPED

RELEASE = Release(RECORDS / "format-3")
WITH_FIXED_ROLES = RELEASE.cases("*-tuned-*") + RELEASE.cases("*-paper-*")


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@pytest.mark.parametrize("case", WITH_FIXED_ROLES)
def test_a_tuned_or_paper_folder_goes_on_under_its_key(case, ldpstream, request):
    RELEASE.unpack(case)
    go_on(ldpstream, request, case, "--key", "key")
    assert_publishes_as_released()


@pytest.mark.parametrize("case", [case for case in RELEASE.cases("*-key") if case not in WITH_FIXED_ROLES])
def test_an_adaptive_folder_goes_on(case, ldpstream, request):
    RELEASE.unpack(case)
    stop, has_key = Stop.of_unpacked_folder(), Path("key").exists()
    go_on(ldpstream, request, case, *(["--key", "key"] if has_key else []))
    stop.assert_past_is_kept()
    # Without a given key the same users are called, with new noise.
    ours, theirs = ([report[: 4 if has_key else 3] for report in each] for each in stop.under_standing_schedule())
    assert ours == theirs
    assert ours or "questions" not in case
    assert_one_role_each()
    assert_counts_the_same_users()
    assert_estimates_agree(after=stop.closed)


def test_the_answers_and_alerts_of_an_amended_study_are_read(ldpstream):
    RELEASE.unpack("run-questions-given-key")
    assert 'ldpstream_alert{metric="mean"' in ldpstream("status", "out", "--prometheus").out
    found = compare("expected", "7..8", "3..4", metric="any")
    assert found.low > 0.5
    assert {"any", "distribution", "filtered"} <= set(rollup("expected", "week")["metric"].to_pylist())


@pytest.mark.parametrize("case", RELEASE.cases("collector*"))
def test_a_collector_counts_the_reports_that_it_had(case, ldpstream):
    RELEASE.unpack(case)
    stop = Stop.of_unpacked_folder()
    finish_collecting()
    stop.assert_past_is_kept()
    assert sent("out/public") == sent("expected")
    assert_counts_the_same_users()


def test_a_device_file_sends_what_the_vectors_say(ldpstream):
    RELEASE.unpack("device-files")
    studies = {study["name"]: study for study in json.loads(PATH.read_text(encoding="utf-8"))["studies"]}
    paths = [*Path().glob("*/*")]
    assert paths
    for path in paths:
        study = studies[path.parent.name]
        device, rest = study["devices"][int(path.name)], study | {"steps": study["steps"][STEPS_LIVED:]}
        assert live(Client, rest, device["user"], device["clock_error"], path)["sent"] == device["sent"][STEPS_LIVED:]


def test_a_study_compiles_to_the_released_plan(ldpstream):
    ldpstream("compile", write_study(SHIPPED))
    assert_close(json.loads(Path("plan.json").read_text(encoding="utf-8")), RELEASE.read("compiled-plan.json"))


@pytest.mark.parametrize("study", RELEASE.read("device-lives.json.gz"), ids=lambda study: study["name"])
def test_devices_send_what_they_did_under_the_same_plan_and_bulletins(study):
    for device in study["devices"]:
        assert live(Client, study, device["user"], 0) == {"metric": device["metric"], "sent": device["sent"]}
