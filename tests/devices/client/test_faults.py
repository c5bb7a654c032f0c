"""Faults of the machine and of what lies between a device and its collector. Each passes, and is logged once."""

import json
import os
import resource
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from ldpstream.devices import Client
from ldpstream.devices.client.state import DeviceFile
from ldpstream.devices.collector.server import local_store
from support import worlds
from support.collectors import Clock, call, collector, move_to

STUDY = worlds.study(4, calibration="paper", epsilon=40.0, users=1000, expect={"events_per_epoch": 1000})
ADAPTIVE = worlds.study(4, calibration="adaptive")


@contextmanager
def limited(kind, most):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (most, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@contextmanager
def proxy(url):
    """It passes requests on, but answers a POST by itself while it has a `status`, and gives its `age` to a GET."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.agents.add(self.headers["User-Agent"])
            body = self.rfile.read(int(self.headers["Content-Length"] or 0)) or None
            status, reply = (server.status, "blocked") if body and server.status else call(url + self.path, body)[:2]
            self.send_response(status)
            self.send_header("Age", server.age)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.status, server.age, server.agents = f"http://127.0.0.1:{server.server_port}", 0, 0, set()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.mark.parametrize("is_new", [True, False])
@pytest.mark.parametrize("limit", [resource.RLIMIT_FSIZE, resource.RLIMIT_NOFILE], ids=["disk", "descriptors"])
def test_a_machine_that_runs_out_neither_crashes_the_application_nor_damages_the_device(ldpstream, limit, is_new):
    clock = Clock(0.5)
    with collector(local_store(ADAPTIVE, Path("out"), None, False, clock), clock) as url:
        Client(ADAPTIVE, "another" if is_new else "device", url, clock=clock).close()
        client = None

        def use():
            nonlocal client
            client = Client(ADAPTIVE, "device", url, clock=clock)
            client.record(True)
            return [client.set_enabled(True), client.sync()]

        # The limit is a child's, since it would also stop the collector and the test's own output.
        if (child := os.fork()) == 0:
            try:
                with limited(limit, 0):
                    during = use()
                client.record(True)
                Path("outcome").write_text(json.dumps([*during, client.sync()]))
            finally:
                os._exit(0)
        os.waitpid(child, 0)
    assert json.loads(Path("outcome").read_text()) == [False, "retry", "sent"]


def test_a_path_that_cannot_be_one_is_the_applications_mistake(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        Client(ADAPTIVE, tmp_path / "file/device", "https://collector.example")


def test_a_proxys_refusal_is_logged_once_and_loses_no_message(ldpstream, caplog):
    caplog.set_level("WARNING", "ldpstream.devices")
    clock = Clock(0.5)
    with (
        collector(local_store(STUDY, Path("out"), None, False, clock), clock) as url,
        proxy(url) as between,
        Client(STUDY, "device", between.url, clock=clock) as client,
    ):
        client.record(True)
        move_to(clock, 1.1, url, 1, "vote")
        between.status = 403
        assert [client.sync(), client.sync()] == ["retry"] * 2
        between.status = 0
        assert client.sync() == "sent"
    assert caplog.text.count("HTTP 403, which is from a proxy") == 1
    assert between.agents == {"ldpstream"}


def test_a_first_bulletin_that_a_cache_has_kept_sets_no_clock_back(ldpstream):
    clock, hours = Clock(0.1), 19
    with (
        collector(local_store(ADAPTIVE, Path("out"), None, False, clock), clock) as url,
        proxy(url) as cache,
        Client(ADAPTIVE, "device", cache.url, clock=Clock(0.1 + hours / 24)) as client,
    ):
        cache.age = hours * 3600
        client.sync()
    assert DeviceFile(Path("device")).load().clock_error == 0
