"""What commit b282dc9 stored goes on under today's code. `record.py` made the archives, which never change."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ldpstream.analysis import Oracle
from ldpstream.devices import Client
from ldpstream.schemas import load_study
from support.collectors import Clock, call, move_to
from support.command import avro_rows
from support.internals import collecting
from support.releases import (
    RECORDS,
    Release,
    assert_close,
    assert_publishes_as_released,
    go_on,
    go_on_with_new_noise,
    sent,
)

RELEASE = Release(RECORDS / "format-1")


@pytest.mark.parametrize("case", RELEASE.cases("*-key"))
def test_a_folder_goes_on_under_its_key(case, ldpstream, request):
    RELEASE.unpack(case)
    go_on(ldpstream, request, case, "--key", "key" if "given" in case else "out/private/key")
    assert_publishes_as_released()


@pytest.mark.parametrize("case", RELEASE.cases("*-own-key"))
def test_a_folder_with_its_own_key_keeps_its_past_its_users_and_their_budgets(case, ldpstream, request):
    RELEASE.unpack(case)
    closed, reports = go_on_with_new_noise(ldpstream, request, case)
    # Who votes in the first open epoch follows from the stored roles and bulletins alone.
    ours, theirs = ([r[2] for r in each if r[:2] == (closed + 1, "vote")] for each in (reports, sent("expected")))
    assert ours == theirs != []
    if "paper" not in case:
        estimators = [user for _, kind, user, _ in reports if kind == "estimate"]
        assert len(set(estimators)) == len(estimators)


@pytest.mark.parametrize("case", RELEASE.cases("run-*-given-key"))
def test_a_given_key_repeats_the_release_in_a_new_folder(case, ldpstream):
    RELEASE.unpack(case)
    Path("out").rename("old")
    ldpstream("run", "study.toml", "first.parquet", "later.parquet", "--out", "out", "--key", "key", "--keep-reports")
    assert_publishes_as_released()


@pytest.mark.parametrize("case", ["run-dictionary-own-key", "run-discovery-own-key"])
def test_what_was_published_is_read_as_it_is(case, ldpstream):
    RELEASE.unpack(case)
    row = avro_rows("expected/estimates.avro")[-1]
    shares = Oracle("expected").query([leader["item"] for leader in row["top"]])
    assert list(shares.estimate) == pytest.approx([leader["estimate"] for leader in row["top"]])
    assert "After 5 epochs" in ldpstream("audit", "study.toml", "--out", "out").out
    assert "report.html" in ldpstream("report", "expected").out


@pytest.mark.parametrize("case", RELEASE.cases("devices-*"))
def test_a_collector_goes_on_in_the_middle_of_an_epoch(case, ldpstream):
    RELEASE.unpack(case)
    steps, study = json.loads(Path("steps.json").read_text()), load_study("study.toml")
    clock = Clock(steps[0]["days"])
    with collecting(clock) as url:
        for step in steps:
            move_to(clock, step["days"], url, step["bulletin"]["epoch"], step["bulletin"]["phase"])
            assert_close(call(f"{url}/v1/bulletin")[1], step["bulletin"])
            answer = call(f"{url}/v1/reports", list(map(json.loads, step["reports"])))[1]
            assert answer == {"accepted": len(step["reports"]), "refused": []}
        move_to(clock, 99, url, study.epochs.count, "done")
        assert_close(call(f"{url}/v1/estimates")[1], avro_rows("expected/estimates.avro"))
        assert [call(f"{url}/{route}")[0] for route in ("healthz", "metrics", "openapi.json")] == [200] * 3
    assert_publishes_as_released()


@pytest.mark.parametrize("case", RELEASE.cases("devices-*"))
def test_a_device_file_sends_the_same_bytes(case, ldpstream):
    RELEASE.unpack(case)
    steps, clock, bodies = json.loads(Path("steps.json").read_text()), Clock(), []
    clients = {
        path.name: Client("study.toml", path, "http://127.0.0.1:1", clock=clock)
        for path in [*Path("devices").iterdir()]
    }
    for step in steps:

        def server(route, body=None, bulletin=step["bulletin"]):
            bodies.extend([body.decode()] if body else [])
            return json.dumps(bulletin).encode()

        clock.days = step["days"]
        for client in clients.values():
            client._call = server
            client.sync()
        for user, value, weight in step["events"]:
            clients[user].record(value, weight)
    expected = [body for step in steps for body in step["reports"] if json.loads(body)["user"] in clients]
    assert sorted(bodies) == sorted(expected) != []


def test_a_running_study_keeps_its_ids_and_is_warned_of_others(ldpstream):
    RELEASE.unpack("run-rate-own-key")
    later = pq.read_table("later.parquet")
    users = later["user"].to_pylist()
    pq.write_table(later.append_column("other", pa.array(map(str.lower, users))), "later.parquet")
    words, original = ("run", "study.toml", "later.parquet", "--out", "out"), Path("study.toml").read_text()
    Path("study.toml").write_text(original.replace("[input]", '[input]\nuser = "other"'))
    assert "None of the ids in the column 'other'" in ldpstream(*words, status=2).err
    Path("study.toml").write_text(original.replace("[input]", '[input]\nuser = "other"\nuser_renamed_from = "user"'))
    assert "several spellings (in capitals, in lower case)" in ldpstream(*words).err
