import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ldpstream.pipelines.launch import cancel_on_flink

JOBS = [("a", "ours", "CANCELED"), ("b", "ours", "RUNNING"), ("c", "twice", "RUNNING"), ("d", "twice", "RESTARTING")]


@pytest.fixture
def master():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            jobs = [{"jid": jid, "name": name, "state": state} for jid, name, state in JOBS]
            self.answer(200, {"jobs": jobs} if self.path == "/jobs/overview" else {})

        def do_PATCH(self):
            server.patched.append(self.path)
            self.answer(202, {})

        def answer(self, status, body):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.patched, server.address = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("address", "name", "is_gone", "patched"),
    [
        ("{}", "ours", True, ["/jobs/b?mode=cancel"]),
        ("http://{}/", "ours", True, ["/jobs/b?mode=cancel"]),
        ("{}", "ended", True, []),
        ("{}", "twice", False, []),
        ("{}/not-flink", "ours", False, []),
        ("[auto]", "ours", False, []),
    ],
)
def test_only_the_one_running_job_of_that_name_is_cancelled(address, name, is_gone, patched, master):
    assert cancel_on_flink(address.format(master.address), name) is is_gone
    assert master.patched == patched
