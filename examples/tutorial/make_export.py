"""Writes the made-up export that docs/tutorial.md starts from: two weeks of an app's requests, a CSV for each week.

3% of requests fail. From 12 March 2025, a third of the devices have version 4.1.0, in which 25% do.
"""

import argparse
import uuid
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

DEVICES = 30_000
START, DAY, FIRST_BAD_DAY = np.datetime64("2025-03-03T00:00:00"), 86_400, 9


def one_day(day: int, devices: pa.Table, random: np.random.Generator) -> pa.Table:
    """Seven devices in ten are active, with about two requests each. A few rows have lost their device's id."""
    requests = np.where(random.random(DEVICES) < 0.7, 1 + random.poisson(1, DEVICES), 0)
    senders = devices.take(random.permutation(np.repeat(np.arange(DEVICES), requests)))
    rows = len(senders)
    is_broken = (senders["updates"].to_numpy()) & (day >= FIRST_BAD_DAY)
    has_failed = random.random(rows) < np.where(is_broken, 0.25, 0.03)
    times = START + day * DAY + np.sort(random.integers(DAY, size=rows))
    return pa.table(
        {
            "timestamp": times,
            "device_id": pa.array(senders["id"].to_numpy(), mask=random.random(rows) < 0.001),
            "version": np.where(is_broken, "4.1.0", "4.0.2"),
            "path": random.choice(["/feed", "/search", "/health", "/checkout"], rows, p=[0.6, 0.28, 0.02, 0.1]),
            "status": np.where(has_failed, random.choice([500, 503], rows), random.choice([200, 200, 304], rows)),
            "duration_ms": random.lognormal(4.8, 0.6, rows).astype(int),
        }
    )


def write_export(folder: Path) -> None:
    random = np.random.default_rng(0)
    ids = [str(uuid.UUID(bytes=random.bytes(16), version=4)) for _ in range(DEVICES)]
    devices = pa.table({"id": ids, "updates": random.random(DEVICES) < 1 / 3})
    plain = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
    folder.mkdir(parents=True, exist_ok=True)
    for week in (1, 2):
        rows = pa.concat_tables(one_day(day, devices, random) for day in range(7 * week - 7, 7 * week))
        pyarrow.csv.write_csv(rows, path := folder / f"week-{week}.csv", plain)
        print(f"{path}: {len(rows):,} rows")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write week-1.csv and week-2.csv")
    write_export(parser.parse_args().folder)
