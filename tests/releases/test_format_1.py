"""What commit b282dc9 stored goes on under today's code. `record.py` made the archives, which never change."""

import json
import runpy
import tarfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ldpstream.analysis import Oracle
from ldpstream.devices import Client
from ldpstream.devices.collector.server import local_store
from ldpstream.schemas import load_study
from support.collectors import Clock, call, collector, move_to
from support.command import avro_rows, drop, messages

RECORDS = Path(__file__).with_name("format-1")


def cases(pattern):
    return sorted(path.name.removesuffix(".tar.xz") for path in RECORDS.glob(f"{pattern}.tar.xz"))


def unpack(case):
    with tarfile.open(RECORDS / f"{case}.tar.xz") as archive:
        archive.extractall(filter="data")


def go_on(ldpstream, request, case, *flags):
    if case.startswith("run"):
        return ldpstream("run", "study.toml", "later.parquet", "--out", "out", "--keep-reports", *flags)
    for name in ("first", "later"):
        if case.startswith("folder"):
            drop(pq.read_table(f"{name}.parquet"), f"in/{name}")
        else:
            request.getfixturevalue("kafka")(messages(pq.read_table(f"{name}.parquet")))
    source = "in" if case.startswith("folder") else f"kafka://{request.getfixturevalue('kafka').address}/events"
    words = ("--source", source, "--idle", "0s", "--out", "out", "--keep-reports")
    return ldpstream("stream", "study.toml", *words, *flags)


def sent(public):
    rows = avro_rows(*Path(public).glob("reports/*.avro"))
    return sorted((row["epoch"], row["kind"], row["user"], row["value"]) for row in rows)


def assert_close(ours, theirs, within=1e-9):
    """The center's arithmetic may differ in its last digits from one processor to another."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_close(ours[key], value, 1e-9 + last_halving(theirs) * (key in ("estimate", "low", "high")))
    elif isinstance(theirs, list):
        for pair in zip(ours, theirs, strict=True):
            assert_close(*pair)
    else:
        assert ours == (pytest.approx(theirs, abs=within) if isinstance(theirs, float) else theirs)


def last_halving(row):
    """An update leaves the filter symmetric, so those last digits decide on which side of the mean its search for the
    median ends. The two sides are σ/64 apart, in the release as well."""
    if not row.get("updated") or row.get("estimate") is None:
        return 0
    return max(row["high"] - row["estimate"], row["estimate"] - row["low"]) / 1.96 / 64


def assert_publishes_as_released():
    assert sent("out/public") == sent("expected")
    assert_close(avro_rows("out/public/estimates.avro"), avro_rows("expected/estimates.avro"))
    assert_close(*(json.loads(Path(public, "study.json").read_text()) for public in ("out/public", "expected")))
    ours, theirs = (avro_rows(*sorted(Path(public).glob("oracles/*"))) for public in ("out/public", "expected"))
    assert ours == theirs
    for table in Path("expected").glob("*.csv"):
        assert Path("out/public", table.name).read_text().splitlines()[0] == table.read_text().splitlines()[0]


@pytest.mark.parametrize("case", cases("*-key"))
def test_a_folder_goes_on_under_its_key(case, ldpstream, request):
    unpack(case)
    go_on(ldpstream, request, case, "--key", "key" if "given" in case else "out/private/key")
    assert_publishes_as_released()


@pytest.mark.parametrize("case", cases("*-own-key"))
def test_a_folder_with_its_own_key_keeps_its_past_its_users_and_their_budgets(case, ldpstream, request):
    unpack(case)
    past, sent_before = avro_rows("out/public/estimates.avro"), sent("out/public")
    go_on(ldpstream, request, case)
    rows, reports = avro_rows("out/public/estimates.avro"), sent("out/public")
    assert_close(rows[: len(past)], past)
    assert [report for report in reports if report[0] <= len(past)] == sent_before
    assert [row["active"] for row in rows] == [row["active"] for row in avro_rows("expected/estimates.avro")]
    # Who votes in the first open epoch follows from the stored roles and bulletins alone.
    ours, theirs = ([r[2] for r in each if r[:2] == (len(past) + 1, "vote")] for each in (reports, sent("expected")))
    assert ours == theirs != []
    if "paper" not in case:
        estimators = [user for _, kind, user, _ in reports if kind == "estimate"]
        assert len(set(estimators)) == len(estimators)


@pytest.mark.parametrize("case", cases("run-*-given-key"))
def test_a_given_key_repeats_the_release_in_a_new_folder(case, ldpstream):
    unpack(case)
    Path("out").rename("old")
    ldpstream("run", "study.toml", "first.parquet", "later.parquet", "--out", "out", "--key", "key", "--keep-reports")
    assert_publishes_as_released()


@pytest.mark.parametrize("case", ["run-dictionary-own-key", "run-discovery-own-key"])
def test_what_was_published_is_read_as_it_is(case, ldpstream):
    unpack(case)
    row = avro_rows("expected/estimates.avro")[-1]
    shares = Oracle("expected").query([leader["item"] for leader in row["top"]])
    assert list(shares.estimate) == pytest.approx([leader["estimate"] for leader in row["top"]])
    assert "After 5 epochs" in ldpstream("audit", "study.toml", "--out", "out").out
    assert "report.html" in ldpstream("report", "expected").out


@pytest.mark.parametrize("case", cases("devices-*"))
def test_a_collector_goes_on_in_the_middle_of_an_epoch(case, ldpstream):
    unpack(case)
    steps, study = json.loads(Path("steps.json").read_text()), load_study("study.toml")
    clock = Clock(steps[0]["days"])
    with collector(local_store(study, Path("out"), None, True, clock), clock) as url:
        for step in steps:
            move_to(clock, step["days"], url, step["bulletin"]["epoch"], step["bulletin"]["phase"])
            assert_close(call(f"{url}/v1/bulletin")[1], step["bulletin"])
            answer = call(f"{url}/v1/reports", list(map(json.loads, step["reports"])))[1]
            assert answer == {"accepted": len(step["reports"]), "refused": []}
        move_to(clock, 99, url, study.epochs.count, "done")
        assert_close(call(f"{url}/v1/estimates")[1], avro_rows("expected/estimates.avro"))
        assert [call(f"{url}/{route}")[0] for route in ("healthz", "metrics", "openapi.json")] == [200] * 3
    assert_publishes_as_released()


@pytest.mark.parametrize("case", cases("devices-*"))
def test_a_device_file_sends_the_same_bytes(case, ldpstream):
    unpack(case)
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


def test_names_flags_and_study_keys_are_kept():
    released = json.loads((RECORDS / "surface.json").read_text())
    today = runpy.run_path(str(RECORDS.with_name("surface.py")))["surface"]()
    for key, default in released["keys"].items():
        assert default in (today["keys"][key], "required"), key
    assert all(default != "required" or released["keys"].get(key) == default for key, default in today["keys"].items())
    for kind in ("python", "commands"):
        for name, before in released[kind].items():
            # What was required may become optional. Nothing else may change.
            now = [each.partition("=")[0] if each.partition("=")[0] in before else each for each in today[kind][name]]
            positional = [parameter for parameter in before if not parameter.startswith("*")]
            kept = [parameter for parameter in today[kind][name] if not parameter.startswith("*")]
            assert len(kept) >= len(positional), name
            assert all(old in (new, new.partition("=")[0]) for old, new in zip(positional, kept, strict=False)), name
            assert set(before) <= {*now, *today[kind][name]}, name
            assert all("=" in parameter for parameter in set(now) - set(before)), name


def test_a_running_study_keeps_its_ids_and_is_warned_of_others(ldpstream):
    unpack("run-rate-own-key")
    later = pq.read_table("later.parquet")
    users = later["user"].to_pylist()
    pq.write_table(later.append_column("other", pa.array(map(str.lower, users))), "later.parquet")
    words, original = ("run", "study.toml", "later.parquet", "--out", "out"), Path("study.toml").read_text()
    Path("study.toml").write_text(original.replace("[input]", '[input]\nuser = "other"'))
    assert "None of the ids in the column 'other'" in ldpstream(*words, status=2).err
    Path("study.toml").write_text(original.replace("[input]", '[input]\nuser = "other"\nuser_renamed_from = "user"'))
    assert "several spellings (in capitals, in lower case)" in ldpstream(*words).err
