"""Records what a release stores, and what it publishes when it goes on. The tests replay the records.

Run it once for each release, from an empty folder, with that release installed and its tests/ on PYTHONPATH:

    python record.py TARGET

Change it first to cover what that release adds. `clients/js/test/record.ts` does the same for that client's files.
"""

import io
import json
import shutil
import subprocess
import sys
import tarfile
from contextlib import chdir
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
from confluent_kafka import Producer
from surface import surface

from ldpstream.devices import Client
from ldpstream.devices.collector.server import local_store
from support import fleet, metrics, worlds
from support.collectors import Clock, call, collector, move_on
from support.command import between, drop, messages, write_study
from support.device_life import live
from support.device_vectors import PATH
from support.releases import STEPS_LIVED, finish_collecting
from support.worlds import ITEMS, ItemWorld, World

RATES = [0.05] * 8 + [0.95] * 6 + [0.05] * 6
SHARES = [[0.95, 0.05, 0, 0]] * 8 + [[0, 0.05, 0, 0.95]] * 6 + [[0, 0.05, 0.95, 0]] * 6
HALF = 9.5
"""Just after a change, so that a burst is under way."""


def halves(world):
    table = world.table()
    table = table.set_column(1, "time", pc.floor_temporal(table["time"], 12, "hour"))
    table = table.sort_by([("time", "ascending"), ("user", "ascending")])
    return between(table, 0, HALF), between(table, HALF, 99)


def studies():
    """Return each one's keys, its first events and its later ones."""
    log = metrics.log(devices=300, first=1, last=6).sort_by("ts")
    discovery = worlds.adaptive_keys(20, epsilon=8.0, statistic=worlds.frequency(None, longest=5))
    rates = halves(World.draw(RATES, 1500, active=0.9))
    return {
        "rate": (worlds.adaptive_keys(20, epsilon=8.0), *rates),
        "endless": (worlds.adaptive_keys(horizon=16, epsilon=8.0), *rates),
        "discovery": (discovery, *halves(ItemWorld.draw(SHARES, ITEMS, 1500, dictionary=False))),
        "metrics": (metrics.keys(), metrics.on_days(log, 1, 4), metrics.on_days(log, 5, 6)),
    }


def ldpstream(*words):
    subprocess.run([sys.executable, "-c", "from ldpstream.cli.main import main; main()", *map(str, words)], check=True)


def gateway(study, source, with_key):
    keys, first, later = studies()[study]
    write_study(keys)
    flags = ["--out", "out", "--keep-reports"]
    if with_key:
        Path("key").write_bytes(worlds.key())
        flags += ["--key", "key"]
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    broker = next(iter(producer.list_topics(timeout=10).brokers.values()))
    for name, table in (("first", first), ("later", later)):
        pq.write_table(table, f"{name}.parquet", compression="zstd")
        until = ["--until", int(HALF)] * (name == "first")
        if source == "run":
            ldpstream("run", "study.toml", f"{name}.parquet", *flags)
        elif source == "folder":
            drop(table, f"in/{name}")
            ldpstream("stream", "study.toml", "--source", "in", "--idle", "0s", *until, *flags)
        else:
            for number, value in enumerate(messages(table)):
                producer.produce("events", value, partition=number % 3)
            producer.flush()
            topic = f"kafka://{broker.host}:{broker.port}/events"
            ldpstream("stream", "study.toml", "--source", topic, "--idle", "0s", *until, *flags)
        if name == "first":
            shutil.copytree("out", "half")
    finish()
    shutil.rmtree("in", ignore_errors=True)


def finish():
    shutil.move("out/public", "expected")
    shutil.rmtree("out")
    shutil.move("half", "out")


def collecting():
    """Stop with one epoch closed, and with the reports of the next in hand."""
    clock = Clock(0.05)
    write_study(fleet.KEYS)
    with collector(local_store(fleet.STUDY, Path("out"), None, True, clock, 1), clock) as url:
        clients = fleet.fleet([url], clock)
        for day in range(fleet.EPOCHS + 1):
            move_on(clock, day + 0.1, url)
            fleet.use_and_sync(clients)
        Path("stop.json").write_text(json.dumps({"days": clock.days, "bulletin": call(f"{url}/v2/bulletin")[1]}))
    shutil.copytree("out", "half")
    finish_collecting()
    finish()
    shutil.rmtree("devices")


def device_files():
    """Take the devices of the test vectors through their first steps."""
    for study in json.loads(PATH.read_text(encoding="utf-8"))["studies"]:
        begun = study | {"steps": study["steps"][:STEPS_LIVED]}
        for place, device in enumerate(study["devices"]):
            live(Client, begun, device["user"], device["clock_error"], f"{study['name']}/{place}")


def pack(target, name, make, *arguments):
    Path(name).mkdir()
    with chdir(name):
        make(*arguments)
        with tarfile.open(target / f"{name}.tar.xz", "w:xz") as archive:
            for path in sorted(path for path in Path().rglob("*") if path.is_file()):
                member = tarfile.TarInfo(path.as_posix())
                member.size = path.stat().st_size
                archive.addfile(member, io.BytesIO(path.read_bytes()))


def main(target):
    (target / "surface.json").write_text(json.dumps(surface(), indent=1, ensure_ascii=False) + "\n")
    for study in ("endless", "discovery", "metrics"):
        pack(target, f"run-{study}-given-key", gateway, study, "run", True)
    pack(target, "run-rate-own-key", gateway, "rate", "run", False)
    for source in ("folder", "kafka"):
        pack(target, f"{source}-rate-given-key", gateway, "rate", source, True)
    pack(target, "collector", collecting)
    pack(target, "device-files", device_files)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
