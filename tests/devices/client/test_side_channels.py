"""What a collector can see of a sync, other than its reports, does not depend on the values."""

import random
import sqlite3
import sys
import threading
from collections import Counter
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from ldpstream.devices import Client
from ldpstream.devices.client.sums import Slots, Sum
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.protocol.items import NONE, Items
from ldpstream.protocol.noise import digest
from ldpstream.protocol.user import randomizers, users
from ldpstream.protocol.user.activity import ONE, History
from ldpstream.schemas import parse_study
from support import worlds
from support.collectors import Clock
from support.scripted_collector import RESPONDENTS, VOTERS, ScriptedCollector

ITEMS = [f"{number:03}" * (1 + number % 20) for number in range(80)]
ADAPTIVE = parse_study(worlds.adaptive_keys(9, statistic=worlds.frequency(None)))
TUNED = worlds.study(16, users=10**6, statistic=worlds.frequency(None), expect={"changes": 2, "smallest_change": 0.3})
PAPER = worlds.study(
    3, calibration="paper", epsilon=30.0, users=500, expect={"events_per_epoch": 200}, statistic=worlds.frequency(ITEMS)
)


def seated(role):
    assignments = TUNED.plan().roles.assign(digest(map(str, range(9999))), TUNED.fingerprint)
    return str(np.flatnonzero((assignments.role == role) & (assignments.cohort == 1))[0])


def call_respondents(collector):
    collector.open([1, 2], RESPONDENTS)
    yield


def call_voters(collector):
    collector.open([1, 2], VOTERS)
    yield


def put_the_clock_back(collector):
    """The second bulletin shows that the device's clock is ahead, so its second epoch is joined to its first."""
    collector.open([], {})
    collector.bulletin |= {"time": Clock(0.1)(), "epoch": 1, "time_step": 86_400}
    yield
    collector.bulletin |= {"time": Clock(0.5)(), "time_step": 600}
    yield
    collector.clock.days = 3.5
    collector.open([1], RESPONDENTS)
    collector.bulletin |= {"time": Clock(1.5)(), "epoch": 2}
    yield


def go_through_phases(collector):
    for epoch, phase in ((1, "estimate"), (2, "vote")):
        collector.begin_phase(epoch, phase)
        yield


def work_of_syncs(collector, path, user, items, script, monkeypatch):
    """Return how often each function is called, the sizes of the histograms, and the bytes of sums and memory."""
    calls, sizes = Counter(), []

    def note_sizes(module, name, place):
        original = getattr(module, name)

        def noting(*given):
            sizes.append(len(given[place].histograms.keys))
            return original(*given)

        patch.setattr(module, name, noting)

    def count(frame, event, called):
        if event in ("call", "c_call") and "ldpstream" in frame.f_code.co_filename:
            calls[frame.f_code.co_qualname, getattr(called, "__name__", "")] += 1

    with collector.connect(path, user, key=worlds.key()) as client, monkeypatch.context() as patch:
        note_sizes(randomizers, "noisy_answers", 1)
        note_sizes(users, "observe", 2)
        for collector.clock.days in (0.5, 1.5):
            for item in items:
                client.record(item)
        collector.clock.days = 2.5
        for _ in script(collector):
            with closing(sqlite3.connect(path)) as db:
                stored = "SELECT sum(length(slots)), (SELECT length(CAST(record AS TEXT) ->> 'memory') FROM device)"
                sizes.append(db.execute(f"{stored} FROM sums").fetchone())
            sys.setprofile(count)
            try:
                assert client.sync() in ("sent", "idle")
            finally:
                sys.setprofile(None)
    # Records are decoded through a cache.
    return {key: times for key, times in calls.items() if not key[0].startswith(("_decoded", "from_plain"))}, sizes


@pytest.mark.parametrize(
    ("study", "user", "script"),
    [
        (ADAPTIVE, None, call_respondents),
        (ADAPTIVE, None, call_voters),
        (ADAPTIVE, None, put_the_clock_back),
        (TUNED, seated(0), go_through_phases),
        (TUNED, seated(1), go_through_phases),
        (PAPER, None, go_through_phases),
    ],
    ids=["respondent", "voter", "wrong clock", "tuned voter", "tuned respondent", "paper"],
)
def test_a_sync_does_the_same_work_for_many_items_as_for_one(study, user, script, tmp_path, monkeypatch):
    collector = ScriptedCollector(study)
    _, one, many = (
        work_of_syncs(collector, tmp_path / name, user, items, script, monkeypatch)
        for name, items in (("to fill the caches", ITEMS[:1]), ("one", ITEMS[:1]), ("many", ITEMS))
    )
    assert one == many
    assert any(isinstance(size, int) for size in one[1]), "the device was not called"


@pytest.mark.parametrize("sums", [[], [(0, b"", 0, 0)], [(5, b"five", 9, 0)]], ids=["none", "no weight", "one"])
def test_a_table_with_few_items_or_no_weight_is_as_large_as_any(sums):
    slots = Slots.of(ADAPTIVE.plan(), "1", 0)
    table, full = slots.packed(map(Sum._make, sums)), slots.packed(Sum(n, b"x" * n, 1, 0) for n in range(999))
    assert len(table) == len(full)
    ours, theirs = (slots.activity(each).histograms.with_none() for each in (table, full))
    assert len(ours.keys) == len(theirs.keys)
    assert set(ours.keys) == ({item for item, _, weight, _ in sums if weight} or {NONE})
    assert slots.activity(table).events[0] * ONE == sum(weight for _, _, weight, _ in sums)


def test_spare_slots_change_no_sample():
    slots, keys, weights = Slots.of(ADAPTIVE.plan(), "1", 0), np.array([9, 3, 2**40]), np.array([7, 11, 3]) * ONE
    padded = slots.activity(slots.packed(Sum(key, b"", weight, 0) for key, weight in zip(keys, weights, strict=True)))
    plain = History.of(np.ones(3, int), np.zeros(3, int), weights, Items(keys)).activity
    draws, all_the_same = np.random.default_rng(0).integers(2**53, size=500), np.zeros(500, int)
    ours, theirs = (each.histograms[all_the_same].sample(draws).keys for each in (padded, plain))
    assert ours.tolist() == theirs.tolist()


def test_merging_keeps_each_buckets_weight_and_each_items_on_average(monkeypatch):
    monkeypatch.setattr("secrets.randbelow", random.Random(0).randrange)
    slots, sums = Slots.of(ADAPTIVE.plan(), "1", 0), [Sum(n, b"", 1 if n < 150 else 3, 0) for n in range(300)]

    def bucket_weights(some):
        items, _, weights, _ = zip(*some, strict=True)
        return np.bincount(mix(np.array(items) ^ digest(["1"]).view("<i8")[0]) % 32, weights).tolist()

    tables = [slots.unpacked(slots.packed(sums)) for _ in range(200)]
    assert all(bucket_weights(kept) == bucket_weights(sums) for kept in tables)
    # No bucket has 0.08 of the weight, so by Hoeffding's bound 200 tables are this far off once in 10^7 times.
    light = sum(each.weight for kept in tables for each in kept if each.item < 150)
    assert light / (200 * 600) == pytest.approx(0.25, abs=0.06)


def test_nothing_that_a_collector_hands_out_comes_back(tmp_path):
    heard = []

    class Tagging(BaseHTTPRequestHandler):
        def do_GET(self):
            heard.append(dict(self.headers))
            self.send_response(200)
            for name, value in (("ETag", '"7"'), ("Set-Cookie", "id=7"), ("Last-Modified", self.date_time_string())):
                self.send_header(name, value)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Tagging) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            with Client(ADAPTIVE, tmp_path / "db", f"http://127.0.0.1:{server.server_port}") as client:
                assert [client.sync(), client.sync()] == ["retry"] * 2
        finally:
            server.shutdown()
    assert heard[0] == heard[1]
    assert set(heard[0]) == {"Host", "User-Agent", "Accept-Encoding", "Connection"}
