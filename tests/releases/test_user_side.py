"""Users do exactly what they did in each release from 0.2.0 on. A difference could spend a study's ε twice.

Never record these again to make a test pass: new rules for users come under a new study key, or a new format.
"""

import json
from pathlib import Path

import pytest

from ldpstream.devices import Client
from support.command import write_study
from support.device_life import live
from support.releases import FROM_FORMAT_2, assert_close
from support.user_side import PINS, SHIPPED

OUTCOMES = [release.read("user-side.json") for release in FROM_FORMAT_2]
LIVES = {f"{each}-{study['name']}": study for each in FROM_FORMAT_2 for study in each.read("device-lives.json.gz")}


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@pytest.mark.parametrize("name", sorted(set().union(*OUTCOMES)))
def test_a_case_has_its_released_outcome(name, ldpstream):
    outcome = PINS[name](ldpstream)
    for released in (each for each in OUTCOMES if name in each):
        if name.startswith("plan"):
            assert_close(outcome, released[name])
        else:
            assert outcome == released[name]


@pytest.mark.parametrize("name", LIVES)
def test_devices_send_what_they_did_under_the_same_bulletins(name):
    """Each report has its stratum and the chance that is left, so a chance is checked even where it calls nobody."""
    for device in LIVES[name]["devices"]:
        assert live(Client, LIVES[name], device["user"], 0) == {"metric": device["metric"], "sent": device["sent"]}


def test_a_study_compiles_to_the_released_plan(ldpstream):
    ldpstream("compile", write_study(SHIPPED))
    for release in FROM_FORMAT_2:
        assert_close(json.loads(Path("plan.json").read_text(encoding="utf-8")), release.read("compiled-plan.json"))


@pytest.mark.parametrize("release", FROM_FORMAT_2, ids=str)
def test_a_client_follows_the_released_plan_file(release):
    def with_plan_file(_, *arguments, **keys):
        return Client(release.folder / "compiled-plan.json", *arguments, **keys)

    study = LIVES[f"{release}-metrics"]
    device = study["devices"][0]
    assert live(with_plan_file, study, device["user"], 0)["sent"] == device["sent"]
