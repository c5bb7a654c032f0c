"""A new statistic is one small class (mean_logarithm.py), and every command then works with it."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.command import csv_rows

USERS, MEDIANS = 20_000, [10, 10, 1000, 1000]
STUDY = f"""
name = "sizes"
epsilon = 4.0
users = {USERS}
calibration = "adaptive"
epochs = {{ start = 2024-01-01, length = "1d", count = {len(MEDIANS)} }}
input = {{ value = "bytes" }}
statistic = {{ kind = "mean_logarithm", largest = 10000 }}
"""
COMMANDS = {
    "check": ["check", "study.toml", "events.parquet"],
    "plan": ["plan", "study.toml", "--target-error", "1%"],
    "audit": ["audit", "study.toml"],
    "simulate": ["simulate", "study.toml", "--sample", "events.parquet", "--seeds", "1"],
    "run": ["run", "study.toml", "events.parquet", "--out", "out", "--key", "key", "--until", str(len(MEDIANS))],
    "report": ["report", "out"],
}


def test_a_new_statistic_goes_through_every_command(tmp_path):
    logarithms = np.log10(MEDIANS)[:, None] + np.random.default_rng(0).uniform(-1, 1, (len(MEDIANS), USERS))
    days = np.repeat([f"2024-01-0{day + 1}" for day in range(len(MEDIANS))], USERS)
    events = {"user": np.tile(np.arange(USERS), len(MEDIANS)), "time": days, "bytes": 10 ** logarithms.ravel()}
    pq.write_table(pa.table(events), tmp_path / "events.parquet")
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "key").write_bytes(bytes(range(32)))

    script = Path(__file__).with_name("mean_logarithm.py")
    done = subprocess.run([sys.executable, script, json.dumps(COMMANDS)], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    said = {name: (tmp_path / f"{name}.txt").read_text("utf-8") for name in COMMANDS}

    assert f"Rows within the study: {logarithms.size:,}" in said["check"]
    assert "expect the mean logarithm (whose range is 0 to 4) to be off by about" in said["plan"]
    assert "an average error of 0.04 (1% of the range, 0 to 4)" in said["plan"]
    assert "no user can lose more than ε = 4 of the 4 allowed" in said["audit"]
    assert float(re.search(r"the mean logarithm \(.*?\) was off by ([\d.]+) on", said["simulate"])[1]) < 0.2

    # An answer's deviation is below 1 here, and an epoch has over 1,000 answers, so 0.2 is over six standard errors.
    rows = csv_rows(tmp_path / "out/public/estimates.csv")
    assert [float(row["estimate"]) for row in rows] == pytest.approx(logarithms.mean(axis=1), abs=0.2)
    assert f"{float(rows[-1]['estimate']):.3f}" in said["run"]

    page = (tmp_path / "out/public/report.html").read_text("utf-8")
    assert "The mean logarithm of <i><bdi>bytes</bdi></i>." in page
    assert float(re.search(r'<p class="value"><b>([\d.]+)</b>', page)[1]) == pytest.approx(3, abs=0.2)
    assert float(re.search(r"\bup ([\d.]+)", page)[1]) == pytest.approx(2, abs=0.4)
