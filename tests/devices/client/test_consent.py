"""`set_enabled`, and a client that begins disabled."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ldpstream.devices import Client
from ldpstream.devices.client.state import DeviceFile
from ldpstream.protocol import InputError
from ldpstream.schemas import parse_study
from support import worlds
from support.releases import RECORDS, Release
from support.scripted_collector import RESPONDENTS, VOTERS, ScriptedCollector

STUDY = parse_study(worlds.adaptive_keys(9, statistic=worlds.frequency(None), segments={"version": "any"}))
EVENT = {"value": "a private word", "version": "a rare build"}


@pytest.fixture
def collector():
    return ScriptedCollector(STUDY)


def record_of(path):
    with closing(DeviceFile(path)) as file:
        return file.load()


def all_bytes(folder):
    return b"".join(path.read_bytes() for path in folder.iterdir())


def test_disabling_leaves_nothing_in_the_file_or_its_log_but_the_accounts(collector, tmp_path):
    with collector.connect(tmp_path / "db") as client, collector.connect(tmp_path / "db") as other:
        for collector.clock.days in (0.5, 1.5, 2.5):
            client.record(EVENT)
        collector.open([1, 2], VOTERS)
        collector.drops_replies = True
        assert client.sync() == "retry"
        before = record_of(tmp_path / "db")
        traces = [text.encode() for text in (*EVENT.values(), before.memory[:400], '\\"vote\\":')]
        assert all(trace in all_bytes(tmp_path) for trace in traces)

        assert client.set_enabled(False)
        requests = collector.requests
        other.record(EVENT)
        assert (other.sync(), collector.requests) == ("disabled", requests)
        assert not any(trace in all_bytes(tmp_path) for trace in traces)
    assert record_of(tmp_path / "db").turns == before.turns

    with collector.connect(tmp_path / "db") as client:
        assert client.sync() == "disabled"
        assert client.set_enabled(True)
        client.record(EVENT)
        collector.clock.days, collector.drops_replies, collector.received = 3.5, False, []
        collector.open([1, 2, 3], VOTERS)
        assert client.sync() == "sent"
    assert [(report["epoch"], "vote" in report) for report in collector.received] == [(3, True)]


def test_coming_back_gives_no_new_budget_and_no_second_turn(collector, tmp_path):
    with collector.connect(tmp_path / "db") as client:
        for epoch in (1, 2, 3):
            collector.clock.days = 0.5
            client.record(EVENT)
            collector.clock.days = epoch + 0.5
            collector.open(range(1, epoch + 1), RESPONDENTS)
            assert client.sync() == "sent"
            assert client.set_enabled(False)
            assert client.set_enabled(True)
    assert [(report["epoch"], "estimate" in report) for report in collector.received] == [
        (1, True),
        (2, False),
        (3, False),
    ]


def test_coming_back_gives_no_second_message_in_a_phase(tmp_path):
    collector = ScriptedCollector(worlds.study(4, calibration="paper", epsilon=30.0, expect={"events_per_epoch": 2000}))
    collector.begin_phase(1, "estimate")
    outcomes = []
    with collector.connect(tmp_path / "db") as client:
        for value in (True, False):
            collector.clock.days = 0.5
            client.record(value)
            collector.clock.days = 1.5
            outcomes.append(client.sync())
            client.set_enabled(False)
            client.set_enabled(True)
    assert (outcomes, len(collector.received)) == (["sent", "idle"], 1)


def test_a_client_that_begins_disabled_stores_nothing_until_it_has_consent(collector, tmp_path):
    collector.open([], {})
    with collector.connect(tmp_path / "state/db", enabled=False) as client:
        client.record(EVENT)
        assert (client.sync(), client.set_enabled(False)) == ("disabled", True)
        assert (list(tmp_path.iterdir()), collector.requests) == ([], 0)
        with pytest.raises(InputError, match="True or False"):
            client.set_enabled("no")
        assert client.set_enabled(True)
        assert client.sync() == "idle"
        client.record(EVENT)
    with collector.connect(tmp_path / "state/db", enabled=False) as client:
        assert client.sync() == "disabled"
        client.set_enabled(True)
        assert client.sync() == "sent"


def test_a_report_that_is_ready_is_not_sent_if_another_client_disables_the_device_first(collector, tmp_path):
    with collector.connect(tmp_path / "db") as client, collector.connect(tmp_path / "db") as other:
        client.record(EVENT)
        collector.open([], {})
        client._hide_duration = lambda *_: other.set_enabled(False)
        assert (client.sync(), collector.received) == ("idle", [])


def test_a_refusal_that_cannot_be_stored_is_still_followed(collector, tmp_path):
    with collector.connect(tmp_path / "db") as client, closing(sqlite3.connect(tmp_path / "db")) as blocker:
        client._opened()._db.execute("PRAGMA busy_timeout = 0")
        blocker.execute("BEGIN IMMEDIATE")
        assert not client.set_enabled(False)
        blocker.rollback()
        assert client.sync() == "disabled"


def test_a_released_file_is_erased_and_takes_a_format_that_the_release_refuses(ldpstream):
    Release(RECORDS / "format-1").unpack("devices-discovery")
    path = next(Path("devices").iterdir())
    with closing(sqlite3.connect(path)) as db:
        spellings = [spelling for (spelling,) in db.execute("SELECT spelling FROM sums")]
    assert spellings
    with Client("study.toml", path, "http://127.0.0.1:1", enabled=False) as client:
        assert client.set_enabled(False)
    assert not any(spelling in path.read_bytes() for spelling in spellings)
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() != (1,)
