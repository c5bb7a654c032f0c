"""Records what a release stores, and what it publishes when it goes on. The tests replay the records.

Run it once for each release, from an empty folder, with that release installed and its tests/ on PYTHONPATH:

    python record.py TARGET
"""

import io
import json
import shutil
import subprocess
import sys
import tarfile
import uuid
from contextlib import chdir
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from confluent_kafka import Producer
from surface import surface

from ldpstream.devices import Client
from ldpstream.devices.serving import local_desk
from ldpstream.schemas import load_study
from support import worlds
from support.collectors import Clock, call, collector, move_to
from support.command import between, drop, messages, write_study
from support.worlds import ITEMS, ItemWorld, World

SUDDEN = {"epsilon": 8.0, "users": 300, "expect": {"changes": 2, "smallest_change": 0.7}}
PAPER = {"calibration": "paper", "epsilon": 30.0, "users": 120, "expect": {"events_per_epoch": 1000}}
RATES = [0.05] * 3 + [0.95] * 5 + [0.05] * 4
SHARES = [[0.95, 0.05, 0, 0]] * 3 + [[0, 0.05, 0, 0.95]] * 5 + [[0, 0.05, 0.95, 0]] * 4
HALF = 5.5
STUDIES = {
    "rate": (worlds.study_keys(**SUDDEN), World.draw(RATES, 300, active=0.9)),
    "paper": (worlds.study_keys(**PAPER), World.draw(RATES, 120, events=1000, active=0.95)),
    "dictionary": (worlds.study_keys(**SUDDEN, statistic=worlds.frequency()), ItemWorld.draw(SHARES, ITEMS, 300)),
    "discovery": (
        worlds.study_keys(**SUDDEN | {"users": 600}, statistic=worlds.frequency(None, longest=5)),
        ItemWorld.draw(SHARES, ITEMS, 600, dictionary=False),
    ),
    "paper-dictionary": (
        worlds.study_keys(**PAPER | {"expect": {"events_per_epoch": 200}}, statistic=worlds.frequency()),
        ItemWorld.draw(SHARES, ITEMS, 120, events=200),
    ),
}


def ldpstream(*words):
    subprocess.run([sys.executable, "-c", "from ldpstream.cli.main import main; main()", *map(str, words)], check=True)


def events(world):
    """Ids are UUIDs in capitals, which this release takes as they are."""
    table = world.table()
    table = table.set_column(1, "time", pc.floor_temporal(table["time"], 12, "hour"))
    table = table.sort_by([("time", "ascending"), ("user", "ascending")])
    ids = {name: str(uuid.uuid5(uuid.NAMESPACE_OID, name)).upper() for name in world.ids}
    return table.set_column(0, "user", pa.array([ids[name] for name in table["user"].to_pylist()]))


def gateway(study, source, with_key):
    keys, world = STUDIES[study]
    write_study(keys)
    parts = {"first": between(events(world), 0, HALF), "later": between(events(world), HALF, 99)}
    flags = ["--out", "out", "--keep-reports"]
    if with_key:
        Path("key").write_bytes(worlds.key())
        flags += ["--key", "key"]
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    broker = next(iter(producer.list_topics(timeout=10).brokers.values()))
    for name, table in parts.items():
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


def devices(name):
    """Stop between epoch 6's vote and its estimates, and note all that is recorded and said from then on."""
    (keys, world), clock, steps = STUDIES[name], Clock(0.5), []
    study, rows = load_study(write_study(keys)), list(zip(*world.rows(), strict=True))
    with collector(local_desk(study, Path("out"), None, True, clock), clock) as url:
        clients = [Client(study, f"live/{u}", url, user=u, key=worlds.key(), clock=clock) for u in world.ids]
        for client in clients:

            def noting(route, body=None, send=client._call):
                steps[-1]["reports"] += [body.decode()] if body else []
                return send(route, body)

            client._call = noting

        def record(epoch):
            own = [(int(user), value, float(weight)) for its, user, weight, value in rows if its == epoch]
            for user, value, weight in own:
                clients[user].record(value, weight)
            return [(world.ids[user], value, weight) for user, value, weight in own]

        record(0)
        for epoch in range(1, study.epochs.count + 1):
            for days, phase in ((epoch + 0.1, "vote"), (epoch + 0.6, "estimate")):
                move_to(clock, days, url, epoch, phase)
                if (epoch, phase) == (6, "estimate"):
                    for client in clients:
                        client.close()
                    shutil.copytree("out", "half")
                    shutil.copytree("live", "devices")
                    steps.clear()
                steps.append({"days": days, "bulletin": call(f"{url}/v1/bulletin")[1], "reports": [], "events": []})
                assert {client.sync() for client in clients} <= {"sent", "idle"}
            steps[-1]["events"] = record(epoch)
        move_to(clock, 99, url, study.epochs.count, "done")
    finish()
    shutil.rmtree("live")
    # Keep a few devices that only estimate, a few that vote at once, and a few that vote later.
    sent = [json.loads(body) for step in steps for body in step["reports"]]
    groups = [
        [report["user"] for report in sent if report["kind"] == "estimate"],
        [report["user"] for report in sent if report["kind"] == "vote"],
        [report["user"] for report in reversed(sent) if report["kind"] == "vote"],
    ]
    kept = {user for group in groups for user in list(dict.fromkeys(group))[:4]}
    for path in Path("devices").iterdir():
        if path.name not in kept:
            path.unlink()
    for step in steps:
        step["events"] = [event for event in step["events"] if event[0] in kept]
    Path("steps.json").write_text(json.dumps(steps, default=np.generic.item))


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
    for suffix, with_key in (("given-key", True), ("own-key", False)):
        for study in STUDIES:
            pack(target, f"run-{study}-{suffix}", gateway, study, "run", with_key)
        for source in ("folder", "kafka"):
            pack(target, f"{source}-rate-{suffix}", gateway, "rate", source, with_key)
    for study in ("rate", "discovery", "paper-dictionary"):
        pack(target, f"devices-{study}", devices, study)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
