"""Times `ldpstream run` beside its rivals, whole processes with their start-up. Prints the table in docs/speed.md.

Usage: speed.py [ROW...], where a row is one of the names in ROWS.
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

from speed_data import NESTED, daily_files, daily_study, events_file, small_files, study_file
from targets import Target, finish

import ldpstream

FOLDER = Path(__file__).parents[1] / "build/bench"
COMMAND = Path(sys.executable).with_name("ldpstream")
RIVALS = sys.executable, Path(__file__).with_name("speed_rivals.py")
MILLION = 10**6
USUAL = (50 * MILLION, MILLION, 10)
"""Events, users and epochs."""
REPEATS, MANY_FILES = 3, 3000
EARLY_DAY, LATE_DAY = 10, 1000
"""The ages of a study at which one more day is timed."""


class Cost(NamedTuple):
    seconds: float
    bytes: int


def cost_of(*command: object) -> Cost:
    began = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return Cost(time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def medians(*works: Callable[[], Cost]) -> list[Cost]:
    """Return each one's median cost. They alternate, so that a slow minute of the machine falls on all."""
    repeats = [[work() for work in works] for _ in range(REPEATS)]
    return [sorted(costs)[REPEATS // 2] for costs in zip(*repeats, strict=True)]


def run(
    events: int, users: int, epochs: int, suffix: str = "parquet", kind: str = "rate", calibration: str = "tuned"
) -> Cost:
    file = events_file(FOLDER, events, users, epochs, suffix, kind)
    study = study_file(FOLDER, events, users, epochs, kind, calibration, NESTED if suffix == "jsonl" else "")
    with tempfile.TemporaryDirectory(dir=FOLDER) as out:
        return cost_of(COMMAND, "run", study, file, "--out", out)


ours = cache(run)


def rival(name: str, *shape: object) -> Cost:
    return cost_of(*RIVALS, name, events_file(FOLDER, *shape))


def ratio(label: str, first: Cost, second: Cost, most: float) -> list[Target]:
    """Print a row that compares two times, and return its target."""
    times = first.seconds / second.seconds
    print(f"| {label} | {first.seconds:.1f} s | {second.seconds:.1f} s | {times:.2f} | ≤ {most:g} |", flush=True)
    return [Target(label, times, "≤", most)]


def against_duckdb(users: int, epochs: int, most: float) -> list[Target]:
    shape = (48 * MILLION, users, epochs)
    duckdb, tuned, adaptive = medians(
        partial(rival, "duckdb", *shape), partial(run, *shape), partial(run, *shape, calibration="adaptive")
    )
    peak = max(tuned.bytes, adaptive.bytes) / 1e9
    times = [
        *ratio(f"48 million events, {users:,} users, {epochs} epochs, against DuckDB", tuned, duckdb, most),
        *ratio(f"the same {users:,} users with `adaptive`, against `tuned`", adaptive, tuned, 1.15),
    ]
    print(f"| the peak memory of either, and DuckDB's | {peak:.2f} GB | {duckdb.bytes / 1e9:.2f} GB | | ≤ 2 GB |")
    return [*times, Target(f"peak memory in GB with {users:,} users", peak, "≤", 2)]


def json_lines() -> list[Target]:
    shape = (10 * MILLION, 100_000, 24, "jsonl")
    costs = medians(partial(run, *shape), partial(rival, "duckdb", *shape))
    return ratio("10 million JSON lines with nested fields, against DuckDB", *costs, 4)


def dicts() -> list[Target]:
    shape = (2 * MILLION, 20_000, 10)
    beams = *RIVALS, "dicts", events_file(FOLDER, *shape)
    costs = medians(partial(cost_of, *beams, study_file(FOLDER, *shape, "rate", "adaptive")), partial(cost_of, *beams))
    return ratio("`Track` on 2 million dicts, against `CombinePerKey`", *costs, 1.5)


def many_files() -> list[Target]:
    def cost(count: int, *command: str) -> Cost:
        study, files = study_file(FOLDER, 40_000, 20_000, 1, "rate", "adaptive"), small_files(FOLDER, count)
        with tempfile.TemporaryDirectory(dir=FOLDER) as out:
            return cost_of(COMMAND, command[0], study, *command[1:], files, "--out", out)

    stream = "stream", "--idle", "0s", "--source"
    streamed, batch, fewer = cost(MANY_FILES, *stream), cost(MANY_FILES, "run"), cost(MANY_FILES // 3, *stream)
    return [
        *ratio(f"{MANY_FILES:,} files in one epoch, `stream` against `run`", streamed, batch, 1.3),
        *ratio("the same `stream`, against a third of the files", streamed, fewer, 3),
    ]


def start_up() -> list[Target]:
    costs = medians(partial(run, 60_000, 2000, 10), partial(cost_of, sys.executable, "-c", "import apache_beam"))
    return ratio("60,000 rows, against importing Beam", *costs, 2)


def one_more_day(calibration: str) -> list[Target]:
    files, study = daily_files(FOLDER, LATE_DAY), daily_study(FOLDER, calibration)
    with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:

        def add_day(day: int) -> Cost:
            before = Path(scratch, str(day))
            if not before.exists():
                cost_of(COMMAND, "run", study, *files[: day - 1], "--out", before)
            shutil.rmtree(out := Path(scratch, "out"), ignore_errors=True)
            return cost_of(COMMAND, "run", study, files[day - 1], "--out", shutil.copytree(before, out))

        costs = medians(partial(add_day, LATE_DAY), partial(add_day, EARLY_DAY))
    return ratio(f"day {LATE_DAY:,} against day {EARLY_DAY}, `{calibration}`", *costs, 1.25)


def scaling() -> list[Target]:
    base = (5 * MILLION, 100_000, 100)
    larger = {
        name: [size * (10 if n == place else 1) for n, size in enumerate(base)]
        for place, name in enumerate(("events", "users", "epochs"))
    }
    return [
        each for name, shape in larger.items() for each in ratio(f"ten times the {name}", ours(*shape), ours(*base), 11)
    ]


def memory() -> list[Target]:
    large, small = (ours(events * MILLION, MILLION, 10).bytes / 1e9 for events in (100, 10))
    print(
        f"| peak memory, 100 against 10 million events | {large:.2f} GB | {small:.2f} GB | "
        f"{large / small:.2f} | ≤ 1.3 |"
    )
    return [
        Target("peak memory in GB with 100 million events", large, "≤", 2),
        Target("peak memory, 100 against 10 million events", large / small, "≤", 1.3),
    ]


def replay() -> list[Target]:
    print(f"| 8,192 epochs, 5 million events | {ours(5 * MILLION, 10_000, 8192).seconds:.1f} s | | | |", flush=True)
    return []


ROWS = {
    "few-users": lambda: against_duckdb(100_000, 24, 1.5),
    "many-users": lambda: against_duckdb(10 * MILLION, 4, 2),
    "start-up": start_up,
    "age": lambda: one_more_day("adaptive") + one_more_day("tuned"),
    "parquet": lambda: ratio("Parquet, against pyarrow", ours(*USUAL), rival("arrow", *USUAL), 2),
    "csv": lambda: ratio("CSV, against pyarrow", ours(*USUAL, "csv"), rival("arrow", *USUAL, "csv"), 2),
    "avro": lambda: ratio("Avro, against fastavro", ours(*USUAL, "avro"), rival("avro", *USUAL, "avro"), 0.2),
    "json": json_lines,
    "dicts": dicts,
    "files": many_files,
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


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ldpstream.__path__[0], quiet=1)  # as pip does, unless the install is editable
    print("| work | ldpstream | beside | ratio | target |\n| --- | --- | --- | --- | --- |")
    finish([target for name in sys.argv[1:] or ROWS for target in ROWS[name]()])


if __name__ == "__main__":
    main()
