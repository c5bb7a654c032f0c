"""The Python client repeats docs/device-vectors.json, as clients/js/test/vectors.test.ts does."""

import json

import pytest

from ldpstream.devices import Client
from ldpstream.schemas import parse_study
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support.device_life import live
from support.device_vectors import PATH, STUDIES

VECTORS = json.loads(PATH.read_text(encoding="utf-8"))["studies"]
each_study = pytest.mark.parametrize("study", VECTORS, ids=lambda study: study["name"])


@each_study
def test_every_device_sends_what_the_vectors_say(study):
    assert len(study["devices"]) >= 6
    for device in study["devices"]:
        life = live(Client, study, device["user"], device["clock_error"])
        assert life == {"metric": device["metric"], "sent": device["sent"]}


@each_study
def test_a_study_compiles_to_the_plan_that_applications_have_shipped(study):
    keys = STUDIES[study["name"]][0] | {"name": study["name"]}
    assert json.loads(to_json(compiled(parse_study(keys))))["plan_hashes"] == study["plan"]["plan_hashes"]
