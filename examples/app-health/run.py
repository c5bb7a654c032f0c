"""Makes up a raw event log with a bad release, runs the study on it, and shows what the outputs say."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ldpstream.analysis import results

STUDY = Path(__file__).with_name("study.toml")
DAYS, RELEASE_DAY, EVENTS = 14, 8, 12
SCREENS = ["home", "search", "cart", "settings"]


def day_of_events(day: int, devices: int, random: np.random.Generator) -> pa.Table:
    """From RELEASE_DAY, a tenth of the devices have version 2.10, which crashes ten times as often and is slow."""
    device = np.repeat(np.flatnonzero(random.random(devices) < 0.9), EVENTS)
    is_bad, rows = (device % 10 == 0) & (day >= RELEASE_DAY), len(device)
    kind = np.where(random.random(rows) < np.where(is_bad, 0.2, 0.02), 0, random.integers(1, 3, rows))
    seconds = (day - 1) * 86_400 + random.integers(0, 86_400, rows)

    def texts(names: list[str], chosen: np.ndarray, mask: np.ndarray | None = None) -> pa.Array:
        return pa.array(names).take(pa.array(chosen, mask=mask))

    return pa.table(
        {
            "device": device,
            "ts": np.datetime64("2026-01-01T00:00:00") + seconds.astype("timedelta64[s]"),
            "platform": texts(["ios", "android", "android"], device % 3),
            "version": texts(["2.8", "2.9", "2.10"], np.where(is_bad, 2, device % 7 > 1)),
            "event": texts(["crash", "request", "view"], kind),
            "ms": pa.array(random.lognormal(np.log(np.where(is_bad, 300, 110)), 0.6).round(), mask=kind != 1),
            "battery": random.integers(20, 101, rows),
            "screen": texts(SCREENS, random.choice(4, rows, p=[0.5, 0.3, 0.15, 0.05]), kind != 2),
            "build": texts(["release", "debug"], (device % 97 == 1).astype(int)),
        }
    )


def write_log(path: Path, devices: int) -> None:
    random = np.random.default_rng(0)
    first = day_of_events(1, devices, random)
    with pq.ParquetWriter(path, first.schema) as log:
        log.write_table(first)
        for day in range(2, DAYS + 1):
            log.write_table(day_of_events(day, devices, random))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=100_000)
    parser.add_argument("--out", type=Path, help="keep the log and the results in this folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        write_log(folder / "events.parquet", given.devices)
        command = [Path(sys.executable).with_name("ldpstream"), "run", STUDY, folder / "events.parquet"]
        subprocess.run([*command, "--out", folder / "out"], check=True)
        print("\nchanges.csv:")
        print(results(folder / "out", "changes").drop_columns("start").to_pandas().round(3).to_string(index=False))


if __name__ == "__main__":
    main()
