"""`adaptive` with no hints on real signals and on every workload, over 20 seeds, beside the other methods.

Prints the main table of docs/accuracy.md, and can draw the README's chart.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.planning.forecast import forecast
from ldpstream.analysis.simulation.baselines import PANELS
from ldpstream.analysis.simulation.scenarios import (
    SampleScenario,
    Sizes,
    read_series,
    series_scenario,
    workload_scenario,
)
from ldpstream.analysis.simulation.trials import OURS, Scenario, Trial, score, simulate
from ldpstream.analysis.simulation.workloads import WORKLOADS
from ldpstream.schemas import Study, load_study, parse_study

SERIES_EPOCHS = {
    "database-cpu": "20m",
    "machine-temperature": "110m",
    "request-latency": "20m",
    "server-cpu": "20m",
    "taxi-demand": "1h",
    "traffic-speed": "5m",
}
MOST_ERROR = {"sharp": 0.0075, "incidents": 0.01, "twice-the-changes": 0.01, "small": 0.009}
TIMES_THE_PANEL = {"drift": 1.25, "sparse": 1.25, "mobility": 1.1} | dict.fromkeys(SERIES_EPOCHS, 1.3)
LONG_CHURN = "churn, five horizons"
SMOKE_USERS, SMOKE_EPOCHS = 2000, 12
SPLIT, TUNED = "ε split over epochs, best moving average", "tuned"


@dataclass(frozen=True)
class Work:
    """An adaptive study with no hints, and a tuned one on the same data: with true guesses, if any are true."""

    name: str
    adaptive: Study
    tuned: Study | None
    sizes: Sizes = field(default_factory=Sizes)
    path: Path | None = None

    def scenario(self, seed: int) -> Scenario:
        if self.path and self.path.suffix == ".csv":
            return series_scenario(self.adaptive, read_series(str(self.path)), seed, self.sizes)
        if self.path:
            return SampleScenario(self.adaptive, [str(self.path)])
        return workload_scenario(self.adaptive, self.name.partition(",")[0], seed, self.sizes)


def without_hints(tuned: Study, **epochs: int | None) -> Study:
    keys = tuned.model_dump(exclude_unset=True, exclude={"users", "expect"}) | {"calibration": "adaptive"}
    return parse_study(keys | {"epochs": keys["epochs"] | epochs})


def renamed(study: Study, seed: int) -> Study:
    """A study's name decides who is called when. With real users, all seeds would otherwise share one sample's luck."""
    return parse_study(study.model_dump(exclude_unset=True) | {"name": f"{study.name}-{seed}"})


def all_work(folder: Path | None, *, is_smoke: bool) -> list[Work]:
    """Return the rows of the table: the real data, if a folder has it, and then the workloads."""

    def tuned_study(keys: dict) -> Study:
        tiny = {"users": SMOKE_USERS, "epochs": keys["epochs"] | {"count": SMOKE_EPOCHS}}
        return parse_study(keys | tiny if is_smoke else keys)

    work, users = [], SMOKE_USERS if is_smoke else None
    for name, length in SERIES_EPOCHS.items() if folder else ():
        epochs = {"start": "2026-01-01", "length": length, "count": 1000}
        tuned = tuned_study(WORKLOADS["sharp"].study_keys(name) | {"epochs": epochs, "expect": {}})
        work.append(Work(name, without_hints(tuned), tuned, Sizes(users, events=400), folder / f"{name}.csv"))
    if folder:
        tuned = load_study(folder / "mobility.toml")
        work.append(Work("mobility", without_hints(tuned), tuned, path=folder / "mobility.parquet"))
    for name in ("sharp", "incidents", "twice-the-changes", "small", "drift", "sparse", "churn"):
        tuned = tuned_study(WORKLOADS[name].study_keys(name))
        work.append(Work(name, without_hints(tuned), tuned, Sizes(users)))
    endless = without_hints(tuned, count=None, horizon=tuned.epochs.count)
    return [*work, Work(LONG_CHURN, endless, None, Sizes(users or 1_827_000, epochs=5 * tuned.epochs.count))]


def trial(work: Work, seed: int) -> tuple[Trial, float]:
    """Return a trial, and how many users are active in an epoch."""
    scenario = work.scenario(seed)
    if isinstance(scenario, SampleScenario) and work.tuned:
        work = replace(work, adaptive=renamed(work.adaptive, seed), tuned=renamed(work.tuned, seed))
    found = simulate(work.adaptive, scenario, seed)
    if work.tuned:
        found.series[TUNED] = simulate(work.tuned, scenario, seed, with_baselines=False).series[OURS]
    return found, float(np.mean([scenario.active(epoch + 1) for epoch in range(len(scenario.truth))]))


def judge(work: Work, trials: list[Trial], active: float) -> tuple[float, list[Target]]:
    """Print a row, and return the error as a multiple of the best panel's, and the row's targets."""
    scores, errors = score(trials), np.array([each.series[OURS] - each.truth for each in trials])
    ours, means = scores.methods[OURS], {name: each.mean_error for name, each in scores.methods.items()}
    panel = min((scores.methods[name] for name in PANELS), key=lambda each: each.mean_error)
    steady, restless = forecast(work.adaptive.with_users(round(active)), work.adaptive.all_metrics[0]).error_range
    others = [means.get(TUNED), min(error for name, error in means.items() if "LDP-IDS" in name), means[SPLIT]]
    cells = [f"{each.mean_error:.4f} / {each.worst_error:.2f}" for each in (ours, panel)]
    cells += [f"{(ratio := ours.mean_error / panel.mean_error):.2f}", *(f"{e:.4f}" if e else "" for e in others)]
    cells += [f"{scores.coverage:.1%} / {scores.width:.3f}", f"{steady:.4f} to {restless:.3f}"]
    print("|", " | ".join([work.name, *cells]), "|", flush=True)
    targets = [
        Target("coverage", scores.coverage, "≥", 0.92),
        Target("mean error, beside the bottom of plan's range", ours.mean_error, "≥", steady),
        Target("mean error, beside the top of plan's range", ours.mean_error, "≤", restless),
    ]
    if work.name in MOST_ERROR:
        targets.append(Target("mean error", ours.mean_error, "≤", MOST_ERROR[work.name]))
    if work.name in TIMES_THE_PANEL:
        targets.append(Target("error over the best panel's", ratio, "≤", TIMES_THE_PANEL[work.name]))
    if work.name == "sharp":
        targets.append(Target("the worst epoch's error", ours.worst_error, "≤", 0.06))
    if work.name in ("incidents", "twice-the-changes"):
        steps = np.abs(np.diff([each.truth for each in trials], axis=1))
        seen = np.where(steps > 1e-9, np.abs(errors[:, 1:]) < steps / 2, True).all(axis=1)
        print(f"{work.name}: every change shows in its first epoch in {seen.mean():.0%} of trials", file=sys.stderr)
        targets.append(Target("trials that show every change at once", seen.sum(), "≥", len(seen) // 2 + 1))
    if work.name.startswith("churn"):
        print(f"{work.name}: bias {(bias := errors.mean()):+.4f}", file=sys.stderr)
        targets.append(Target("bias", abs(bias), "<", 0.005))
    if work.name == "churn":
        targets.append(Target("error over tuned's", ours.mean_error / means[TUNED], "≤", 0.8))
    if work.name == LONG_CHURN:
        fifths = [np.median(np.abs(part).mean(axis=1)) for part in np.array_split(errors, 5, axis=1)]
        print(f"{work.name}: by fifth {np.round(fifths, 4)}", file=sys.stderr)
        targets.append(Target("the last horizon's error over the second's", fifths[4] / fifths[1], "≤", 1.25))
    return ratio, [target._replace(name=f"{work.name}: {target.name}") for target in targets]


def draw(trials: list[Trial], path: Path) -> None:
    """Draw the trial in which ldpstream's error is the median."""
    shown = sorted(trials, key=lambda each: np.abs(each.series[OURS] - each.truth).mean())[len(trials) // 2]
    figure, axes = plt.subplots(3, figsize=(8, 5.2), sharex=True, sharey=True, layout="constrained")
    for axis, method, colour in zip(axes, [SPLIT, PANELS[2], OURS], ["#7d8796", "#e07b00", "#2a7fd4"], strict=True):
        error = np.abs(shown.series[method] - shown.truth)
        axis.plot(shown.truth, color="black", linewidth=0.8, label="truth", zorder=3)
        axis.plot(shown.series[method], color=colour, linewidth=2)
        axis.set_title(f"{method}: mean error {error.mean():.3f}, worst {error.max():.2f}", loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, loc="upper right")
    axes[2].set(xlabel="epoch (200,000 users, each with ε = 1 in all)", xlim=(0, len(shown.truth)), ylim=(0, 1))
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("series", nargs="?", type=Path, help="the folder of real signals; without it they are left out")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="where to draw the workload sharp")
    given, ratios, targets = parser.parse_args(), {}, []
    print(
        "| work | `adaptive` | best panel | ratio | `tuned` | LDP-IDS | ε split | coverage / width | `plan`'s range |"
    )
    print("| --- " * 9 + "|")
    with ProcessPoolExecutor(2) as pool:
        for work in all_work(given.series, is_smoke=given.smoke):
            if given.only and work.name not in given.only:
                continue
            trials, active = zip(*pool.map(partial(trial, work), range(1 if given.smoke else given.seeds)), strict=True)
            ratios[work.name], its_targets = judge(work, list(trials), float(np.mean(active)))
            targets += its_targets
            if work.name == "sharp" and given.chart:
                draw(list(trials), given.chart)
    if ratios.keys() >= SERIES_EPOCHS.keys():
        print(f"\nThe six signals' median ratio: {(median := np.median([ratios[name] for name in SERIES_EPOCHS])):.2f}")
        targets.append(Target("the six signals: median error over the best panel's", median, "≤", 1))
    finish(targets)


if __name__ == "__main__":
    main()
