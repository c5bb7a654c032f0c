"""Every method on every workload, over 20 seeds. Prints the table in docs/accuracy.md, and draws the README's chart.

Exits with 1 if a target is missed.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ldpstream.analysis.forecast import forecast
from ldpstream.analysis.simulation.scenarios import workload_scenario
from ldpstream.analysis.simulation.trials import OURS, PANELS, Scores, Trial, score, simulate
from ldpstream.analysis.simulation.workloads import WORKLOADS
from ldpstream.schemas import parse_study

SEEDS = 20
LIMITS = {"sharp": (0.007, 0.02), "incidents": (0.01, 0.03), "small": (0.0095, 0.06)}
TIMES_THE_BEST_PANEL = {"drift": 1.25, "sparse": 1.25, "twice-the-changes": 3, "unannounced-drift": 3}


def trial(name: str, seed: int, keys: dict | None = None) -> Trial:
    study = parse_study(WORKLOADS[name].study_keys(name) | (keys or {}))
    return simulate(study, workload_scenario(study, name, seed), seed)


def meets_targets(name: str, scores: Scores, expected: float) -> bool:
    ours, best_panel = scores.methods[OURS], min(scores.methods[panel].mean_error for panel in PANELS)
    mean, worst = LIMITS.get(name) or (TIMES_THE_BEST_PANEL[name] * best_panel, 1)
    if TIMES_THE_BEST_PANEL.get(name) == 3:
        return ours.mean_error <= mean and scores.outrun == scores.trials
    is_foreseen = abs(expected / ours.mean_error - 1) <= 0.25
    return ours.mean_error <= mean and ours.worst_error <= worst and scores.coverage >= 0.93 and is_foreseen


def draw(trials: list[Trial]) -> None:
    """Draw the trial in which ldpstream's error is the median."""
    shown = sorted(trials, key=lambda each: np.abs(each.series[OURS] - each.truth).mean())[len(trials) // 2]
    figure, axes = plt.subplots(3, figsize=(8, 5.2), sharex=True, sharey=True, layout="constrained")
    methods = ["ε split over epochs, best moving average", PANELS[2], OURS]
    for axis, method, colour in zip(axes, methods, ["#7d8796", "#e07b00", "#2a7fd4"], strict=True):
        error = np.abs(shown.series[method] - shown.truth)
        axis.plot(shown.truth, color="black", linewidth=0.8, label="truth", zorder=3)
        axis.plot(shown.series[method], color=colour, linewidth=2)
        axis.set_title(f"{method}: mean error {error.mean():.3f}, worst {error.max():.2f}", loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, loc="upper right")
    axes[2].set(xlabel="epoch (200,000 users, each with ε = 1 in all)", xlim=(0, len(shown.truth)), ylim=(0, 1))
    figure.savefig(Path(__file__).parents[1] / "docs/comparison.png", dpi=110)


def row(label: str, cells: list[str]) -> None:
    print("|", " | ".join([label, *cells]), "|")


def main() -> None:
    names = list(WORKLOADS)
    with ProcessPoolExecutor(2) as pool:
        trials = {name: list(pool.map(trial, [name] * SEEDS, range(SEEDS))) for name in names}
        paper = [
            score([each]).methods[OURS] for each in pool.map(trial, names, [0] * 7, [{"calibration": "paper"}] * 7)
        ]
    scores = [score(trials[name]) for name in names]
    expected = [forecast(parse_study(WORKLOADS[name].study_keys(name))).error for name in names]
    row("method", names)
    row("---", ["---"] * len(names))
    for method in scores[0].methods:
        row(method, [f"{s.methods[method].mean_error:.4f} / {s.methods[method].worst_error:.3f}" for s in scores])
    row("ldpstream, `paper` (one seed)", [f"{each.mean_error:.4f} / {each.worst_error:.3f}" for each in paper])
    row("*ldpstream's forecast of its mean error*", [f"{error:.4f}" for error in expected])
    row("*its intervals' coverage / width*", [f"{s.coverage:.1%} / {s.width:.3f}" for s in scores])
    row("*trials in which its plan was outrun*", [str(s.outrun) for s in scores])
    draw(trials["sharp"])
    began = time.perf_counter()
    trial("sharp", 0, {"users": 10**6})
    print(f"\nOne trial of a million users over 1,024 epochs: {(seconds := time.perf_counter() - began):.0f} s")
    missed = [name for name, *results in zip(names, scores, expected, strict=True) if not meets_targets(name, *results)]
    print("Missed:", ", ".join(missed) or "none")
    sys.exit(bool(missed) or seconds > 60)


if __name__ == "__main__":
    main()
