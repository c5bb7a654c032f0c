"""Users do exactly what they did in release 0.2.0. A difference here could spend a running study's ε twice.

Never record these again to make a test pass: new rules for users come under a new study key, or a new format.
"""

import json
from pathlib import Path

import pytest

from ldpstream.devices import Client
from support.command import write_study
from support.device_life import live
from support.releases import RECORDS, Release, assert_close
from support.user_side import PINS, SHIPPED

RELEASE = Release(RECORDS / "format-2")
OUTCOMES = RELEASE.read("user-side.json")
LIVES = {study["name"]: study for study in RELEASE.read("device-lives.json.gz")}


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@pytest.mark.parametrize("name", OUTCOMES)
def test_a_case_has_its_released_outcome(name, ldpstream):
    outcome = PINS[name](ldpstream)
    if name.startswith("plan"):
        assert_close(outcome, OUTCOMES[name])
    else:
        assert outcome == OUTCOMES[name]


@pytest.mark.parametrize("name", LIVES)
def test_devices_send_what_they_did_under_the_same_bulletins(name):
    """Each report has its stratum and the chance that is left, so a chance is checked even where it calls nobody."""
    for device in LIVES[name]["devices"]:
        assert live(Client, LIVES[name], device["user"], 0) == {"metric": device["metric"], "sent": device["sent"]}


def test_a_study_compiles_to_the_released_plan(ldpstream):
    ldpstream("compile", write_study(SHIPPED))
    assert_close(json.loads(Path("plan.json").read_text(encoding="utf-8")), RELEASE.read("compiled-plan.json"))


def test_a_client_follows_the_released_plan_file():
    def with_plan_file(_, *arguments, **keys):
        return Client(RELEASE.folder / "compiled-plan.json", *arguments, **keys)

    device = LIVES["metrics"]["devices"][0]
    assert live(with_plan_file, LIVES["metrics"], device["user"], 0)["sent"] == device["sent"]
