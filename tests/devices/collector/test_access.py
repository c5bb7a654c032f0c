"""Tokens, origins and caches, and clients that are set up wrongly."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import requests
from pydantic import ValidationError

from ldpstream.devices import Client, device_token
from ldpstream.devices.collector.server import local_store
from ldpstream.schemas.wire import REPORTS, TURN_REPORTS
from support import worlds
from support.collectors import Clock, call, collector, move_to
from support.command import write_study

STUDY, SECRET = worlds.study(1, users=100), worlds.key(7)


@contextmanager
def serving(clock, **access):
    with collector(local_store(STUDY, Path("out"), None, False, clock), clock, **access) as url:
        yield url


@contextmanager
def redirecting(target):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(301)
            self.send_header("Location", target + self.path)
            self.end_headers()

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_wrong_settings_are_told_apart_and_lose_no_message(ldpstream, caplog):
    caplog.set_level("ERROR", "ldpstream.devices")
    clock, token = Clock(0.5), device_token(SECRET, STUDY, "mine")

    def sync(url, token):
        with Client(STUDY, "device", url, token=token, user="mine", clock=clock) as client:
            client.record(True)
            return {client.sync(), client.sync()}

    with serving(clock, device_secret=SECRET) as url, redirecting(url) as old_url:
        assert sync(url, token) == {"idle"}
        move_to(clock, 1.6, url, 1, "estimate")
        assert sync(url, device_token(SECRET, STUDY, "theirs")) == sync(url, None) == {"unauthorized"}
        assert sync(f"{url}/v1", token) == {"wrong-url"}
        assert sync(old_url, token) == {"redirected"}
        assert sync(url, token) == {"sent", "idle"}
        assert call(f"{url}/v1/reports")[0] == 405
        report = {"fingerprint": STUDY.fingerprint, "user": "mine", "epoch": 1, "kind": "estimate", "value": 1}
        assert call(f"{url}/v1/reports", [report, report | {"user": "x"}], Authorization=f"Bearer {token}")[0] == 401
        figures = call(f"{url}/metrics")[1]
    for cause, count in (("wrong token", 5), ("wrong url", 2), ("redirected", 1)):
        assert f'ldpstream_misdirected_total{{cause="{cause}"}} {count}.0' in figures
    assert caplog.text.count("redirects reports") == 1
    assert token not in caplog.text


def test_origins_and_weak_tags(ldpstream):
    with serving(Clock(0.5), origins=["https://app.example"]) as url:
        headers = call(f"{url}/v1/bulletin", Origin="https://app.example")[2]
        assert headers["Access-Control-Allow-Origin"] == "https://app.example"
        assert "Access-Control-Allow-Origin" not in call(f"{url}/v1/bulletin", Origin="https://other.example")[2]
        for tags, status in ((f'"old", W/{headers["ETag"]}', 304), ('W/"old"', 200)):
            assert call(f"{url}/v1/bulletin", **{"If-None-Match": tags})[0] == status


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--allow-origin", "https://app.example/"], "no path or last slash"),
        (["--device-secret", "token"], "exactly 32 random bytes"),
        (["--device-secret", "study.key", "--token-file", "token"], "not both"),
    ],
)
def test_wrong_flags_are_refused(flags, words, ldpstream, key_file):
    Path("token").write_text("sesame")
    assert (
        words in ldpstream("serve", write_study(worlds.study_keys()), "--out", "out", "--port", 0, *flags, status=2).err
    )


def test_a_panel_member_that_syncs_only_in_the_morning_is_counted(ldpstream):
    clock = Clock(0.5)
    with serving(clock) as url, Client(STUDY, "device", url, clock=clock) as client:
        client.record(True)
        move_to(clock, 1.3, url, 1, "vote")
        assert [client.sync(), client.sync()] == ["sent", "idle"]
        move_to(clock, 2.3, url, 1, "done")
        assert [row["reports"] for row in call(f"{url}/v1/estimates")[1]] == [1]


def test_whatever_can_be_got_can_be_probed_with_head(ldpstream):
    with serving(Clock(0.5)) as url:
        replies = [requests.head(f"{url}/{route}", timeout=10) for route in ("healthz", "v1/bulletin", "metrics")]
    assert [(each.status_code, each.content) for each in replies] == [(200, b"")] * 3


@pytest.mark.parametrize(
    ("adapter", "body"),
    [
        (REPORTS, b"[%s{}]" % (b"{}," * 999)),
        (TURN_REPORTS, b"[%s{}]" % (b"{}," * 999)),
        (TURN_REPORTS, b'[{"segments": [%s1]}]' % (b"1," * 999)),
    ],
    ids=["v1", "v2", "segments"],
)
def test_a_body_full_of_errors_is_not_described_in_full(adapter, body):
    with pytest.raises(ValidationError) as refusal:
        adapter.validate_json(body)
    assert refusal.value.error_count() < 10
