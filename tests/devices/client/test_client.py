import json
import math
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ldpstream.devices import Client
from ldpstream.devices.client import client as device_client
from ldpstream.devices.client import state as device_state
from ldpstream.devices.client.sums import ITEM_SLOTS, Slots
from ldpstream.protocol import InputError
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.item_randomizers import Projection
from ldpstream.protocol.user import randomizers
from ldpstream.protocol.user.activity import ONE
from ldpstream.schemas.bulletins import plan_hash
from ldpstream.schemas.study_file import as_study
from support import worlds
from support.collectors import Clock
from support.engines import free_port
from support.releases import RECORDS, Release

PAPER = worlds.study(16, calibration="paper", epsilon=2.0, users=3000, expect={"events_per_epoch": 2000})
TUNED = worlds.study(16, users=10**5, expect={"changes": 2, "smallest_change": 0.3})
PLANS = {study: study.plan() for study in (PAPER, TUNED)}


def seated(role):
    assignments = PLANS[TUNED].roles.assign(digest(map(str, range(9999))), TUNED.fingerprint)
    return str(np.flatnonzero((assignments.role == role) & (assignments.cohort == 1))[0])


DEVICES = [(PAPER, "anyone"), *((TUNED, seated(role)) for role in range(3))]


class Server:
    """Stands for the network. It says whatever it is told to."""

    def __init__(self, study):
        self.agreed = {
            "fingerprint": study.fingerprint,
            "plan": plan_hash(PLANS.get(study) or study.plan()),
            "deadline": 0,
        }
        self.received, self.drops_replies = [], False

    def announce(self, epoch, phase, updates=1, last_update=1, **lies):
        self.bulletin = (
            self.agreed | {"epoch": epoch, "phase": phase, "updates": updates, "last_update": last_update} | lies
        )

    def __call__(self, route, body=None):
        if body is None:
            return json.dumps(self.bulletin).encode()
        if route.endswith("reports"):
            self.received.append(body)
        if self.drops_replies:
            raise TimeoutError
        return b"{}"


def connect(study, path, server, clock, **keys):
    client = Client(study, path, "http://127.0.0.1:1", clock=clock, **keys)
    client._call = server
    return client


steps = st.fixed_dictionaries(
    {
        "days": st.sampled_from([1, 1, 1, 0, -1]),
        "value": st.sampled_from([0.0, 1.0, 0.5]),
        "back": st.sampled_from([0, 0, 0, 0, 1, 2]),
        "updates": st.sampled_from([1, 1, 1, 0, 2, 99]),
        "update": st.booleans(),
        "lies": st.sampled_from([{}] * 6 + [{"plan": "swapped"}, {"fingerprint": "other"}, {"deadline": "?"}]),
        "restart": st.booleans(),
        "drop": st.booleans(),
    }
)
RELENTLESS = [
    {
        "days": 1,
        "value": n % 2,
        "back": 0,
        "updates": 1,
        "update": n % 4 != 3,
        "lies": {},
        "restart": True,
        "drop": False,
    }
    for n in range(16)
]


@given(device=st.sampled_from(DEVICES), script=st.lists(steps, min_size=6, max_size=16))
@example(device=DEVICES[0], script=RELENTLESS)
@example(device=DEVICES[1], script=RELENTLESS)
@example(device=DEVICES[2], script=RELENTLESS)
def test_no_bulletins_and_no_restarts_take_a_device_over_epsilon(device, script):
    (study, user), clock, losses = device, Clock(0.5), []
    server, vote, estimate = Server(study), randomizers.noisy_votes, randomizers.noisy_levels

    # The loss is counted at the randomizers, not read from the counters that are on trial.
    def counted_vote(self, yes, draws):
        losses.append(yes.sum() * math.log(self.worst_ratio))
        return vote(self, yes, draws)

    def counted_estimate(self, means, truthful, draws):
        losses.append(truthful.sum() * math.log(self.worst_ratio))
        return estimate(self, means, truthful, draws)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(randomizers, "noisy_votes", counted_vote),
        mock.patch.object(randomizers, "noisy_levels", counted_estimate),
    ):
        client, last_update = connect(study, Path(folder, "db"), server, clock, user=user), 0
        for step in script:
            client.record(step["value"], weight=2000)
            epoch, server.drops_replies = max(0, int(clock.days) + 1 - step["back"]), step["drop"]
            clock.days += step["days"]
            for phase in ("vote", "estimate"):
                last_update = epoch if phase == "estimate" and step["update"] else last_update
                server.announce(epoch, phase, step["updates"], last_update, **step["lies"])
                assert client.sync() != "damaged"
                if step["restart"]:
                    client.close()
                    client = connect(study, Path(folder, "db"), server, clock)
        client.close()
    assert sum(losses) <= study.epsilon
    assert sum(losses) > study.epsilon / 2 or script is not RELENTLESS
    assert len({(sent["epoch"], sent["kind"]) for sent in map(json.loads, server.received)}) == len(
        set(server.received)
    )


@pytest.fixture
def called(tmp_path):
    """A device with an event in epoch 1, which is an update."""
    server, clock = Server(PAPER), Clock(0.5)
    with connect(PAPER, tmp_path / "db", server, clock) as client:
        client.record(True)
    clock.days = 1.5
    server.announce(1, "estimate")
    return server, lambda: connect(PAPER, tmp_path / "db", server, clock)


def spent(path):
    with closing(device_state.DeviceFile(path)) as stored:
        return stored.load().estimates


def test_a_message_is_committed_first_and_resent_byte_for_byte(called, tmp_path):
    server, client = called
    server.drops_replies = True
    assert client().sync() == "retry"
    (tmp_path / "copy").write_bytes((tmp_path / "db").read_bytes())
    assert spent(tmp_path / "copy") == 1
    server.drops_replies = False
    assert [client().sync() for _ in range(2)] == ["sent", "idle"]
    assert server.received[0] == server.received[1]


def test_threads_and_separate_connections_spend_once(called, tmp_path):
    server, client = called
    shared = client()
    with ThreadPoolExecutor(8) as pool:
        assert "sent" in list(pool.map(Client.sync, [shared] * 4 + [client() for _ in range(4)]))
    assert len(set(server.received)) == 1
    assert spent(tmp_path / "db") == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:5000],
        lambda b: b"x" * len(b),
        lambda b: b.replace(b'"estimates":1', b'"estimates":0'),
    ],
    ids=["emptied", "cut", "overwritten", "edited"],
)
def test_damaged_state_stops_reporting(called, tmp_path, damage):
    server, client = called
    with client() as first:
        first.sync()
    (tmp_path / "db").write_bytes(damage((tmp_path / "db").read_bytes()))
    for _ in range(2):
        with client() as again:
            again.record(True)
            assert again.sync() == "damaged"
    assert len(server.received) == 1


def test_a_network_fault_does_not_reach_the_application(tmp_path):
    assert Client(PAPER, tmp_path / "db", f"http://127.0.0.1:{free_port()}").sync() == "retry"


def stored_sums(study, path):
    """Return the sums that a file holds, by epoch."""
    with closing(device_state.DeviceFile(path)) as stored:
        slots = Slots.of(stored.load().plan, stored.load().user, 0)
        return {
            epoch: slots.unpacked(table)
            for epoch in range(1, study.epochs.count + 1)
            if (table := stored.sums(epoch, "0"))
        }


def test_storage_is_bounded_and_weights_are_kept(tmp_path):
    study, clock = worlds.study(50, statistic=worlds.frequency(None)), Clock()
    with connect(study, tmp_path / "db", None, clock) as client:
        for number in range(500):
            clock.days = number / 100
            client.record(f"item {number}")
    kept = stored_sums(study, tmp_path / "db")
    sizes = {epoch: (len(sums), sum(each.weight for each in sums) / ONE) for epoch, sums in kept.items()}
    assert sizes == dict.fromkeys((3, 4, 5), (ITEM_SLOTS, 100))


def test_a_released_file_with_more_items_than_slots_keeps_its_weight_and_its_accounts(ldpstream):
    Release(RECORDS / "format-1").unpack("devices-discovery")
    path, study = next(Path("devices").iterdir()), as_study("study.toml")
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM sums")
        db.executemany("INSERT INTO sums VALUES (1, ?, ?, ?, 0)", [(n, b"%d" % n, n + 1) for n in range(1024)])
    with closing(device_state.DeviceFile(path)) as stored:
        before = stored.load()
        Client(study, path, "http://127.0.0.1:1").close()
        assert stored.load() == before
    (sums,) = stored_sums(study, path).values()
    assert (len(sums), sum(each.weight for each in sums)) == (ITEM_SLOTS, 1024 * 1025 / 2)
    assert all(int(each.spelling.rstrip(b"\xff")) == each.item for each in sums)


def test_which_epochs_are_kept_does_not_depend_on_the_item(tmp_path):
    study, clock, kept = worlds.study(9, statistic=worlds.frequency(None)), Clock(), []
    for last in "ab":
        with connect(study, tmp_path / last, None, clock) as client:
            for clock.days, item in ((0, "a"), (2, "a"), (0, last)):
                client.record(item)
        with closing(sqlite3.connect(tmp_path / last)) as db:
            kept.append(db.execute("SELECT DISTINCT epoch FROM sums").fetchall())
    assert kept[0] == kept[1]


def test_the_applications_mistakes_are_named(tmp_path):
    with Client(PAPER, tmp_path / "db", "https://collector.example") as client:
        with pytest.raises(InputError, match="a number or a bool"):
            client.record("yes")
        with pytest.raises(InputError, match="weight"):
            client.record(1, weight=0)
    with pytest.raises(InputError, match="another study"):
        Client(TUNED, tmp_path / "db", "https://collector.example")
    with pytest.raises(InputError, match="epochs in time"):
        Client(worlds.study(epochs={"rounds": 5, "count": 5}), tmp_path / "other", "https://collector.example")


def test_the_client_imports_neither_beam_nor_arrow():
    code = "import sys; from ldpstream.devices import Client; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "sqlite3" in modules
    assert not {"apache_beam", "pyarrow", "fastapi"} & set(modules)


def test_a_fill_stands_for_a_missing_value(tmp_path):
    study = worlds.study(input={"fill": False})
    with connect(study, tmp_path / "db", None, Clock(0.5)) as client:
        for value in (True, None, math.nan, ""):
            client.record(value)
    assert stored_sums(study, tmp_path / "db") == {1: [(0, b"", 4 * ONE, ONE)]}


def test_a_report_leaves_after_a_whole_number_of_steps(called, monkeypatch):
    """Time is made up here: it passes only in sleeps, and in drawing the answer."""
    (_, client), now, draw = called, [0.0], randomizers.noisy_levels

    def pass_time(seconds):
        now[0] += seconds

    monkeypatch.setattr(device_client, "time", mock.Mock(monotonic=lambda: now[0], sleep=pass_time))
    monkeypatch.setattr(randomizers, "noisy_levels", lambda *given: pass_time(0.031) or draw(*given))
    assert client().sync() == "sent"
    assert now[0] == pytest.approx(0.05)


def test_a_papers_vote_on_items_takes_the_same_work_whatever_they_are(tmp_path, monkeypatch):
    expect, items, work, signs = {"events_per_epoch": 200}, [f"i{n}" for n in range(50)], [], Projection.signs
    study = worlds.study(
        2, calibration="paper", epsilon=30.0, users=500, expect=expect, statistic=worlds.frequency(items)
    )
    monkeypatch.setattr(Projection, "signs", lambda *given: work.append(signs(*given).size) or signs(*given))
    totals = []
    for number, epochs in enumerate([(items[:1], items[:1]), (items[:1], items[1:2]), (items[:25], items[25:])]):
        server, clock = Server(study), Clock()
        with connect(study, tmp_path / f"{number}", server, clock) as client:
            for clock.days, recorded in enumerate([*epochs, []]):
                for item in recorded:
                    client.record(item)
            for epoch, phase in ((1, "estimate"), (2, "vote")):
                work.clear()
                server.announce(epoch, phase)
                assert client.sync() == "sent"
        totals.append(sum(work))
    assert totals == [51 * 20 * 500] * 3


def test_old_copies_of_a_file_do_not_repeat_its_noise(tmp_path):
    study, clock = worlds.study(1, statistic=worlds.frequency(None)), Clock(0.5)
    with connect(study, tmp_path / "db", server := Server(study), clock) as client:
        client.record("same")
    clock.days = 1.5
    server.announce(1, "estimate")
    for copy in "abc":
        (tmp_path / copy).write_bytes((tmp_path / "db").read_bytes())
        with connect(study, tmp_path / copy, server, clock) as client:
            assert client.sync() == "sent"
    assert len(set(server.received)) > 1
