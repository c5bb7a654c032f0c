"""The checks that are the same for what each release from 0.2.0 on stored. `test_format_N.py` has a release's own."""

import json
from pathlib import Path

import pytest

from ldpstream.devices import Client
from support.command import avro_rows
from support.device_life import live
from support.device_vectors import PATH
from support.releases import (
    FROM_FORMAT_2,
    STEPS_LIVED,
    Stop,
    assert_counts_the_same_users,
    assert_estimates_agree,
    assert_publishes_as_released,
    finish_collecting,
    go_on,
    sent,
    stored_state,
)


def in_each_release(*patterns):
    pairs = [(release, case) for release in FROM_FORMAT_2 for pattern in patterns for case in release.cases(pattern)]
    return pytest.mark.parametrize(("release", "case"), pairs, ids=str)


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@in_each_release("*-tuned-*", "*-paper-*")
def test_a_tuned_or_paper_folder_goes_on_under_its_key(release, case, ldpstream, request):
    release.unpack(case)
    closed = avro_rows("out/public/estimates.avro")[-1]["epoch"]
    if "tuned-mean" in case and str(release) == "format-2":  # a snapshot of its filter is all that the release kept
        assert stored_state()["center"]
        assert not stored_state()["tallies"]
    if case.startswith("job"):
        assert json.loads(Path("out/private/progress.json").read_text())["step"]
    go_on(ldpstream, request, case, "--key", "key")
    assert_publishes_as_released()
    updates = [row["epoch"] for row in avro_rows("out/public/estimates.avro") if row["updated"]]
    assert updates[1] <= closed < updates[-1]


@in_each_release("collector*")
def test_a_collector_repeats_its_calls_and_counts_the_reports_that_it_had(release, case, ldpstream):
    release.unpack(case)
    stop, before = Stop.of_unpacked_folder(), json.loads(Path("stop.json").read_text())["bulletin"]
    # A deadline moves by the time for which the collector was down.
    ours, theirs = ([call | {"deadline": 0} for call in each["open"]] for each in (finish_collecting(), before))
    assert ours == theirs != []
    stop.assert_past_is_kept()
    assert sent("out/public") == sent("expected")
    assert_counts_the_same_users()
    assert_estimates_agree(after=stop.closed)
    if case == "collector-voters":
        voting = {row["epoch"] for row in avro_rows("out/public/estimates.avro") if row["votes"]}
        assert [call["epoch"] for call in ours] == [3, 4, 5] == sorted(voting - {stop.closed})


@in_each_release("device-files")
def test_a_device_file_sends_what_the_vectors_say(release, case, ldpstream):
    release.unpack(case)
    studies = {study["name"]: study for study in json.loads(PATH.read_text(encoding="utf-8"))["studies"]}
    paths = [*Path().glob("*/*")]
    for path in paths:
        study = studies[path.parent.name]
        device, rest = study["devices"][int(path.name)], study | {"steps": study["steps"][STEPS_LIVED:]}
        assert live(Client, rest, device["user"], device["clock_error"], path)["sent"] == device["sent"][STEPS_LIVED:]
    assert len(paths) == {"format-2": 42, "format-3": 150}[str(release)]
