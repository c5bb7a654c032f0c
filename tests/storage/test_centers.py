"""A study keeps its tallies, so that a release with another scheduler or other estimators can go on with it."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from ldpstream.protocol import center
from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.protocol.estimators.interface import ESTIMATORS_VERSION
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.schedule import schedulers
from ldpstream.protocol.schedule.schedulers import SCHEDULER_VERSION
from ldpstream.schemas import load_study, parse_study
from ldpstream.storage.centers import Centers, _in_few_files
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import Folder
from ldpstream.storage.tables.codecs import read_records, write_epoch_records
from ldpstream.storage.tables.store import Store
from support import metrics, worlds
from support.command import avro_rows, between, protocol_alone, published, write_parquet, write_study
from support.releases import RECORDS, Release, Stop, assert_counts_the_same_users, assert_one_role_each, go_on

FORMAT_2 = Release(RECORDS / "format-2")


@pytest.fixture
def next_release(monkeypatch):
    """Return a function that gives the scheduler or the estimators a new version, and no way to read the old one."""

    def raise_version(*parts):
        if "scheduler" in parts:
            for module in (center, schedulers):
                monkeypatch.setattr(module, "SCHEDULER_VERSION", SCHEDULER_VERSION + 1)
        if "estimators" in parts:
            monkeypatch.setattr(center, "ESTIMATORS_VERSION", ESTIMATORS_VERSION + 1)
        resume = Center.resume

        def without_old_parts(self, standing, snapshot, past):
            if snapshot and snapshot["memory"]["version"] != center.SCHEDULER_VERSION:
                snapshot = snapshot | {"memory": {"version": snapshot["memory"]["version"]}}
            if snapshot and snapshot["version"] != center.ESTIMATORS_VERSION:
                snapshot = snapshot | {"whole": None, "segments": None}
            resume(self, standing, snapshot, past)

        monkeypatch.setattr(Center, "resume", without_old_parts)

    return raise_version


def run(ldpstream, table, until, key_file, out="out"):
    ldpstream("run", "study.toml", write_parquet(table, "part"), "--out", out, "--key", key_file, "--until", until)


def opened(out="out"):
    study = load_study("study.toml")
    folder = Folder(LocalFiles(), str(Path(out).absolute()), study)
    return study, folder.state(), folder.store


@pytest.mark.parametrize(
    ("case", "parts"),
    [
        ("adaptive", ["scheduler"]),
        ("adaptive", ["estimators"]),
        ("adaptive items", ["scheduler", "estimators"]),
        ("tuned", ["scheduler", "estimators"]),
    ],
)
def test_a_center_of_another_version_is_rebuilt_as_if_it_had_never_stopped(
    case, parts, next_release, ldpstream, key_file
):
    keys, world = worlds.at_the_caps(case)
    table, last = world.table(), len(world.events)
    write_study(keys)
    expected = protocol_alone(keys, world)
    run(ldpstream, between(table, 0, 14), 14, key_file)
    next_release(*parts)
    run(ldpstream, between(table, 14, last), last, key_file)
    assert published() == expected
    assert any(row["updated"] for row in avro_rows("out/public/estimates.avro")[14:])


def test_metrics_and_segments_are_rebuilt_too(next_release, ldpstream, key_file):
    table = metrics.log()
    write_study(metrics.keys())
    run(ldpstream, table, 9, key_file, out="at-once")
    run(ldpstream, metrics.on_days(table, 1, 7), 7, key_file)
    next_release("scheduler", "estimators")
    run(ldpstream, metrics.on_days(table, 8, 9), 9, key_file)
    assert published() == published("at-once")


@pytest.mark.parametrize("case", ["run-endless-given-key", "run-metrics-given-key"])
def test_a_folder_of_format_2_has_no_tallies_and_still_goes_on_with_another_center(
    case, next_release, ldpstream, request
):
    FORMAT_2.unpack(case)
    stop = Stop.of_unpacked_folder()
    next_release("scheduler", "estimators")
    go_on(ldpstream, request, case, "--key", "key")
    stop.assert_past_is_kept()
    ours, theirs = stop.under_standing_schedule()
    assert ours == theirs
    assert_one_role_each()
    assert_counts_the_same_users()
    later = [row for row in avro_rows("out/public/estimates.avro") if row["epoch"] > stop.closed]
    assert any(row["estimate"] is not None for row in later)

    study, state, store = opened()
    kept = {record.tally.epoch for record in read_records(state.tallies, store)}
    assert kept == set(range(stop.closed + 1, state.closed + 1))
    with pytest.MonkeyPatch.context() as patch:  # and the release after that has those to go by
        patch.setattr(center, "SCHEDULER_VERSION", SCHEDULER_VERSION + 2)
        rebuilt = Centers(study).load(state, store)
    assert [each.scheduler.bulletin for each in rebuilt] == list(state.standing)


def test_files_of_records_stay_few_and_old_ones_are_seldom_rewritten(tmp_path):
    store, files, rewritten = Store(LocalFiles(), str(tmp_path), "study"), [], 0
    for epoch in range(1, 301):
        before = [*files, write_epoch_records([EpochRecord(Tally(epoch, active=epoch))], store)]
        files = _in_few_files(before, store)
        rewritten += sum(file.rows for file in files if file not in before)
        assert len(files) <= 16
    assert [record.tally.active for record in read_records(files, store)] == list(range(1, 301))
    assert rewritten <= 300 * np.log2(300)


def outline(part):
    """Return the keys and the kinds of value in a snapshot. Of a list, only the distinct outlines are told."""
    if isinstance(part, dict):
        return {str(key): outline(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return sorted({json.dumps(outline(each), sort_keys=True) for each in part})
    if isinstance(part, np.ndarray):
        return f"array of {part.ndim}"
    return "number" if isinstance(part, int | float) else type(part).__name__


def outlines():
    """Return what the schedulers and the estimators store, in studies that use all of them."""
    stored = {"scheduler": [], "estimators": []}
    for case in [*worlds.CASES, "bins"]:
        keys, world = worlds.at_the_caps("adaptive items" if case == "bins" else case)
        study = parse_study(
            keys | ({"statistic": {"kind": "distribution", "edges": [1, 2, 3]}} if case == "bins" else {})
        )
        own = Center(study.plan(), study.all_metrics[0].statistic, study.false_changes)
        for exchange in world.follow(study.plan())[0][:12]:
            own.close(EpochRecord(exchange.tally))
        snapshot = own.snapshot()
        stored["scheduler"].append(outline(snapshot.pop("memory")))
        stored["estimators"].append(outline(snapshot))
    return stored


@pytest.mark.filterwarnings("ignore:The paper's error bound")
def test_a_change_to_what_the_center_stores_comes_with_a_new_version():
    """If this fails, raise the version of the part that changed, and only then put its new digest here."""
    digests = {
        part: hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()[:12]
        for part, stored in outlines().items()
    }
    assert (SCHEDULER_VERSION, digests["scheduler"]) == (2, "d77b4098b333")
    assert (ESTIMATORS_VERSION, digests["estimators"]) == (2, "473e6288d746")
