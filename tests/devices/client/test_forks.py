"""A client that is carried across a fork spends once."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

# The parent uses its client, forks, and closes. The child then syncs, and so does a process that opens the file anew.
PROGRAM = """
import ctypes, json, os, sys
from ldpstream.devices import Client

study = json.load(open(sys.argv[1], encoding="utf-8"))["studies"][0]
first, second = study["steps"][:2]
bulletin = json.dumps(second["bulletin"]).replace('"pace": 0.4', '"pace": 99').encode()
now = first["time"]

def network(route, body=None):
    if body:
        os.write(1, body + b"\\n")
    return b'{"accepted": 1, "refused": []}' if body else bulletin

def connect():
    client = Client(study["plan"], "db", "http://127.0.0.1:1", user="1", clock=lambda: now)
    client._call = network
    return client

client = connect()
client.record(True)
now = second["time"]
wait, go = os.pipe()
if not (os.fork() if sys.argv[2] == "python" else ctypes.PyDLL(None).fork()):
    os.read(wait, 1)
    client.sync()
    os._exit(0)
client.close()
other = connect()
other._hide_duration = lambda *_: (os.write(go, b"x"), os.wait())
other.sync()
"""


@pytest.mark.parametrize("forked_by", ["python", "c"])
def test_a_child_and_another_process_send_one_answer(forked_by, tmp_path):
    vectors = Path(__file__).parents[3] / "docs/device-vectors.json"
    words = [sys.executable, "-c", PROGRAM, vectors, forked_by]
    ran = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=60)
    assert [
        report["kind"] for line in ran.stdout.splitlines() for report in json.loads(line) if "estimate" in report
    ] == ["turn"]
