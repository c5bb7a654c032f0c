import gc
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from confluent_kafka import Producer
from hypothesis import settings

from support import worlds
from support.beam_signatures import remember_signatures
from support.command import Command

LONG = set(Path(__file__).with_name("long.txt").read_text().splitlines())

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
remember_signatures()


def pytest_itemcollected(item):
    if item.nodeid in LONG:
        item.add_marker("long")


def pytest_collection_finish():
    """Python would otherwise search all that the imports made for cycles, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def key_file(tmp_path):
    path = tmp_path / "study.key"
    path.write_bytes(worlds.key())
    return path


@pytest.fixture
def ldpstream(tmp_path, monkeypatch, capsys):
    """The `ldpstream` command, run in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)
    return Command(monkeypatch, capsys)


@pytest.fixture
def kafka():
    """librdkafka's mock cluster, which speaks the real protocol on loopback."""
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    broker = next(iter(producer.list_topics(timeout=10).brokers.values()))

    def send(values):
        for number, value in enumerate(values):
            producer.produce("events", value, partition=number % 3)
        producer.flush()

    send.address = f"{broker.host}:{broker.port}"
    return send


@pytest.fixture
def webhook(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.posts += [body] if server.status == 200 else []
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.status = [], 200
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("HOOK", f"http://127.0.0.1:{server.server_port}/secret-path")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()
