"""Times `ldpstream run` beside its rivals, whole processes with their start-up. Prints the table in docs/speed.md.

Usage: speed.py [ROW...], where a row is one of the names in ROWS. Exits with 1 if a target is missed.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from speed_data import daily_files, daily_study, events_file, study_file

import ldpstream

FOLDER = Path(__file__).parents[1] / "build/bench"
COMMAND = Path(sys.executable).with_name("ldpstream")
MILLION = 10**6
USUAL = (50 * MILLION, MILLION, 10)
"""Events, users and epochs."""
TURNS = 3


class Cost(NamedTuple):
    seconds: float
    bytes: int


def cost_of(*command: object) -> Cost:
    began = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return Cost(time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def in_turns(*works: Callable[[], Cost]) -> list[Cost]:
    """Return each one's median. They take turns, so that a slow minute of the machine falls on all."""
    turns = [[work() for work in works] for _ in range(TURNS)]
    return [sorted(costs)[TURNS // 2] for costs in zip(*turns, strict=True)]


def run(
    events: int, users: int, epochs: int, suffix: str = "parquet", kind: str = "rate", calibration: str = "tuned"
) -> Cost:
    file = events_file(FOLDER, events, users, epochs, suffix, kind)
    study = study_file(FOLDER, events, users, epochs, kind, calibration)
    with tempfile.TemporaryDirectory(dir=FOLDER) as out:
        return cost_of(COMMAND, "run", study, file, "--out", out)


ours = cache(run)


def rival(name: str, *shape: object) -> Cost:
    return cost_of(sys.executable, Path(__file__).with_name("speed_rivals.py"), name, events_file(FOLDER, *shape))


def ratio(label: str, first: Cost, second: Cost, most: float) -> bool:
    times = first.seconds / second.seconds
    print(f"| {label} | {first.seconds:.1f} s | {second.seconds:.1f} s | {times:.2f} | ≤ {most:g} |", flush=True)
    return times <= most


def against_duckdb(users: int, epochs: int, most: float) -> bool:
    shape = (48 * MILLION, users, epochs)
    duckdb, tuned, adaptive = in_turns(
        partial(rival, "duckdb", *shape), partial(run, *shape), partial(run, *shape, calibration="adaptive")
    )
    peak = max(tuned.bytes, adaptive.bytes) / 1e9
    met = [
        ratio(f"48 million events, {users:,} users, {epochs} epochs, against DuckDB", tuned, duckdb, most),
        ratio("the same with `adaptive`, against `tuned`", adaptive, tuned, 1.15),
    ]
    print(f"| the peak memory of either, and DuckDB's | {peak:.2f} GB | {duckdb.bytes / 1e9:.2f} GB | | ≤ 2 GB |")
    return all(met) and peak <= 2


def start_up() -> bool:
    costs = in_turns(partial(run, 60_000, 2000, 10), partial(cost_of, sys.executable, "-c", "import apache_beam"))
    return ratio("60,000 rows, against importing Beam", *costs, 2)


def one_more_day(calibration: str) -> bool:
    files, study = daily_files(FOLDER, 1000), daily_study(FOLDER, calibration)
    with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:

        def add_day(day: int) -> Cost:
            before = Path(scratch, str(day))
            if not before.exists():
                cost_of(COMMAND, "run", study, *files[: day - 1], "--out", before)
            shutil.rmtree(out := Path(scratch, "out"), ignore_errors=True)
            return cost_of(COMMAND, "run", study, files[day - 1], "--out", shutil.copytree(before, out))

        costs = in_turns(partial(add_day, 1000), partial(add_day, 10))
    return ratio(f"day 1,000 against day 10, `{calibration}`", *costs, 1.25)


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
        f"{large / small:.2f} | ≤ 1.3 |"
    )
    return large <= min(2, 1.3 * small)


def replay() -> bool:
    print(f"| 8,192 epochs, 5 million events | {ours(5 * MILLION, 10_000, 8192).seconds:.1f} s | | | |", flush=True)
    return True


ROWS = {
    "few-users": lambda: against_duckdb(100_000, 24, 2),
    "many-users": lambda: against_duckdb(10 * MILLION, 4, 3.5),
    "start-up": start_up,
    "age": lambda: all([one_more_day("adaptive"), one_more_day("tuned")]),
    "parquet": lambda: ratio("Parquet, against pyarrow", ours(*USUAL), rival("arrow", *USUAL), 2),
    "csv": lambda: ratio("CSV, against pyarrow", ours(*USUAL, "csv"), rival("arrow", *USUAL, "csv"), 2),
    "avro": lambda: ratio("Avro, against fastavro", ours(*USUAL, "avro"), rival("avro", *USUAL, "avro"), 1.5),
    "items": lambda: ratio(
        "frequencies, against pyarrow",
        ours(*USUAL, "parquet", "items"),
        rival("arrow-items", *USUAL, "parquet", "items"),
        3,
    ),
    "hot": lambda: ratio(
        "one user with a million events, against none", ours(*USUAL, "parquet", "hot"), ours(*USUAL), 1.25
    ),
    "scaling": scaling,
    "memory": memory,
    "replay": replay,
}

if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ldpstream.__path__[0], quiet=1)  # as pip does, unless the install is editable
    print("| work | ldpstream | beside | ratio | target |\n| --- | --- | --- | --- | --- |")
    missed = [name for name in sys.argv[1:] or ROWS if not ROWS[name]()]
    print("\nMissed:", ", ".join(missed) or "none")
    sys.exit(bool(missed))
