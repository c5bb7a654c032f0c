"""Are real changes listed, and how soon? Prints the figures in docs/accuracy.md#listed-changes."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.analysis.simulation.workloads import WORKLOADS, RateUsers
from ldpstream.schemas import parse_study

ALL_USERS, ACTIVE, USUAL, RAISED, DAYS = 300_000, 0.1, 0.02, 0.12, 3
SMOKE_USERS, SMOKE_EPOCHS = 2000, 60


def days_to_list(users: int, seed: int) -> float:
    """Return on which day of a brief rise it is listed, or infinity. Each active user has one event a day."""
    before = 20 + seed % 30
    rates = np.tile(np.repeat([USUAL, RAISED], [before, DAYS])[:, None], 3)
    keys = {"name": f"incident {seed}", "epsilon": 4.0, "calibration": "adaptive", "statistic": {"kind": "rate"}}
    study = parse_study(keys | {"epochs": {"start": "2026-01-01", "length": "1d", "horizon": 365}})
    readings = run_protocol(study, RateUsers(rates, users, 1, ACTIVE, 0, seed), seed, len(rates))
    return next((each.epoch - before for each in readings if each.change and each.epoch > before), np.inf)


def steps_listed(name: str, is_smoke: bool, seed: int) -> tuple[list[bool], int]:
    """Return whether each step of a workload is listed before the next, and how many changes are listed in all."""
    workload = WORKLOADS[name]
    users, epochs = (SMOKE_USERS, SMOKE_EPOCHS) if is_smoke else (workload.users, workload.epochs)
    keys = {"name": name, "epsilon": 1.0, "calibration": "adaptive", "statistic": {"kind": "rate"}}
    study = parse_study(keys | {"epochs": {"rounds": int(workload.events), "count": epochs}})
    population = workload.population(seed, users, epochs, workload.events)
    listed = [each.epoch for each in run_protocol(study, population, seed) if each.change]
    stretches = np.searchsorted(population.changes, listed, side="right") - 1
    return [step in stretches for step in range(1, len(population.changes))], len(listed)


def main() -> None:
    is_smoke, targets = command_line(__doc__).parse_args().smoke, []
    with ProcessPoolExecutor(2) as pool:
        users, seeds = (SMOKE_USERS, 2) if is_smoke else (ALL_USERS, 100)
        days = np.array(list(pool.map(partial(days_to_list, users), range(seeds))))
        print("A rise from 2% to 12% is listed by day", *(f"{day}: {np.mean(days <= day):.0%};" for day in (1, 2, 3)))
        targets.append(Target("brief rises that are listed within two days", np.mean(days <= 2), "≥", 0.8))
        for name in ("sharp", "twice-the-changes"):
            found, listed = zip(
                *pool.map(partial(steps_listed, name, is_smoke), range(1 if is_smoke else 8)), strict=True
            )
            steps = np.concatenate(found)
            print(f"{name}: {steps.sum()} of {len(steps)} steps are listed, among {sum(listed)} changes", flush=True)
            targets.append(Target(f"{name}: the share of steps that are listed", steps.mean(), "≥", 1))
    finish(targets)


if __name__ == "__main__":
    main()
