"""`ldpstream serve` behind a real nginx, with the settings in deploy/. Run with `make test-proxy`."""

import itertools
import signal
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
import requests

from ldpstream.devices import Client
from ldpstream.schemas import parse_study
from support import worlds
from support.certificates import self_signed
from support.command import SCRIPT, wait_for, write_study
from support.engines import free_port, listening, serving

SETTINGS = Path(__file__).parents[2] / "deploy/collector/nginx.conf"
KEYS = worlds.adaptive_keys(epochs={"start": datetime.now(UTC).isoformat(), "length": "1d", "horizon": 365})


@pytest.fixture
def proxy(ldpstream, tmp_path, monkeypatch):
    """Yield the proxy's url, and what starts a collector behind it."""
    outer, inner, settings = free_port(), free_port(), SETTINGS.read_text()
    own = {"/tmp/": f"{tmp_path}/", "/etc/tls/": f"{tmp_path}/", ":8000": f":{inner}", " 8443": f" 127.0.0.1:{outer}"}
    for theirs, ours in own.items():
        settings = settings.replace(theirs, ours)
    unused = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in ("fastcgi", "uwsgi", "scgi"))
    Path("nginx.conf").write_text(settings.replace("http {", "http {" + unused))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(self_signed(tmp_path)[0]))
    command = ["nginx", "-c", tmp_path / "nginx.conf", "-g", "daemon off; master_process off; user root root;"]
    with serving(command, "nginx.log", outer), ExitStack() as stack:

        def start():
            serve = [SCRIPT, "serve", write_study(KEYS), "--out", "out", "--port", str(inner)]
            process = stack.enter_context(subprocess.Popen([*serve, "--allow-origin", "https://app.example"]))
            stack.callback(process.kill)
            wait_for(lambda: listening(inner))
            return process

        yield f"https://127.0.0.1:{outer}", start
    assert "127.0.0.1" not in Path("nginx.log").read_text()


def test_no_acknowledged_report_is_lost_in_a_restart_under_load(proxy):
    (url, start), stop, acknowledged, statuses = proxy, threading.Event(), [], set()
    promise = {"fingerprint": parse_study(KEYS).fingerprint, "epoch": 1, "kind": "active", "metric": 0}

    def send(sender):
        with requests.Session() as session:
            for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                reply = session.post(f"{url}/v2/reports", json=promise | {"user": f"{sender}-{number}"}, timeout=30)
                statuses.add(reply.status_code)
                if reply.status_code == 200:
                    acknowledged.append(f"{sender}-{number}")
                else:
                    time.sleep(0.1)

    with ThreadPoolExecutor(16) as pool:
        senders = [pool.submit(send, sender) for sender in range(16)]
        try:
            for ending in (signal.SIGTERM, signal.SIGKILL, signal.SIGTERM):
                collector, enough = start(), len(acknowledged) + 1500
                wait_for(lambda enough=enough: len(acknowledged) > enough)
                collector.send_signal(ending)
                assert collector.wait(10) == (0 if ending == signal.SIGTERM else -ending)
        finally:
            stop.set()
    assert [each.result() for each in senders] == [None] * 16
    assert {200, 502} <= statuses <= {200, 429, 502}
    with closing(sqlite3.connect("out/private/reports.sqlite")) as database:
        assert set(acknowledged) <= {user for (user,) in database.execute("SELECT user FROM turns")}


def test_the_bulletin_is_cached_for_each_origin_and_nothing_else_is(proxy):
    url, start = proxy
    collector, page = start(), {"Origin": "https://app.example"}
    assert requests.head(f"{url}/healthz", timeout=30).status_code == 200
    assert requests.get(f"{url}/metrics", timeout=30).status_code == 404

    def bulletins():
        return [requests.get(f"{url}/v2/bulletin", headers=headers, timeout=30) for headers in ({}, page)]

    wait_for(lambda: int(bulletins()[0].headers["Cache-Control"].partition("=")[2]) > 20 and time.time() % 600 < 580)
    fresh = bulletins()
    collector.kill()
    collector.wait()
    plain, of_page = bulletins()
    assert [plain.content, of_page.content] == [each.content for each in fresh]
    assert of_page.headers["Access-Control-Allow-Origin"] == page["Origin"]
    assert requests.get(f"{url}/healthz", timeout=30).status_code == 502


def test_a_device_says_that_it_distrusts_the_certificate_and_loses_nothing(proxy, monkeypatch, caplog, tmp_path):
    url, start = proxy
    start()
    with Client("study.toml", "device", url) as client:
        client.record(True)
        assert [client.sync(), client.sync()] == ["retry"] * 2
        assert caplog.text.count("CERTIFICATE_VERIFY_FAILED") == 1
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "tls.crt"))
        assert client.sync() == "sent"
