import itertools
import re
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from http.client import HTTPException
from pathlib import Path
from unittest import mock

import pytest

from ldpstream.devices import Client
from ldpstream.devices.collector.server import forwarding_store, local_store
from ldpstream.pipelines.launch import beam_options
from ldpstream.pipelines.sources.endpoints import Endpoints
from ldpstream.pipelines.tally.loop import run_tally
from ldpstream.schemas import parse_study
from ldpstream.storage.folder import Folder
from support import worlds
from support.collectors import Clock, call, collector, move_to
from support.command import SCRIPT, avro_rows, protocol_alone, wait_for, write_parquet, write_study
from support.worlds import ITEMS, ItemWorld, World

PAPER = worlds.study_keys(4, calibration="paper", epsilon=30.0, users=120, expect={"events_per_epoch": 200})
SUDDEN = {"epsilon": 8.0, "users": 160, "expect": {"changes": 1, "smallest_change": 0.7}}


def case(name):
    if name == "paper":
        return PAPER, World.draw([0.02, 0.02, 0.98, 0.98], 120, events=200, active=[[0], [1], [1], [1]])
    if name == "mean":
        keys = worlds.study_keys(16, **SUDDEN, statistic={"kind": "mean", "range": [0, 1]})
        return keys, World.draw([0.1, 0.1, 0.9, 0.9], 160, active=0.9)
    keys = worlds.study_keys(16, **SUDDEN, statistic=worlds.frequency(None, longest=5))
    return keys, ItemWorld.draw([[0.9, 0.1, 0, 0]] * 2 + [[0, 0.1, 0, 0.9]] * 2, ITEMS, 160, dictionary=False)


def follow(study, world, clock, urls):
    """Take real clients through four epochs."""
    clients = [
        Client(study, f"devices/{user}", url, user=user, key=worlds.key(), clock=clock)
        for user, url in zip(world.ids, itertools.cycle(urls))
    ]
    for epoch, user, weight, value in zip(*world.rows(), strict=True):
        if epoch == 0:
            clients[user].record(value, weight)
    for epoch in range(1, 5):
        for days, phase in ((epoch + 0.1, "vote"), (epoch + 0.6, "estimate")):
            for url in urls:
                move_to(clock, days, url, epoch, phase)
            with ThreadPoolExecutor(16) as pool:
                assert set(pool.map(Client.sync, clients)) <= {"sent", "idle"}
        for its_epoch, user, weight, value in zip(*world.rows(), strict=True):
            if its_epoch == epoch:
                clients[user].record(value, weight)
    for client in clients:
        client.close()


def assert_equals_the_gateway(keys, world):
    """A collector hears only from the called, so only its count of active users may differ."""
    Path("gateway.avro").write_bytes(protocol_alone(keys, world))
    ours, theirs = (
        [row | {"active": 0} for row in avro_rows(f)[:4]] for f in ("out/public/estimates.avro", "gateway.avro")
    )
    assert ours == theirs
    assert sum(row["updated"] for row in ours) == 2


@pytest.mark.parametrize("name", ["paper", "mean", "items"])
def test_devices_over_http_equal_the_gateway(ldpstream, name):
    (keys, world), clock = case(name), Clock(0.5)
    study = parse_study(keys)
    with collector(local_store(study, Path("out"), None, True, clock), clock) as url:
        follow(study, world, clock, [url])
        move_to(clock, 99, url, study.epochs.count, "done")
        assert len(call(f"{url}/v1/estimates")[1]) == study.epochs.count
    assert_equals_the_gateway(keys, world)
    sent = sum(len(x.votes.users) + len(x.answers.users) for x in world.follow(study.plan())[0])
    assert len(avro_rows(*Path("out/public/reports").iterdir())) == sent
    events = write_parquet(world.table(), "events")
    assert "started by `serve`" in ldpstream("run", write_study(keys), events, "--out", "out", status=2).err


def test_two_collectors_and_a_beam_job_equal_the_gateway(ldpstream, kafka):
    (keys, world), clock = case("paper"), Clock(0.5)
    study, uri, out = parse_study(keys), f"kafka://{kafka.address}/events?linger.ms=0", Path("out").absolute()
    forged = {"fingerprint": study.fingerprint, "user": "forged", "epoch": 1, "kind": "vote", "value": 7}
    kafka([b"junk", str(forged).replace("'", '"').encode()])
    with ThreadPoolExecutor(1) as pool:
        work = (study, Endpoints().topic(uri), str(out), None, True, beam_options([]), len, print, clock)
        tally = pool.submit(run_tally, *work)
        try:
            wait_for((out / "public/bulletin.json").exists)
            with (
                collector(forwarding_store(study, out, Endpoints().topic(uri), clock), clock) as one,
                collector(forwarding_store(study, out, Endpoints().topic(uri), clock), clock) as other,
            ):
                follow(study, world, clock, [one, other])
                again = forged | {"user": world.ids[0], "epoch": 4, "kind": "estimate"}
                assert call(f"{other}/v1/reports", [again | {"value": 0}, again | {"value": 1}])[1]["accepted"] == 2
        finally:
            clock.days = 99
    tally.result()
    assert_equals_the_gateway(keys, world)


def test_what_the_collector_refuses(ldpstream):
    study, clock = worlds.study(4, users=10**5, expect={"changes": 1}), Clock(1.6)
    with collector(local_store(study, Path("out"), None, False, clock), clock, token="sesame") as url:

        def post(body, **headers):
            return call(f"{url}/v1/reports", body, **{"Authorization": "Bearer sesame"} | headers)[:2]

        report = {"fingerprint": study.fingerprint, "epoch": 1, "kind": "estimate", "value": 1}
        _, reply = post([report | {"user": str(number)} for number in range(50)])
        assert {refusal["reason"] for refusal in reply["refused"]} == {"not called"}
        idle = {refusal["index"] for refusal in reply["refused"]}
        good = report | {"user": str(min(set(range(50)) - idle))}
        assert post(good | {"value": 0}) == (200, {"accepted": 1, "refused": []})
        for change, status in [
            ({"user": str(min(idle))}, 403),
            ({"fingerprint": "0" * 32}, 409),
            ({"epoch": 2}, 409),
            ({"kind": "vote"}, 409),
            *(({"value": value}, 422) for value in (99, -1, 0.5, True, "1", 2**70)),
        ]:
            assert post(good | change)[0] == status
        assert post(b"{")[0] == post(b"[" * 9999)[0] == 422
        assert post(good, Authorization="Bearer wrong")[0] == 401
        assert post(b"{}", **{"Content-Length": str(10**10)})[0] == 413
        with suppress(OSError):  # the refusal may cut the upload short
            assert post(iter([b" " * 600_000] * 2))[0] == 413

        _, bulletin, headers = call(f"{url}/v1/bulletin")
        assert (bulletin["phase"], bulletin["last_update"]) == ("estimate", 1)
        assert headers["Cache-Control"] == "public, max-age=3600"
        assert call(f"{url}/v1/bulletin", **{"If-None-Match": headers["ETag"]})[0] == 304
        assert call(f"{url}/healthz")[0] == 200
        assert "/v1/reports" in call(f"{url}/openapi.json")[1]["paths"]
        assert f'ldpstream_reports_total{{outcome="accepted"}} {reply["accepted"] + 1}.0' in call(f"{url}/metrics")[1]

        move_to(clock, 2.1, url, 2, "vote")
        assert post(good)[0] == 409
        (row,) = call(f"{url}/v1/estimates")[1]
        assert row["reports"] == reply["accepted"]
        assert row["unbiased"] == pytest.approx(study.plan().estimate.debiased[1])


def test_a_passing_disk_fault_does_not_wedge_the_collector(ldpstream, monkeypatch):
    clock = Clock(1.1)
    with local_store(parse_study(PAPER), Path("out"), None, False, clock) as store:
        clock.days = 2.1
        with monkeypatch.context() as patch:
            patch.setattr(Folder, "publish", mock.Mock(side_effect=OSError("full")))
            with pytest.raises(OSError, match="full"):
                store.bulletin()
        assert (store.bulletin().epoch, store.bulletin().phase) == (2, "vote")
    assert len(avro_rows("out/public/estimates.avro")) == 1


def test_killed_under_load_every_acknowledged_report_counts_once(ldpstream):
    start = datetime.fromtimestamp(int(time.time()) - 90_000, UTC).isoformat()
    keys = PAPER | {"epochs": {"start": start, "length": "1d", "count": 4}}
    study, numbers, acknowledged, tried = parse_study(keys), itertools.count(), [], []
    report = {"fingerprint": study.fingerprint, "epoch": 1, "kind": "vote", "value": 1}

    def load(url):
        with suppress(OSError, HTTPException):
            while True:
                tried.append(user := str(next(numbers)))
                earlier = [report | {"user": again} for again in acknowledged[-2:]]
                if call(f"{url}/v1/reports", [*earlier, report | {"user": user}])[0] == 200:
                    acknowledged.append(user)

    command = [SCRIPT, "serve", write_study(keys), "--out", "out", "--port", "0"]
    for life in range(1, 4):
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as server:
            try:
                url = next(filter(None, (re.search(r"http://127\.0\.0\.1:\d+", line) for line in server.stdout)))[0]
                threads = [threading.Thread(target=load, args=(url,)) for _ in range(8)]
                for thread in threads:
                    thread.start()
                wait_for(lambda life=life: len(acknowledged) > 300 * life)
            finally:
                server.kill()
            assert "127.0.0.1" not in server.stdout.read()
        for thread in threads:
            thread.join()
    with local_store(study, Path("out"), None, True, lambda: time.time() + 10**6):
        counted = Counter(row["user"] for row in avro_rows(*Path("out/public/reports").iterdir()))
    assert set(acknowledged) <= counted.keys() <= set(tried)
    assert set(counted.values()) == {1}
    assert avro_rows("out/public/estimates.avro")[0]["votes"] == len(counted)
