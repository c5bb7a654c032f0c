"""Real clients over HTTP, with habits that their values depend on. docs/accuracy.md has the figures.

Days pass on a clock that this script moves by the hour. The collector is down for two of them.
"""

import json
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from targets import Target, command_line, finish

from ldpstream.devices import Client
from ldpstream.devices.client.state import DeviceFile
from ldpstream.devices.collector.server import listen, local_store, make_app, server_for
from ldpstream.schemas import Study, parse_study
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from ldpstream.storage.published import Published

START, HOUR, EVENTS = 1_704_067_200, 3600, 60
Random = np.random.Generator


@dataclass(frozen=True)
class Calendar:
    """How many days the study lasts, on which of them every rate rises, and on which the collector is down."""

    days: int
    change: int
    down: range

    @property
    def study(self) -> Study:
        return parse_study(
            {"name": "habits", "epsilon": 3.0, "calibration": "adaptive", "statistic": {"kind": "rate"}}
            | {"epochs": {"start": "2024-01-01T00:00:00Z", "length": "1d", "count": self.days}}
        )


FULL, SMOKE = Calendar(50, change=20, down=range(33, 35)), Calendar(3, change=2, down=range(2, 4))


@dataclass(frozen=True)
class Habit:
    name: str
    rate: float
    hour: Callable[[int, int, Random], int | None]
    """At which hour, if any, a device syncs on a day."""
    days_off: int = 0


HABITS = [
    Habit("mornings only", 0.6, lambda device, day, random: random.integers(6, 10)),
    Habit("once a day at random", 0.05, lambda device, day, random: random.integers(24)),
    Habit("every other day", 0.3, lambda device, day, random: 21 if (device + day) % 2 else None),
    Habit("a day ahead", 0.02, lambda device, day, random: random.integers(24), 1),
    Habit("a day behind", 0.1, lambda device, day, random: random.integers(24), -1),
]


class Clock:
    now = float(START)

    def __call__(self) -> float:
        return self.now


@contextmanager
def collector(study: Study, out: Path, port: int, clock: Clock) -> Iterator[None]:
    with local_store(study, out, None, True, clock) as store, listen("127.0.0.1", port) as listener:
        server = server_for(make_app(store, out / "public", None, clock))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join()


def follow(folder: Path, calendar: Calendar, habits: list[Habit], seed: int) -> np.ndarray:
    """Return each device's mean in each epoch."""
    clock, random, out = Clock(), np.random.default_rng(seed), folder / "out"
    study, down = calendar.study, calendar.down
    with listen("127.0.0.1", 0) as probe:
        port = probe.getsockname()[1]
    (folder / "plan.json").write_text(to_json(compiled(study)))
    rises = [0.2 if day >= calendar.change else 0.0 for day in range(1, calendar.days + 1)]
    rates = [[habit.rate + rise for habit in habits] for rise in rises]
    means = random.binomial(EVENTS, rates) / EVENTS

    def client(device: int) -> Client:
        def own_clock() -> float:
            return clock() + habits[device].days_off * 24 * HOUR

        url, user = f"http://127.0.0.1:{port}", f"{seed}-{device}"
        return Client(folder / "plan.json", folder / f"devices/{device}", url, user=user, clock=own_clock)

    clients = list(map(client, range(len(habits))))

    def live(days: range, is_up: bool) -> None:
        for day in days:
            hours = [habit.hour(device // len(HABITS), day, random) for device, habit in enumerate(habits)]
            for hour in range(24):
                clock.now = START + (24 * day + hour + 0.5) * HOUR
                while is_up and float((out / "private/alive").read_text()) < clock.now:
                    time.sleep(0.01)
                if hour == 0 and day < calendar.days:
                    list(pool.map(Client.record, clients, means[day], [EVENTS] * len(clients)))
                list(pool.map(Client.sync, [each for each, own in zip(clients, hours, strict=True) if own == hour]))

    with ThreadPoolExecutor(16) as pool:
        with collector(study, out, port, clock):
            live(range(down.start), True)
        live(down, False)
        with collector(study, out, port, clock):
            live(range(down.stop, calendar.days + 4), True)
    for each in clients:
        each.close()
    return means


def measure(folder: Path, calendar: Calendar, devices: int, seed: int) -> list[Target]:
    habits = [HABITS[device % len(HABITS)] for device in range(devices)]
    truth = follow(folder, calendar, habits, seed).mean(axis=1)
    rows = pd.DataFrame(Published(folder / "out/public").estimates)
    called = 0
    for device in range(devices):
        with closing(DeviceFile(folder / f"devices/{device}")) as file:
            called += file.load().estimates
    figures = {
        "coverage": float(((rows.low <= truth) & (truth <= rows.high)).mean()),
        "called devices counted": int(rows.reports.sum()) / called,
        "turns counted": int(rows.active.sum()) / (devices * calendar.days),
        "mean error": float((rows.estimate - truth).abs().mean()),
        "mean width": float((rows.high - rows.low).mean()),
    }
    print(f"{devices} devices, {calendar.days} epochs:", json.dumps({name: round(x, 3) for name, x in figures.items()}))
    least = {"coverage": 0.92, "called devices counted": 0.95, "turns counted": 0.95}
    return [Target(name, figures[name], "≥", bound) for name, bound in least.items()]


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--devices", type=int, default=900)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    calendar, devices = (SMOKE, 10) if given.smoke else (FULL, given.devices)
    with tempfile.TemporaryDirectory() as temporary:
        finish(measure(Path(temporary), calendar, devices, given.seed))
