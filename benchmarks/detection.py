"""Is `plan --detect` right about how soon a change is listed? Prints the figures in docs/accuracy.md#listed-changes.

The command tries studies of its own made-up users. Here its answer is set beside the median of more, on other seeds and
other users: those of `focus.py`, whose new version comes a week later, in a column that lists no values.
"""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median_high
from typing import NamedTuple

import numpy as np
from focus import Team
from targets import Target, command_line, finish

from ldpstream.analysis.planning.detection import Wait, detection
from ldpstream.schemas import parse_study

TURNOUT, BEFORE, FIRST_SEED = 0.1, 35, 1000


class Case(NamedTuple):
    users: int
    epsilon: float
    baseline: float
    size: float
    share: float

    def __str__(self) -> str:
        rise = f"{self.baseline:.0%} to {self.baseline + self.size:.0%}"
        return f"{self.users * TURNOUT:,.0f} a day, ε = {self.epsilon:g}, {rise} for {self.share:.0%}"

    def parts(self, epoch: int, users: np.ndarray) -> np.ndarray:
        return ((users % 100 < 100 * self.share) & (epoch > BEFORE)).astype(int)

    def team(self, seed: int) -> Team:
        return Team(self.users, TURNOUT, self.parts, np.array([self.baseline, self.baseline + self.size]), seed)


CASES = [
    Case(20_000, 4, 0.02, 0.2, 0.5),
    Case(20_000, 4, 0.02, 0.1, 1),
    Case(50_000, 2, 0.3, 0.3, 0.5),
    Case(100_000, 4, 0.02, 0.2, 0.1),
    Case(300_000, 4, 0.02, 0.05, 0.3),
]


def planned(case: Case) -> list[Wait]:
    """Return what `plan --detect` says, with no focus and with one."""
    keys = {"name": "plan", "epsilon": case.epsilon, "calibration": "adaptive", "statistic": {"kind": "rate"}}
    keys |= {"users": case.users, "expect": {"active": TURNOUT, "events_per_epoch": 1}, "segments": {"part": "any"}}
    study = parse_study(keys | {"epochs": {"start": "2026-01-01", "length": "1d", "horizon": 365}})
    found = detection(study, study.all_metrics[0], case.size, case.baseline, case.share)
    return [found.without_focus, found.with_focus]


def simulated(case: Case, wait: Wait, seed: int) -> float:
    """Return in which epoch of the rise a change is first listed, with any focus that `plan` suggested."""
    focus = [{"segment": "part=1", "answers": wait.focus_answers, "over": wait.focus_epochs}]
    readings = case.team(seed).readings(case.epsilon, BEFORE + wait.longest, focus if wait.focus_answers else [])
    listed = (whole.epoch - BEFORE for whole in readings if any(each.change for each in (whole, *whole.segments)))
    return next((epochs for epochs in listed if epochs > 0), math.inf)


def main() -> None:
    given, targets = command_line(__doc__).parse_args(), []
    cases, seeds = ([Case(5000, 8, 0.02, 0.9, 0.5)], 1) if given.smoke else (CASES, 41)
    print("| study | focus | `plan`, in days | simulated |\n" + "| --- " * 4 + "|")
    with ProcessPoolExecutor(2) as pool:
        for case, waits in zip(cases, pool.map(planned, cases), strict=True):
            for focus, wait in zip(("no", "yes"), waits, strict=True):
                trials = pool.map(partial(simulated, case, wait), range(FIRST_SEED, FIRST_SEED + seeds))
                said, found = wait.epochs or wait.longest, min(median_high(trials), wait.longest)
                print(f"| {case} | {focus} | {said} | {found} |", flush=True)
                ratio = max(said / found, found / said)
                targets.append(Target(f"{case}, focus {focus}: the larger wait over the smaller", ratio, "≤", 1.5))
    finish(targets)


if __name__ == "__main__":
    main()
