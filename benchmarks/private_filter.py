"""What a private filter costs: its error over a public filter's, on the same events, and its coverage.

Prints the table in docs/accuracy.md. Each trial is one epoch in which all users answer, read and run by `track`.
Its users are in many segments, each of which gives an independent error.
"""

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from targets import Target, command_line, finish

from ldpstream.analysis import track
from ldpstream.schemas import parse_study

SEGMENTS, USERS, EPSILONS, WITH_A_VALUE = 24, 72_000, (1, 2, 4, 8), 0.9
ITEMS, SHARES = ["a", "b", "c", "d"], [0.55, 0.25, 0.15, 0.05]
KINDS = {
    "a rate of 5%": ({"kind": "rate"}, lambda random: (random.random(USERS) < 0.05) * 1.0),
    "a rate of 30%": ({"kind": "rate"}, lambda random: (random.random(USERS) < 0.3) * 1.0),
    "a mean": ({"kind": "mean", "range": [0, 1]}, lambda random: random.beta(2, 3, USERS)),
    "a distribution": ({"kind": "distribution", "edges": [0.2, 0.4, 0.6]}, lambda random: random.beta(2, 3, USERS)),
    "frequencies": ({"kind": "frequency", "dictionary": ITEMS}, lambda random: random.choice(ITEMS, USERS, p=SHARES)),
}


def scored(row: dict, values: np.ndarray) -> tuple[float, bool]:
    """Return a row's squared error, and whether its interval held the truth. Of items or bins, it is the first."""
    if "top" in row:
        found, truth = next(each for each in row["top"] if each["item"] == ITEMS[0]), values == ITEMS[0]
    else:
        found, truth = (row["bins"][0], values <= row["bins"][0]["at_most"]) if "bins" in row else (row, values)
    return (found["estimate"] - truth.mean()) ** 2, found["low"] <= truth.mean() <= found["high"]


def trial(name: str, epsilon: float, seed: int) -> list[np.ndarray]:
    """Return the mean squared error and the coverage, under a public filter and under a private one."""
    (statistic, draw), random, users = KINDS[name], np.random.default_rng(seed), np.arange(USERS)
    values, counts, parts = draw(random), random.random(USERS) < WITH_A_VALUE, users % SEGMENTS
    events = pa.table({"user": users, "round": np.ones(USERS), "value": values, "counts": counts, "part": parts})
    keys = {"name": f"trial {seed}", "epsilon": epsilon, "calibration": "adaptive", "epochs": {"rounds": 1, "count": 1}}
    outcomes, keys["segments"] = [], {"part": list(range(SEGMENTS))}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (key := Path(folder, "key")).write_bytes(random.bytes(32))
        for is_private in (False, True):
            filtered = statistic | {"where": {"counts": [True]}, "private_filter": is_private}
            _, *rows = track(parse_study(keys | {"statistic": filtered}), events, key_file=key).to_pylist()
            outcomes.append(np.mean([scored(row, values[counts & (parts == n)]) for n, row in enumerate(rows)], axis=0))
    return outcomes


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    given, targets = parser.parse_args(), []
    epsilons, seeds = ((4,), range(1)) if given.smoke else (EPSILONS, range(given.seeds))
    print("| |", " | ".join(f"ε = {epsilon}" for epsilon in epsilons), "|\n" + "| --- " * (1 + len(epsilons)) + "|")
    with ProcessPoolExecutor(2) as pool:
        for name in KINDS:
            cells = []
            for epsilon in epsilons:
                public, private = np.mean(list(pool.map(partial(trial, name, epsilon), seeds)), axis=0)
                cells.append(f"{(ratio := np.sqrt(private[0] / public[0])):.2f} / {private[1]:.0%}")
                targets.append(Target(f"{name}, ε = {epsilon}: error over a public filter's", ratio, "≤", 1.3))
                targets.append(Target(f"{name}, ε = {epsilon}: coverage", private[1], "≥", 0.92))
            print("|", " | ".join([name, *cells]), "|", flush=True)
    finish(targets)


if __name__ == "__main__":
    main()
