"""Follows a made-up team through a year, in which it amends its study three times. docs/amending.md tells the story."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

TOP, *AMENDMENTS = Path(__file__).with_name("study.toml").read_text(encoding="utf-8").split("\n# ")
PARTS = {"2026-03-01": [], "2026-07-01": ["ms"], "2026-08-01": ["ms", "arm"], "2027-01-01": []}
"""The day before which each part of the year ends, and the columns that its export has beside the usual ones."""
START, BAD_RELEASE, FIX = np.datetime64("2026-01-01"), np.datetime64("2026-05-12"), np.datetime64("2026-05-16")


def events(day: np.datetime64, devices: int, random: np.random.Generator) -> pa.Table:
    """Return a day's sessions, one for each of a tenth of the devices.

    Version 2.0 goes to a tenth of those, and crashes five times as often, until 2.1 replaces it. Arm B converts better.
    """
    device = np.flatnonzero(random.random(devices) < 0.1)
    has_update, is_b = (device % 10 == 0) & (day >= BAD_RELEASE) | (day >= FIX + 7), device // 10 % 2 == 1
    crashes = random.random(len(device)) < np.where(has_update & (day < FIX), 0.15, 0.03)
    buys = random.random(len(device)) < np.where(is_b, 0.24, 0.2)
    return pa.table(
        {
            "device": device,
            "time": day + random.integers(0, 86_400, len(device)).astype("timedelta64[s]"),
            "event": np.where(crashes, "crash", np.where(buys, "purchase", "view")),
            "version": np.where(has_update, "2.0" if day < FIX else "2.1", "1.9"),
            "ms": random.lognormal(6.3, 0.4, len(device)).round(),
            "arm": np.where(is_b, "B", "A"),
        }
    )


def ldpstream(folder: Path, *words: object) -> None:
    print("\n$ ldpstream", *words, flush=True)
    subprocess.run([Path(sys.executable).with_name("ldpstream"), *map(str, words)], cwd=folder, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=100_000)
    parser.add_argument("--out", type=Path, help="keep the events and the results in this folder")
    given, random, first = parser.parse_args(), np.random.default_rng(0), START
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for number, (end, columns) in enumerate(PARTS.items()):
            days, first = np.arange(first, np.datetime64(end)), np.datetime64(end)
            table = pa.concat_tables(events(day, given.devices, random) for day in days)
            pq.write_table(
                table.select(["device", "time", "event", "version", *columns]), folder / f"{days[0]}.parquet"
            )
            (folder / "study.toml").write_text("\n# ".join([TOP, *AMENDMENTS[:number]]), encoding="utf-8")
            ldpstream(
                folder,
                "run",
                "study.toml",
                f"{days[0]}.parquet",
                "--out",
                "out",
                "--until",
                (first - START).astype(int),
            )
        ldpstream(folder, "audit", "study.toml", "--out", "out")
        arms = "arm=B", "arm=A", "--from", "2026-07-01", "--until", "2026-07-14"
        ldpstream(folder, "compare", "out", *arms, "--metric", "conversion")
        ldpstream(folder, "report", "out")


if __name__ == "__main__":
    main()
