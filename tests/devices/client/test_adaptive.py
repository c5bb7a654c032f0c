"""A device in an adaptive study, before a collector that says whatever it likes."""

import copy
import json
import math
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ldpstream.devices import Client
from ldpstream.protocol import InputError
from ldpstream.protocol.messages import Bulletin, DeviceBulletin, Schedule
from ldpstream.protocol.user import randomizers
from ldpstream.schemas import parse_study
from ldpstream.schemas.bulletins import AdaptiveBulletin, EpochBulletins
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support import metrics, worlds
from support.collectors import Clock
from support.command import write_study

KEYS = worlds.adaptive_keys(14, epsilon=1.0)
PLAN = json.loads(to_json(compiled(parse_study(KEYS))))


class Server:
    """Stands for the network."""

    def __init__(self, clock):
        self.clock, self.received, self.drops_replies, self.refusal = clock, [], False, None

    def announce(self, epochs, pace=0.0, burst=0.0, voter_hazard=0.0, since=(1, 1), **lies):
        schedule = Schedule(99, 1.0, pace, burst, 3, (), since[1], voter_hazard, 0)
        listed = tuple(
            EpochBulletins(epoch, 0, (DeviceBulletin(Bulletin(epoch, 1, 1, schedule), since[0]),)) for epoch in epochs
        )
        epoch, time = max(0, math.floor(self.clock.days)) + 1, self.clock()
        bulletin = AdaptiveBulletin(PLAN["fingerprint"], tuple(PLAN["plan_hashes"]), epoch, 0, listed, 0, time, 600)
        self.bulletin = json.loads(to_json(bulletin)) | lies

    def __call__(self, route, body=None):
        if body is None:
            return json.dumps(self.bulletin).encode()
        self.received += (reports := json.loads(body))
        if self.drops_replies:
            raise TimeoutError
        refused = [{"index": index, "reason": self.refusal} for index in range(len(reports)) if self.refusal]
        return json.dumps({"accepted": len(reports) - len(refused), "refused": refused}).encode()

    def connect(self, path, user="1", clock=None):
        client = Client(PLAN, path, "http://127.0.0.1:1", user=user, clock=clock or self.clock)
        client._call, client._hide_duration = self, lambda *_: None
        return client

    def epochs_of(self, kind):
        return [report["epoch"] for report in self.received if report["kind"] == kind]


amounts = st.sampled_from([0, 0, 0.01, 0.3, 1, 1e15])
steps = st.fixed_dictionaries(
    {
        "days": st.sampled_from([1, 1, 1, 0, -1, 3]),
        "value": st.sampled_from([0, 1]),
        "back": st.lists(st.sampled_from([0, 0, 1, 1, 2, 3, 70, -2]), min_size=1, max_size=3),
        "new_voters": st.sampled_from([False] * 4 + [True]),
        "chances": st.tuples(st.sampled_from([0, 0, 0, 0, 1, 1e15]), amounts, amounts),
        "lies": st.sampled_from([{}] * 4 + [{"time": 1}, {"time": 9e15}, {"closed": 99}, {"epoch": 0}, {"open": "?"}]),
        "restart": st.booleans(),
        "drop": st.booleans(),
    }
)
RELENTLESS = [
    {"days": 1, "value": day % 2, "back": [0], "new_voters": False, "chances": (day and 1e15, 0, 0.8)}
    | {"lies": {}, "restart": True, "drop": False}
    for day in range(14)
]


def losses_of(user, script):
    """Return what each message cost. That is counted at the randomizers, not read from the counters on trial."""
    server, losses = Server(clock := Clock(0.5)), Counter()
    vote, estimate = randomizers.noisy_votes, randomizers.noisy_levels

    def counted_vote(self, yes, draws):
        losses["vote"] += yes.sum() * math.log(self.worst_ratio)
        return vote(self, yes, draws)

    def counted_estimate(self, means, truthful, draws):
        losses["estimate"] += truthful.sum() * math.log(self.worst_ratio)
        return estimate(self, means, truthful, draws)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(randomizers, "noisy_votes", counted_vote),
        mock.patch.object(randomizers, "noisy_levels", counted_estimate),
    ):
        client, since = server.connect(Path(folder, "db"), str(user)), (1, 1)
        for step in script:
            client.record(step["value"], weight=2000)
            latest = max(1, math.ceil(clock.days))
            clock.days += step["days"]
            since, server.drops_replies = (since[1], latest if step["new_voters"] else since[1]), step["drop"]
            server.announce([max(0, latest - back) for back in step["back"]], *step["chances"], since, **step["lies"])
            assert client.sync() != "damaged"
            if step["restart"]:
                client.close()
                client = server.connect(Path(folder, "db"))
        client.close()
    turns = {json.dumps(report) for report in server.received if report["kind"] == "turn"}
    assert len(turns) == len(set(server.epochs_of("turn")))
    return +losses


@given(user=st.integers(0, 99), script=st.lists(steps, min_size=6, max_size=12))
@example(user=0, script=RELENTLESS)
def test_no_bulletins_and_no_restarts_take_a_device_over_epsilon(user, script):
    assert losses_of(user, script).total() <= KEYS["epsilon"]


def test_a_call_beyond_the_study_is_not_answered(tmp_path):
    server = Server(clock := Clock(2**31 + 0.5))
    with server.connect(tmp_path / "db") as client:
        client.record(1)
        clock.days += 1
        server.announce([2**31 + 1], pace=1e15)
        assert (client.sync(), server.received) == ("idle", [])


def test_a_collector_that_calls_for_everything_gets_one_role_from_each_device():
    spent = [losses_of(user, RELENTLESS) for user in range(8)]
    assert {tuple(losses) for losses in spent} == {("vote",), ("estimate",)}
    assert [losses.total() for losses in spent] == pytest.approx([KEYS["epsilon"]] * 8)


@pytest.fixture
def server(tmp_path):
    """Its device has an event in epoch 1, which has ended."""
    server = Server(clock := Clock(0.5))
    with server.connect(tmp_path / "db") as client:
        client.record(True)
    clock.days = 1.5
    server.announce([1], pace=1e15)
    return server


def test_threads_and_separate_connections_send_one_turn(server, tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert "sent" in pool.map(Client.sync, [server.connect(tmp_path / "db") for _ in range(8)])
    assert len({json.dumps(report) for report in server.received}) == 1


def test_only_a_report_that_came_too_early_is_sent_again(server, tmp_path):
    outcomes = []
    for server.refusal in ("not open yet", "closed", None):
        outcomes.append(server.connect(tmp_path / "db").sync())
    assert outcomes == ["retry", "refused", "idle"]
    assert server.received == server.received[:1] * 2


def test_turns_that_came_too_late_are_told_as_a_number(server, tmp_path):
    with server.connect(tmp_path / "db") as client:
        for server.clock.days in (1.5, 6.5):
            client.record(False)
        server.clock.days = 7.5
        server.announce([5, 6, 7])
        assert client.sync() == "sent"
    assert [(r["kind"], r["epoch"], r["number"]) for r in server.received] == [("turn", 7, 1), ("missed", 5, 2)]


@pytest.mark.parametrize("days_off", [-1, 1, -400])
def test_a_wrong_clock_puts_no_event_in_another_epoch(tmp_path, days_off):
    server = Server(clock := Clock())
    with server.connect(tmp_path / "db", clock=lambda: clock() + days_off * 86_400) as client:
        for day in range(5):
            clock.days = day + 0.5
            if day in (0, 1, 3):
                client.record(True)
            server.announce(range(1, day + 1))
            client.sync()
    assert server.epochs_of("turn") == server.epochs_of("active") == [1, 2, 4]


@pytest.mark.parametrize("days_off", [60, 4000, -19 / 24], ids=["jump", "long jump", "old copy"])
@pytest.mark.parametrize("bad_day", [0, 2])
def test_one_bulletin_with_a_wrong_time_costs_no_later_epoch(tmp_path, days_off, bad_day):
    server, clock = Server(Clock()), Clock()
    with server.connect(tmp_path / "db", clock=clock) as client:
        for day in range(6):
            clock.days = day + 0.5
            client.record(True)
            server.clock.days = clock.days + (days_off if day == bad_day else 0)
            server.announce(range(1, math.ceil(server.clock.days))[-64:])
            client.sync()
    # A first bulletin is believed, so until the next one events may count in the neighbouring epoch.
    assert server.epochs_of("turn")[0 if bad_day else -3 :] == ([1, 2, 3, 4, 5] if bad_day else [3, 4, 5])
    assert server.epochs_of("active")[-3:] == [4, 5, 6]


def test_a_clock_that_goes_wrong_later_is_put_right_by_two_bulletins_that_agree(tmp_path):
    server = Server(clock := Clock())
    with server.connect(tmp_path / "db", clock=lambda: clock() - (400 * 86_400 if clock.days > 1 else 0)) as client:
        for day in range(6):
            clock.days = day + 0.5
            if day in (0, 3, 4):
                client.record(True)
            server.announce(range(1, day + 1))
            client.sync()
    assert server.epochs_of("turn") == [1, 4, 5]


@pytest.mark.parametrize(
    ("part", "key", "change"),
    [("estimate", "floor_ticks", -10), ("vote", "no_ticks", -10), ("vote", "yes_ticks", 2**51)],
)
def test_a_plan_that_costs_more_than_its_epsilon_is_refused(tmp_path, part, key, change):
    plan = copy.deepcopy(PLAN)
    plan["plans"][0][part][key] += change
    with pytest.raises(InputError, match=r"ε|epsilon"):
        Client(plan, tmp_path / "db", "https://collector.example")
    assert not (tmp_path / "db").exists()


def test_compile_writes_what_a_client_takes(ldpstream):
    said = ldpstream("compile", write_study(metrics.keys())).out
    assert "at most ε = 3" in said
    assert "event, ms, battery, screen, platform, version" in said
    with Client("plan.json", "db", "https://collector.example") as client:
        client.record({"event": "request", "ms": 80, "version": "2.10"})
        with pytest.raises(InputError, match="needs an event's fields"):
            client.record(True)
        with pytest.raises(InputError, match="ms"):
            client.record({"event": "request", "ms": "slow"})
    assert "should end in .json" in ldpstream("compile", "study.toml", "--out", "plan.txt", status=2).err


@pytest.mark.parametrize(
    "content", [b"", b"[]", b"{}", b"\xff\x00", to_json(PLAN).encode()[:-9], b"[" * 99_999], ids=len
)
def test_a_damaged_plan_is_named(tmp_path, content):
    (tmp_path / "plan.json").write_bytes(content)
    with pytest.raises(InputError, match=r"plan.json is not a compiled plan.*ldpstream compile"):
        Client(tmp_path / "plan.json", tmp_path / "db", "https://collector.example")
