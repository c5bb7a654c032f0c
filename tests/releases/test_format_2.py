"""What release 0.2.0 stored of adaptive studies goes on under today's code. The archives never change."""

import json
from pathlib import Path

import pytest

from ldpstream.analysis import Oracle
from ldpstream.devices import Client
from support.command import avro_rows
from support.device_life import live
from support.device_vectors import PATH
from support.releases import (
    RECORDS,
    STEPS_LIVED,
    Release,
    assert_publishes_as_released,
    finish_collecting,
    go_on,
    go_on_with_new_noise,
)

RELEASE = Release(RECORDS / "format-2")


@pytest.mark.parametrize("case", RELEASE.cases("*-given-key"))
def test_a_folder_goes_on_under_its_key(case, ldpstream, request):
    RELEASE.unpack(case)
    go_on(ldpstream, request, case, "--key", "key")
    assert_publishes_as_released()


def test_a_folder_with_its_own_key_keeps_its_past_and_calls_nobody_twice(ldpstream, request):
    RELEASE.unpack(case := "run-rate-own-key")
    closed, reports = go_on_with_new_noise(ldpstream, request, case)
    estimates = [(user, epoch) for epoch, kind, user, _ in reports if kind == "estimate"]
    assert len(dict(estimates)) == len(estimates)
    assert {epoch > closed for _, epoch in estimates} == {False, True}


def test_what_was_published_is_read_as_it_is(ldpstream):
    RELEASE.unpack("run-discovery-given-key")
    leaders = avro_rows("expected/estimates.avro")[-1]["top"]
    shares = Oracle("expected").query([leader["item"] for leader in leaders])
    assert list(shares.estimate) == pytest.approx([leader["estimate"] for leader in leaders]) != []
    assert "report.html" in ldpstream("report", "expected").out


def test_a_collector_repeats_its_calls_and_counts_the_reports_that_it_had(ldpstream):
    RELEASE.unpack("collector")
    before = json.loads(Path("stop.json").read_text())["bulletin"]
    # A deadline moves by the time for which the collector was down.
    ours, theirs = ([call | {"deadline": 0} for call in each["open"]] for each in (finish_collecting(), before))
    assert ours == theirs != []
    assert_publishes_as_released()


def test_a_device_file_sends_what_the_vectors_say(ldpstream):
    RELEASE.unpack("device-files")
    studies = {study["name"]: study for study in json.loads(PATH.read_text(encoding="utf-8"))["studies"]}
    paths = [*Path().glob("*/*")]
    for path in paths:
        study = studies[path.parent.name]
        device, rest = study["devices"][int(path.name)], study | {"steps": study["steps"][STEPS_LIVED:]}
        assert live(Client, rest, device["user"], device["clock_error"], path)["sent"] == device["sent"][STEPS_LIVED:]
    assert len(paths) == 42
