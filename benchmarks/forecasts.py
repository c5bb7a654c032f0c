"""Compares `ldpstream plan` with simulation, on `tuned` studies of random sizes. docs/accuracy.md has the figures."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.planning.forecast import forecast
from ldpstream.analysis.simulation.baselines import PANELS
from ldpstream.analysis.simulation.scenarios import EXPECTED, workload_scenario
from ldpstream.analysis.simulation.trials import OURS, score, simulate
from ldpstream.schemas import parse_study


def compare(seeds: int, number: int) -> tuple[float, float, float]:
    """Draw a study, and return its forecast over its error, its error over the best panel's, and its coverage."""
    random = np.random.default_rng(number)
    expect = {
        "changes": int(random.choice([1, 3, 6, 12])),
        "smallest_change": float(random.choice([0.03, 0.07, 0.15])),
        "active": float(random.choice([0.5, 1.0])),
        "drift": bool(random.random() < 0.25),
    }
    epochs = {"rounds": int(random.choice([3, 30, 300, 3000])), "count": int(random.choice([30, 120, 500]))}
    keys = {"epsilon": float(random.choice([0.5, 1, 2, 4])), "users": int(random.choice([20_000, 100_000, 400_000]))}
    study = parse_study(keys | {"name": "bench", "epochs": epochs, "statistic": {"kind": "rate"}, "expect": expect})
    scores = score([simulate(study, workload_scenario(study, EXPECTED, seed), seed) for seed in range(seeds)])
    error, panel = scores.methods[OURS].mean_error, min(scores.methods[name].mean_error for name in PANELS)
    ratios = forecast(study, study.all_metrics[0]).error / error, error / panel, scores.coverage
    print(*keys.values(), *epochs.values(), *expect.values(), study.plan().updates, np.round(ratios, 2), flush=True)
    return ratios


def main() -> None:
    studies, seeds = (2, 1) if command_line(__doc__).parse_args().smoke else (30, 20)
    print(
        "ε, users, ℓ, epochs, changes, smallest, active, drift, updates, [forecast/error, error/best panel, coverage]"
    )
    with ProcessPoolExecutor(2) as pool:
        results = np.array(list(pool.map(partial(compare, seeds), range(studies))))
    for name, column in zip(("forecast / error", "error / best panel", "coverage"), results.T, strict=True):
        print(f"{name}: least {column.min():.2f}, median {np.median(column):.2f}, most {column.max():.2f}")
    finish(
        Target(f"study {number}: forecast over simulated error", ratio, relation, bound)
        for number, ratio in enumerate(results[:, 0], 1)
        for relation, bound in (("≥", 0.75), ("≤", 1.25))
    )


if __name__ == "__main__":
    main()
