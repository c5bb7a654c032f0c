"""Real clients of an adaptive study with metrics and segments, which sync once a day."""

import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from ldpstream.devices import Client
from ldpstream.devices.collector.server import forwarding_store
from ldpstream.pipelines.launch import beam_options
from ldpstream.pipelines.sources.endpoints import Endpoints
from ldpstream.pipelines.tally.loop import run_tally
from ldpstream.schemas import parse_study
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support import worlds
from support.collectors import call, collector, move_on, move_until_closed
from support.command import wait_for

DEVICES, EPOCHS = 160, 2
KEYS = {key: value for key, value in worlds.adaptive_keys(EPOCHS).items() if key not in ("statistic", "input")} | {
    "epsilon": 8.0,
    "segments": {"os": ["ios", "android"]},
    "alerts": [{"metric": "crashes", "segment": "os", "above": 0.2}],
    "metrics": [
        {"name": "crashes", "value": "crashed", "kind": "rate"},
        {"name": "screens", "value": "screen", "kind": "frequency", "dictionary": ["home", "cart"]},
    ],
}
STUDY = parse_study(KEYS)


def fleet(urls, clock, folder="devices"):
    plan, clients = json.loads(to_json(compiled(STUDY))), []
    for number, url in zip(range(DEVICES), itertools.cycle(urls)):
        clients.append(Client(plan, f"{folder}/{number}", url, user=str(number), key=worlds.key(), clock=clock))
        clients[-1]._hide_duration = lambda *_: None
    return clients


def use_and_sync(clients):
    """Half of the devices have iOS, where every session crashes."""

    def day(number, client):
        with client:
            client.record({"crashed": number % 2, "screen": "home", "os": ["android", "ios"][number % 2]})
            return client.sync()

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(day, itertools.count(), clients)) == {"sent"}


def follow(clock, urls, out):
    """Take the fleet through the study, whose grace is one epoch."""
    clients = fleet(urls, clock, f"devices-of-{out}")
    for day in range(EPOCHS + 1):
        move_on(clock, day + 0.1, *urls, out=out)
        use_and_sync(clients)
    move_on(clock, EPOCHS + 0.9, *urls, out=out)
    provisional = call(f"{urls[-1]}/v2/provisional")[1]
    move_until_closed(clock, urls[-1], EPOCHS)
    return provisional, call(f"{urls[-1]}/v2/estimates")[1]


class _Stopped(Exception):
    pass


@contextmanager
def forwarding(study, uri, out, clock, grace=None):
    """Run `tally` and two collectors, and yield their urls."""
    out, stop = Path(out).absolute(), threading.Event()

    def closed(rows):
        if stop.is_set():
            raise _Stopped

    def forwarder():
        return collector(forwarding_store(study, out, Endpoints().topic(uri), clock), clock, out)

    with ThreadPoolExecutor(1) as pool:
        work = (study, Endpoints().topic(uri), str(out), None, True, beam_options([]), closed, print, clock, grace)
        tally = pool.submit(run_tally, *work)
        try:
            wait_for(lambda: (out / "public/bulletin.json").exists() or tally.done())
            with forwarder() as one, forwarder() as other:
                yield [one, other]
        finally:
            stop.set()
    if not isinstance(tally.exception(), _Stopped):
        tally.result()
