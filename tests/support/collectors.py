"""Collectors on loopback, and a clock that tests can move."""

import json
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from ldpstream.devices.collector.server import listen, make_app, server_for
from support.command import wait_for

ORIGIN, DAY = 1_704_067_200, 86_400


class Clock:
    def __init__(self, days=0.0):
        self.days = days

    def __call__(self):
        return ORIGIN + self.days * DAY


@contextmanager
def collector(opening, clock, out="out", token=None, **access):
    with opening as store, listen("127.0.0.1", 0) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = server_for(make_app(store, Path(out, "public"), token, clock, **access))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()


def call(url, body=None, **headers):
    """Return the status, the body (parsed if it is JSON) and the headers."""
    data = body if isinstance(body, bytes | None) or hasattr(body, "__next__") else json.dumps(body).encode()
    try:
        response = urllib.request.urlopen(urllib.request.Request(url, data, headers), timeout=10)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        content = response.read()
        is_json = response.headers.get_content_type() == "application/json"
        return response.status, json.loads(content) if is_json else content.decode(), response.headers


def move_to(clock, days, url, epoch, phase):
    clock.days = days

    def is_there():
        bulletin = call(f"{url}/v1/bulletin")[1]
        return (bulletin["epoch"], bulletin["phase"]) == (epoch, phase)

    wait_for(is_there, 20)


def move_on(clock, days, *urls, out="out"):
    """In an adaptive study of daily epochs, let time pass in steps too short to be taken for downtime."""

    def has_looked(url):
        bulletin = call(f"{url}/v2/bulletin")[1]
        is_waiting = not bulletin["open"] and (days < 1 or bulletin["closed"])
        return is_waiting or bulletin["counted_at"] >= ORIGIN + days // 0.25 * DAY / 4

    def is_there():
        alive = (float(Path(out, "private/alive").read_text()) - ORIGIN) / DAY
        clock.days = max(clock.days + 0.0005, min(days, alive + 0.05))
        return alive >= days and all(map(has_looked, urls))

    wait_for(is_there)


def move_until_closed(clock, url, epoch):
    def is_closed():
        clock.days += 0.02
        return call(f"{url}/v2/bulletin")[1]["closed"] == epoch

    wait_for(is_closed)
