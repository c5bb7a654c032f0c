"""What many metrics cost in error and in time, and how often the intervals of segments and quantiles hold.

docs/accuracy.md and docs/speed.md have the figures.
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from targets import Target, command_line, finish

from ldpstream.analysis import track
from ldpstream.analysis.simulation.scenarios import workload_scenario
from ldpstream.analysis.simulation.trials import OURS, simulate
from ldpstream.schemas import parse_study

BASE = {"name": "bench", "calibration": "adaptive"}


@dataclass(frozen=True)
class Size:
    """How much each of the three checks does."""

    error_users: int
    error_epochs: int
    error_seeds: int
    """One seed's error varies by about 30%, so 800 leave a ratio of two means within about 1.5%."""
    coverage_users: int
    coverage_epochs: int
    coverage_seeds: int
    daily_events: int
    """In the file that is timed, which has 24 days, and a user for every five of a day's events."""


FULL = Size(200_000, 128, 800, coverage_users=40_000, coverage_epochs=40, coverage_seeds=10, daily_events=500_000)
SMOKE = Size(2000, 8, 1, coverage_users=4000, coverage_epochs=3, coverage_seeds=1, daily_events=500)


def error_among(size: Size, metrics: int, epsilon: float, seed: int) -> float:
    """Metrics share nothing but the users, so one of them is simulated on its share."""
    many = [{"name": str(number), "value": "value", "kind": "rate"} for number in range(metrics)]
    epochs = {"rounds": 400, "count": size.error_epochs}
    study = parse_study(BASE | {"epsilon": epsilon, "users": size.error_users, "epochs": epochs, "metrics": many})
    own = study.alone(study.all_metrics[0])
    trial = simulate(own, workload_scenario(own, "sharp", seed), seed, with_baselines=False)
    return float(np.abs(trial.series[OURS] - trial.truth).mean())


def errors(size: Size, pool: ProcessPoolExecutor) -> list[Target]:
    targets, seeds = [], range(size.error_seeds)
    for epsilon in (1.0, 3.0):
        alone, *among = (np.mean(list(pool.map(partial(error_among, size, m, epsilon), seeds))) for m in (1, 2, 4, 10))
        ratios = [error / alone / m**0.5 for m, error in zip((2, 4, 10), among, strict=True)]
        print(f"ε = {epsilon:g}: error / (√M × the error alone), for M = 2, 4, 10: {np.round(ratios, 2)}", flush=True)
        for m, ratio in zip((2, 4, 10), ratios, strict=True):
            targets.append(Target(f"ε = {epsilon:g}: error among {m} metrics over √{m} times one's", ratio, "≤", 1.15))
    return targets


def covered(size: Size, seed: int) -> tuple[float, float]:
    """Segments of 70%, 25% and 5% of the users differ, drift, and one of them jumps."""
    random, users, epochs = np.random.default_rng(seed), size.coverage_users, size.coverage_epochs
    epoch, user = np.divmod(np.arange(epochs * users), users)
    segment = np.digitize(user % 100, [70, 95])
    level = 0.2 + 0.1 * segment + 0.05 * np.sin(epoch / 6) + np.where((segment == 1) & (epoch > epochs // 2), 0.2, 0)
    events = pd.DataFrame({"user": user, "round": epoch + 1, "group": segment, "bit": random.random(len(user)) < level})
    events["ms"] = random.lognormal(4 + 2 * level, 0.6)
    edges, wanted = [25, 50, 75, 100, 150, 200, 300, 500, 800], [0.5, 0.9]
    metrics = [
        {"name": "rate", "value": "bit", "kind": "rate"},
        {"name": "ms", "value": "ms", "kind": "distribution", "edges": edges, "quantiles": wanted},
    ]
    keys = {"epsilon": 2.0, "epochs": {"rounds": 1, "count": epochs}, "metrics": metrics, "segments": {"group": "any"}}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "key").write_bytes(random.bytes(32))
        rows = track(parse_study(BASE | keys), events, key_file=Path(folder, "key"))
    groups = {(epoch, f"group={group}"): part for (epoch, group), part in events.groupby(["round", "group"])}
    rates, quantiles = [], []
    for row in rows[(rows.segment != "") & (rows.status == "ok")].itertuples():
        part = groups[row.epoch, row.segment]
        if row.metric == "rate":
            rates.append(row.low <= part.bit.mean() <= row.high)
        quantiles += [each["low"] <= part.ms.quantile(each["quantile"]) <= each["high"] for each in row.quantiles]
    return float(np.mean(rates)), float(np.mean(quantiles))


def coverage(size: Size, pool: ProcessPoolExecutor) -> list[Target]:
    segments, quantiles = np.mean(list(pool.map(partial(covered, size), range(size.coverage_seeds))), axis=0)
    print(f"Coverage: segments {segments:.1%}, quantiles {quantiles:.1%}", flush=True)
    return [Target("coverage of segments", segments, "≥", 0.92), Target("coverage of quantiles", quantiles, "≥", 0.92)]


def speed(size: Size, _: ProcessPoolExecutor) -> list[Target]:
    """Time `run` for one metric and for ten, on a file with a column for each."""
    random, rows = np.random.default_rng(0), 2 * size.daily_events
    ids = pa.array([f"user-{n}" for n in range(size.daily_events // 5)])
    head = 'name = "bench"\nepsilon = 3.0\ncalibration = "adaptive"\n'
    head += 'epochs = { start = 2024-01-01, length = "1d", count = 24 }\n'
    metrics = [f'[[metrics]]\nname = "m{n}"\nvalue = "v{n}"\nkind = "rate"\n' for n in range(10)]
    studies = [head + metrics[0], head + 'segments = { platform = "any", version = "any" }\n' + "".join(metrics)]

    def part(number: int) -> pa.Table:
        users, days = random.integers(0, len(ids), rows), (2 * number + 2 * random.random(rows))
        columns = {"user": ids.take(users), "time": (1_704_067_200 + days * 86_400).astype("datetime64[s]")}
        columns |= {"platform": pa.array(["ios", "android"]).take(users % 2)}
        columns |= {"version": pa.array([f"2.{n}" for n in range(5)]).take(users % 5)}
        return pa.table(columns | {f"v{n}": random.random(rows) < 0.3 for n in range(10)})

    with tempfile.TemporaryDirectory() as folder:
        with pq.ParquetWriter(events := Path(folder, "events"), part(0).schema) as file:
            for number in range(12):
                file.write_table(part(number))
        seconds = []
        for number, study in enumerate(studies):
            Path(folder, "study.toml").write_text(study)
            command = [Path(sys.executable).with_name("ldpstream"), "run", "study.toml", events, "--out", str(number)]
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    print(f"One metric: {seconds[0]:.1f} s. Ten, with two segment columns: {seconds[1] / seconds[0]:.2f} times that.")
    return [Target("time for ten metrics over that for one", seconds[1] / seconds[0], "≤", 2.5)]


def main() -> None:
    checks = {check.__name__: check for check in (errors, coverage, speed)}
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=checks, default=checks)
    given = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        targets = [target for name in given.only for target in checks[name](SMOKE if given.smoke else FULL, pool)]
    finish(targets)


if __name__ == "__main__":
    main()
