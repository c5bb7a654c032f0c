"""The study of examples/app-health, and a small log for it."""

import runpy
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa

EXAMPLE = Path(__file__).parents[2] / "examples/app-health"


def keys(**changes):
    """Return the study with public filters and every build, so that its exact counts can be checked."""
    found = tomllib.loads((EXAMPLE / "study.toml").read_text())
    for metric in found["metrics"]:
        del metric["private_filter"]
        if where := {name: each for name, each in metric.pop("where", {}).items() if name != "build"}:
            metric["where"] = where
    return found | {"epochs": found["epochs"] | {"start": "2026-01-01T00:00:00Z"}} | changes


@cache
def log(devices=3000, first=6, last=9):
    day_of_events, random = runpy.run_path(str(EXAMPLE / "run.py"))["day_of_events"], np.random.default_rng(0)
    return pa.concat_tables(day_of_events(day, devices, random) for day in range(first, last + 1))


def on_days(table, first, last):
    days = (table["ts"].to_numpy() - np.datetime64("2025-12-31")) // np.timedelta64(1, "D")
    return table.filter((first <= days) & (days <= last))
