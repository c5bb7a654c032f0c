"""Runs `ldpstream run` on flight destinations with fresh keys, and compares the oracle with the truth."""

import subprocess
import sys
import tempfile
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import pandas as pd

from ldpstream.analysis import Oracle

STUDY = Path(__file__).with_name("study.toml")
ARCHIVE = Path(str(distribution("nycflights13").locate_file("nycflights13/data/flights.csv.zip")))


def true_shares(days: int = 91, epochs: int = 4) -> pd.DataFrame:
    """Return, by epoch and airport, the mean over aircraft of each one's share of flights."""
    flights = pd.read_csv(ARCHIVE).dropna(subset="tailnum")
    flights["epoch"] = (pd.to_datetime(flights.time_hour) - pd.Timestamp("2013-01-01T00:00Z")).dt.days // days + 1
    by_aircraft = flights[flights.epoch <= epochs].groupby(["epoch", "tailnum"]).dest.value_counts(normalize=True)
    return by_aircraft.unstack(fill_value=0).groupby("epoch").mean()


def answers(out: Path, truth: pd.DataFrame) -> pd.DataFrame:
    """Return the oracle's answer, beside the truth, for every epoch and airport."""
    oracle, tables = Oracle(out), []
    for epoch, shares in truth.iterrows():
        asked = oracle.query(list(shares.index), epoch=epoch)
        columns = {"epoch": epoch, "truth": shares, "estimate": asked.estimate, "low": asked.low, "high": asked.high}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def main(keys: int = 10) -> None:
    truth, runs = true_shares(), []
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE) as archive:
        flights = archive.extract("flights.csv", folder)
        for out in (Path(folder, f"out-{number}") for number in range(keys)):
            command = [Path(sys.executable).with_name("ldpstream"), "run", STUDY, flights, "--out", out]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            runs.append(answers(out, truth))
    print(runs[0].query("epoch == 4").nlargest(8, "truth").round(3).to_string())
    rows = pd.concat(runs)
    print(f"\nOver {keys} keys: mean absolute error {(rows.estimate - rows.truth).abs().mean():.4f}, ", end="")
    print(f"intervals cover {rows.truth.between(rows.low, rows.high).mean():.0%} of the true shares.")


if __name__ == "__main__":
    main()
