"""Times `ldpstream run` beside its rivals, whole processes with their start-up. Prints the table in docs/speed.md.

Usage: speed.py [ROW...], where a row is one of the names in ROWS. Exits with 1 if a target is missed.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from speed_data import events_file, study_file

FOLDER = Path(__file__).parents[1] / "build/bench"
COMMAND = Path(sys.executable).with_name("ldpstream")
MILLION = 10**6
USUAL = (50 * MILLION, MILLION, 10)
"""Events, users and epochs."""


class Cost(NamedTuple):
    seconds: float
    bytes: int


def cost_of(*command: object) -> Cost:
    began = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return Cost(time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


@cache
def ours(events: int, users: int, epochs: int, suffix: str = "parquet", kind: str = "rate") -> Cost:
    file, study = (
        events_file(FOLDER, events, users, epochs, suffix, kind),
        study_file(FOLDER, events, users, epochs, kind),
    )
    with tempfile.TemporaryDirectory(dir=FOLDER) as out:
        return cost_of(COMMAND, "run", study, file, "--out", out)


def rival(name: str, *shape: object) -> Cost:
    return cost_of(sys.executable, Path(__file__).with_name("speed_rivals.py"), name, events_file(FOLDER, *shape))


def ratio(label: str, first: Cost, second: Cost, most: float) -> bool:
    times = first.seconds / second.seconds
    print(f"| {label} | {first.seconds:.1f} s | {second.seconds:.1f} s | {times:.2f} | ≤ {most:g} |", flush=True)
    return times <= most


def against_plain_beam() -> bool:
    few = (200_000, 20_000, 10)
    mine, theirs = USUAL[0] / ours(*USUAL).seconds, few[0] / rival("beam", *few).seconds
    print(
        f"| events a second, against plain Beam | {mine:,.0f} | {theirs:,.0f} | {mine / theirs:.0f} | ≥ 500 |",
        flush=True,
    )
    return mine / theirs >= 500


def scaling() -> bool:
    base = (5 * MILLION, 100_000, 100)
    larger = {
        name: [size * (10 if n == place else 1) for n, size in enumerate(base)]
        for place, name in enumerate(("events", "users", "epochs"))
    }
    return all([ratio(f"ten times the {name}", ours(*shape), ours(*base), 11) for name, shape in larger.items()])  # noqa: C419


def memory() -> bool:
    large, small = (ours(events * MILLION, MILLION, 10).bytes / 1e9 for events in (100, 10))
    print(
        f"| peak memory, 100 against 10 million events | {large:.2f} GB | {small:.2f} GB | "
        f"{large / small:.2f} | ≤ 1.5, and 2 GB |"
    )
    return large <= min(2, 1.5 * small)


def replay() -> bool:
    print(f"| 8,192 epochs, 5 million events | {ours(5 * MILLION, 10_000, 8192).seconds:.1f} s | | | |", flush=True)
    return True


ROWS = {
    "parquet": lambda: ratio("Parquet, against pyarrow", ours(*USUAL), rival("arrow", *USUAL), 2),
    "csv": lambda: ratio("CSV, against pyarrow", ours(*USUAL, "csv"), rival("arrow", *USUAL, "csv"), 2),
    "avro": lambda: ratio("Avro, against fastavro", ours(*USUAL, "avro"), rival("avro", *USUAL, "avro"), 1.5),
    "items": lambda: ratio(
        "frequencies, against pyarrow",
        ours(*USUAL, "parquet", "items"),
        rival("arrow-items", *USUAL, "parquet", "items"),
        3,
    ),
    "beam": against_plain_beam,
    "hot": lambda: ratio(
        "one user with a million events, against none", ours(*USUAL, "parquet", "hot"), ours(*USUAL), 1.25
    ),
    "scaling": scaling,
    "memory": memory,
    "replay": replay,
}

if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    print("| work | ldpstream | beside | ratio | target |\n| --- | --- | --- | --- | --- |")
    missed = [name for name in sys.argv[1:] or ROWS if not ROWS[name]()]
    print("\nMissed:", ", ".join(missed) or "none")
    sys.exit(bool(missed))
