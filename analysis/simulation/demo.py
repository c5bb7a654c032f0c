"""Crash telemetry for the demo: a bad release, and its fix."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ldpstream.pipelines.progress import OnProgress, Progress, unwatched

USERS, _DAYS, _SESSIONS, _ACTIVE = 60_000, 60, 80, 0.85
_START = datetime(2025, 1, 1, tzinfo=UTC)
BAD_RELEASE, FIX = 21, 38
"""The days on which the crash rate rises, and falls again."""
_USUAL_RATE, _BAD_RATE = 0.05, 0.27

_STUDY = f"""\
name = "crash-rate"
epsilon = 2.0
calibration = "adaptive"

[epochs]
start = {_START:%Y-%m-%dT%H:%M:%SZ}
length = "1d"
count = {_DAYS}

[input]
user = "device"
time = "day"
value = "crashed"
weight = "sessions"

[statistic]
kind = "rate"
"""


def write_demo(folder: Path, progress: OnProgress = unwatched) -> list[float]:
    """Write study.toml and events.parquet, and return each day's true crash rate."""
    (folder / "study.toml").write_text(_STUDY, encoding="utf-8")
    # This makes up the telemetry. Privacy noise never comes from numpy.random.
    random = np.random.default_rng(1)
    devices = pa.array([f"device-{number:05}" for number in range(USERS)])
    usage, fragility = random.gamma(4, _SESSIONS / 4, USERS), random.uniform(0.6, 1.4, USERS)
    truth, days = [], []
    for day in range(1, _DAYS + 1):
        progress(Progress("Making up crash telemetry", day - 1, _DAYS))
        active = np.flatnonzero(random.random(USERS) < _ACTIVE)
        sessions = 1 + random.poisson(usage[active])
        rate = _BAD_RATE if BAD_RELEASE <= day < FIX else _USUAL_RATE
        crashed = random.binomial(sessions, rate * fragility[active]) / sessions
        truth.append(float(crashed.mean()))
        when = pa.repeat(_START + timedelta(days=day - 1), len(active))
        days.append(pa.table({"device": devices.take(active), "day": when, "sessions": sessions, "crashed": crashed}))
    progress(Progress("Writing the events"))
    pq.write_table(pa.concat_tables(days), folder / "events.parquet")
    return truth
