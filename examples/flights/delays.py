"""Estimates the median and the 90th percentile of departure delays by origin, and compares them with the truth."""

import runpy
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ldpstream.analysis import track

STUDY = Path(__file__).with_name("delays.toml")
RUNS = 10


def true_quantiles(flights: pd.DataFrame) -> pd.DataFrame:
    """Each aircraft counts as much as any other, under the origin of its last flight in the epoch."""
    days = (pd.to_datetime(flights.time_hour) - pd.Timestamp("2013-01-01T00:00Z")).dt.days
    flights = flights.assign(epoch=days // 91 + 1, delay=flights.dep_delay.fillna(0)).sort_values(
        ["time_hour", "origin"]
    )
    aircraft = flights.groupby(["epoch", "tailnum"])
    flights = flights.assign(
        segment="origin=" + aircraft.origin.transform("last"), weight=1 / aircraft.delay.transform("size")
    )
    rows = [
        (epoch, segment, share, np.quantile(part.delay, share, weights=part.weight, method="inverted_cdf"))
        for (epoch, segment), part in flights.groupby(["epoch", "segment"])
        for share in (0.5, 0.9)
    ]
    return pd.DataFrame(rows, columns=["epoch", "segment", "quantile", "truth"])


def compared(flights: pd.DataFrame, truth: pd.DataFrame, key_file: str | None = None) -> pd.DataFrame:
    rows = track(STUDY, flights, key_file=key_file).itertuples()
    return pd.DataFrame({"epoch": r.epoch, "segment": r.segment} | each for r in rows for each in r.quantiles).merge(
        truth
    )


def read_flights() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = runpy.run_path(str(STUDY.with_name("compare.py")))["extract_flights"](Path(folder))
        return pd.read_csv(path).dropna(subset="tailnum")


def main() -> None:
    warnings.simplefilter("ignore")
    truth = true_quantiles(flights := read_flights())
    runs = [compared(flights, truth) for _ in range(RUNS)]
    print(runs[0].round(1).to_string(index=False))
    for share, rows in pd.concat(runs).groupby("quantile"):
        error, held = (rows.estimate - rows.truth).abs().mean(), rows.truth.between(rows.low, rows.high).mean()
        print(f"Quantile {share}, over {RUNS} runs: off by {error:.1f} minutes, and within its interval in {held:.0%}.")


if __name__ == "__main__":
    main()
