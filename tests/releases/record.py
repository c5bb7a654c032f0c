"""Records what a release stores, and what it publishes when it goes on. The tests replay the records.

Run it once for each release, from an empty folder, with that release installed and its tests/ on PYTHONPATH:

    python record.py TARGET

It writes only the files that TARGET lacks, since a record never changes. It needs Chromium and the release's
JavaScript bundle. Change it first to cover what that release adds.
`clients/js/test/record.ts` does the same for that client's files.
"""

import gzip
import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from confluent_kafka import Producer
from playwright.sync_api import sync_playwright
from surface import surface

from ldpstream.devices import Client
from support import browser_life, fleet, metrics, user_side, worlds
from support.collectors import DAY, ORIGIN, Clock, call, move_on
from support.command import between, drop, messages, write_study
from support.device_life import KEY, live
from support.device_vectors import PATH
from support.internals import collecting, publishing_ids
from support.releases import STEPS_LIVED, finish_collecting, follow
from support.worlds import ITEMS, ItemWorld, World

RATES = [0.05] * 8 + [0.95] * 6 + [0.05] * 6
SHARES = [[0.95, 0.05, 0, 0]] * 8 + [[0, 0.05, 0, 0.95]] * 6 + [[0, 0.05, 0.95, 0]] * 6
HALF = 9.5
"""Just after a change, so that a burst is under way."""
BUNDLE = Path(browser_life.__file__).parents[2] / "clients/js/dist/ldpstream.min.js"


def halves(world, half=HALF):
    table = world.table()
    table = table.set_column(1, "time", pc.floor_temporal(table["time"], 12, "hour"))
    table = table.sort_by([("time", "ascending"), ("user", "ascending")])
    return between(table, 0, half), between(table, half, 99)


def with_voters():
    """Return a study with each kind of metric, which is stopped in epoch 5 while its first voters are live.

    Up to then 1 user in 60 changes in each epoch, too few for an update, so some voters have spent their yes. In epoch
    7 everyone changes, which shows who has kept an anchor and a yes.
    """
    user, epoch = (each.ravel() for each in np.meshgrid(np.arange(8000), np.arange(1, 10)))
    is_high = (user % 60 < np.minimum(epoch, 5) - 1) ^ (epoch >= 7)
    columns = {
        "user": user,
        "time": worlds.START + (24 * epoch - 12).astype("timedelta64[h]"),
        "weight": np.full(len(user), 200),
        "rate": np.where(is_high, 0.8, 0.1),
        "number": np.where(is_high, 70, 20),
        "item": np.where(is_high, "/home", "café"),
        "os": np.where(user % 3, "android", "ios"),
        "version": np.where(user % 10 < epoch, "2.1", "2.0"),
    }
    kinds = [
        {"name": "rate", "value": "rate"} | user_side.RATE,
        {"name": "mean", "value": "number"} | user_side.MEAN,
        {"name": "distribution", "value": "number"} | user_side.DISTRIBUTION,
        {"name": "frequency", "value": "item"} | user_side.DICTIONARY,
    ]
    segments = {"os": ["ios", "android"], "version": "any"}
    keys = user_side.study_keys(user_side.METRICS, horizon=20, segments=segments) | {"metrics": kinds}
    table = pa.table(columns)
    return keys, between(table, 0, 5), between(table, 5, 99)


def with_new_questions():
    """Return the study with voters, which has been amended and has a focus under way at the stop, and an alert firing.

    Its second amendment comes after the stop.
    """
    keys, first, later = with_voters()
    any_high = {"name": "any", "value": "number", "kind": "rate", "above": 50, "per_user": "any"}
    filtered = {"name": "filtered", "value": "number", "where": {"os": {"not": ["ios"]}}, "private_filter": True}
    amendments = [
        {"from": 3, "retire": ["distribution"], "metrics": [any_high, filtered | user_side.MEAN]},
        {"from": 8, "shares": {"rate": 3}, "horizon": 30},
    ]
    focus = [{"metric": "rate", "segment": "version=2.1", "answers": 100, "over": 8}]
    return keys | {"amendments": amendments, "focus": focus, "alerts": [{"metric": "mean", "below": 60}]}, first, later


def with_fixed_roles():
    """Return `tuned` and `paper` studies that have had an update by the stop, and have another after it."""
    rates, shares = [0.02] * 3 + [0.98] * 4 + [0.02] * 3, [SHARES[0]] * 3 + [SHARES[8]] * 4 + [SHARES[-1]] * 3
    mean, items = {"kind": "mean", "range": [0, 1]}, worlds.frequency()
    tuned = {"epsilon": 8.0, "users": 2000, "expect": {"changes": 2, "smallest_change": 0.5}}
    paper = {"calibration": "paper", "epsilon": 20.0, "users": 600, "expect": {"events_per_epoch": 1000}}
    users = {
        "tuned-mean": (tuned | {"statistic": mean, "polls": 2}, World.draw(rates, 2000, 100, 0.9)),
        "tuned-dictionary": (tuned | {"statistic": items}, ItemWorld.draw(shares, ITEMS, 2000, 20, 0.9)),
        "paper-mean": (paper | {"statistic": mean}, World.draw(rates, 600, 1000, 0.95)),
        "paper-dictionary": (paper | {"statistic": items}, ItemWorld.draw(shares, ITEMS, 600, 1000, 0.95)),
    }
    return {name: (worlds.study_keys(10, **keys), *halves(world, 5.5)) for name, (keys, world) in users.items()}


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
        "voters": with_voters(),
        "questions": with_new_questions(),
    } | with_fixed_roles()


def command(*words):
    program = "from ldpstream.cli.main import main; import support.internals as i; i.publishing_ids().start(); main()"
    subprocess.run([sys.executable, "-c", program, *map(str, words)], check=True)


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
        until = ["--until", int(HALF)] if name == "first" else []
        if source == "run":
            command("run", "study.toml", f"{name}.parquet", *flags)
        elif source == "job":
            follow(table, 5 if name == "first" else 99)
        elif source == "folder":
            drop(table, f"in/{name}")
            command("stream", "study.toml", "--source", "in", "--idle", "0s", *until, *flags)
        else:
            for number, value in enumerate(messages(table)):
                producer.produce("events", value, partition=number % 3)
            producer.flush()
            topic = f"kafka://{broker.host}:{broker.port}/events"
            command("stream", "study.toml", "--source", topic, "--idle", "0s", *until, *flags)
        if name == "first" and study == "questions":
            Path("erase.txt").write_text("\n".join(map(str, range(0, 8000, 10))))
            command("forget", "out", "--users", "erase.txt")
        if name == "first":
            shutil.copytree("out", "half")
    finish()
    shutil.rmtree("in", ignore_errors=True)


def finish():
    shutil.move("out/public", "expected")
    shutil.rmtree("out")
    shutil.move("half", "out")


def collector():
    """Stop with one epoch closed, and with the reports of the next in hand."""
    clock = Clock(0.05)
    write_study(fleet.KEYS)
    with collecting(clock, 1) as url:
        clients = fleet.fleet([url], clock)
        for day in range(fleet.EPOCHS + 1):
            move_on(clock, day + 0.1, url)
            fleet.use_and_sync(clients)
        Path("stop.json").write_text(json.dumps({"days": clock.days, "bulletin": call(f"{url}/v2/bulletin")[1]}))
    shutil.copytree("out", "half")
    finish_collecting()
    finish()
    shutil.rmtree("devices")


def collector_with_voters():
    """Stop with two epochs closed and three open. A third of the devices have yet to report on the last two."""
    clock, grace, posted = Clock(0.05), 3, []
    write_study(worlds.adaptive_keys(horizon=20, epsilon=8.0, input={}, segments={"os": ["ios", "android"]}))
    command("compile", "study.toml")

    def use(number, day):
        with Client("plan.json", f"devices/{number}", url, user=str(number), key=KEY, clock=clock) as client:
            client._hide_duration = lambda *_: None
            client.record({"value": number % 4 == 0, "os": ["ios", "android"][number % 2]}, 50)
            if number % 3 or day < 4:
                client.sync()

    def noting(route, body=None):
        posted.extend(json.loads(body or "[]"))
        return json.dumps({"accepted": 1, "refused": []} if body else bulletin).encode()

    def hold_back(number):
        with Client("plan.json", f"devices/{number}", url, clock=clock) as client:
            client._call = noting
            client.sync()

    with publishing_ids(), collecting(clock, grace) as url, ThreadPoolExecutor(4) as pool:
        for day in range(6):
            move_on(clock, day + 0.1, url)
            list(pool.map(use, range(450), [day] * 450))
        bulletin = call(f"{url}/v2/bulletin")[1]
    list(map(hold_back, range(0, 450, 3)))
    Path("stop.json").write_text(
        json.dumps({"days": clock.days, "grace": grace, "bulletin": bulletin, "reports": posted})
    )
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


def compiled(keys):
    command("compile", write_study(keys))
    return json.loads(Path("plan.json").read_text(encoding="utf-8"))


def steps_under(plan, schedules, events_in):
    """Return steps as in docs/device-vectors.json: a device records on each day, and syncs after every third."""
    decisions, calls, steps = {each["epoch"]: each for each in user_side.decisions(schedules)}, [], []
    decision = {"schedule": {"voters_since": 0}}
    for epoch in range(1, max(schedules) + 2):
        now = ORIGIN + (epoch - 0.5) * DAY
        steps.append({"time": now, "events": events_in(epoch)})
        if len(calls) == 3:
            bulletin = {"fingerprint": plan["fingerprint"], "plans": plan["plan_hashes"], "epoch": epoch}
            steps[-1]["bulletin"] = bulletin | {"closed": epoch - 4, "open": calls, "time": now, "time_step": 600}
            calls = []
        voters_since = decision["schedule"]["voters_since"]
        decision = decisions.get(epoch, decision) | {"epoch": epoch}
        own = {"decision": decision, "voters_since": voters_since, "changed": False}
        calls.append({"epoch": epoch, "deadline": now + 4 * DAY, "metrics": [own] * len(plan["plans"])})
    return steps


def device_lives():
    """Return devices' whole lives under the schedules of `user_side`, for both clients to repeat.

    Of many devices, one is kept for each metric, role and time of being called.
    """

    def rate(epoch):
        return [[0.3 + 0.004 * epoch + 0.06 * (epoch // 10), 400]]

    def seldom(epoch):
        return [[20 + 2 * epoch, 300.5]] if epoch > 2 and epoch % 5 in (0, 1, 3) else []

    def fields(epoch):
        return [[{"number": 25 * (1 + epoch // 13), "item": user_side.ITEMS[epoch // 9], "os": "ios"}, 100]]

    lives = {
        "a rate": (user_side.study_keys(user_side.RATE, count=user_side.EPOCHS), rate),
        "a mean, with no end": (user_side.study_keys(user_side.MEAN, horizon=12, tolerance=0.03), seldom),
        "metrics": (user_side.SHIPPED, fields),
    }
    studies = []
    for name, (keys, events_in) in lives.items():
        plan, devices = compiled(keys), {}
        study = {"name": name, "plan": plan, "steps": steps_under(plan, user_side.SCHEDULES, events_in)}
        for number in range(60):
            life = live(Client, study, f"device-{number}", 0)
            reports = [report for reports in life["sent"] for report in reports]
            first = next((report for report in reports if report.keys() & {"vote", "estimate"}), {"epoch": 0})
            period = first["epoch"] // 10 if len(plan["plans"]) == 1 else 0
            kind = (life["metric"], browser_life.spent(reports), period)
            devices.setdefault(kind, {"user": f"device-{number}", "clock_error": 0} | life)
        studies.append(study | {"devices": list(devices.values())})
    return studies


def browser_devices():
    """Return what Chromium had stored of some devices at the stop, and what each sent before and after it."""
    plan = compiled(user_side.study_keys(user_side.RATE, count=12))
    schedules = {1: {"pace": 1.0, "voters_since": 1, "voter_hazard": 0.4}, 12: {}}
    habits = {
        "changes after the stop": lambda epoch: [[0.9 if epoch > 8 else 0.1, 200]],
        "changes before it too": lambda epoch: [[0.9 if 2 < epoch <= 8 else 0.1, 200]],
    }
    steps, devices = {name: steps_under(plan, schedules, events_in) for name, events_in in habits.items()}, {}
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium")) as browser,
    ):
        page = browser_life.open_page(browser.new_context(), BUNDLE)
        for number in range(24):
            user, habit = f"device-{number}", list(habits)[number % 2]
            page.evaluate("indexedDB.deleteDatabase('ldpstream')")
            first_steps = steps[habit][: browser_life.STEPS_LIVED]
            before = browser_life.live(page, plan, user, first_steps, lot=number / 24, loses_last_reply=True)
            stored = browser_life.dump(page)
            after = browser_life.live(page, plan, user, steps[habit][browser_life.STEPS_LIVED :])
            device = {"user": user, "habit": habit, "before": before, "databases": stored, "after": after}
            devices.setdefault((browser_life.spent(before), browser_life.spent(after)), device)
    return {"plan": plan, "steps": steps, "devices": list(devices.values())}


def outcomes_on_the_users_side():
    found = {}
    for name, pin in user_side.PINS.items():
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            found[name] = pin(command)
    return found


def write(path, make, *arguments):
    """Run `make` in an empty folder. Store what it leaves there, for an archive, or else the data that it returns."""
    if path.exists():
        return
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        data = make(*arguments)
        if path.suffix == ".json":
            path.write_text(json.dumps(data, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        elif path.suffix == ".gz":
            path.write_bytes(gzip.compress(json.dumps(data).encode(), mtime=0))
        else:
            with tarfile.open(path, "w:xz") as archive:
                for file in sorted(file for file in Path().rglob("*") if file.is_file()):
                    member = tarfile.TarInfo(file.as_posix())
                    member.size = file.stat().st_size
                    archive.addfile(member, io.BytesIO(file.read_bytes()))


def main(target):
    write(target / "surface.json", surface)
    write(target / "user-side.json", outcomes_on_the_users_side)
    write(target / "compiled-plan.json", compiled, user_side.SHIPPED)
    for study in ("endless", "discovery", "metrics", "voters", "questions", *with_fixed_roles()):
        write(target / f"run-{study}-given-key.tar.xz", gateway, study, "run", True)
    write(target / "run-rate-own-key.tar.xz", gateway, "rate", "run", False)
    for source in ("folder", "kafka"):
        write(target / f"{source}-rate-given-key.tar.xz", gateway, "rate", source, True)
    write(target / "job-tuned-mean-given-key.tar.xz", gateway, "tuned-mean", "job", True)
    write(target / "collector.tar.xz", collector)
    write(target / "collector-voters.tar.xz", collector_with_voters)
    write(target / "device-files.tar.xz", device_files)
    write(target / "device-lives.json.gz", device_lives)
    write(target / "browser-devices.json.gz", browser_devices)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
