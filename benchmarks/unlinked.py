"""Can a collector follow a device by what its reports say, and what does hiding that cost?

It prints the figures in docs/accuracy.md#devices. The devices are simulated together, with the code that a client runs.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.simulation.protocol_run import noise_of, numbered_digests
from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.protocol.messages import TurnSums
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.coarsening import coarsened, exact_past
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas import parse_study

DEVICES, DAYS, WEEK = 10_000, 90, range(31, 38)
KINDS = np.outer(np.outer([1 / 3] * 3, [0.6, 0.3, 0.1]), [0.5, 0.4, 0.1]).ravel()
"""The share of devices with each of three metrics, three versions and three platforms, all of which a report says."""


def simulated(devices: int, days: int, is_coarse: bool, seed: int) -> Iterator[tuple[np.ndarray, list[tuple], tuple]]:
    """Yield each day's active devices, their reports, and the estimate's error and width, and whether it covers.

    Each device has its own chance of coming on a day. Half come only after the start, and half of all leave again.
    """
    keys = {"name": f"fleet {seed}", "epsilon": 4.0, "calibration": "adaptive", "statistic": {"kind": "rate"}}
    study = parse_study(keys | {"epochs": {"start": "2026-01-01", "length": "1d", "horizon": 120}})
    plan, digests, random = study.plan(), numbered_digests(devices), np.random.default_rng(seed)
    noise, ledger = noise_of(seed, plan.fingerprint), Ledger.blank(plan, digests)
    users, center = Users(plan, noise, digests, ledger), Center(plan, study.all_metrics[0].statistic, study.delta)
    turnout, kinds = random.beta(0.8, 0.8, devices), random.choice(len(KINDS), devices, p=KINDS)
    first = np.where(random.random(devices) < 0.5, 1, random.integers(1, DAYS, devices))
    last = first + np.where(random.random(devices) < 0.5, DAYS, random.geometric(1 / 20, devices))
    for day in range(1, days + 1):
        active = np.flatnonzero((random.random(devices) < turnout) & (first <= day) & (day < last))
        rates = 0.1 + 0.1 * turnout[active] + 0.15 * (40 < day <= 65)
        activity = Activity(active, np.full(len(active), 5.0), random.binomial(5, rates) / 5)
        sent = users.run_epoch(center.scheduler.bulletin, activity, center.scheduler.decide)
        past = exact_past(ledger.turns.copy_of(active), day)
        has_answer, has_vote = (np.isin(active, each.users) for each in (sent.answers, sent.votes))
        if is_coarse:
            past = coarsened(past, day, has_answer, partial(noise.draw, digests[active], day))
        turns = TurnSums.of(past.number, past.age, past.reserve, past.stratum, np.ones_like(past.number))
        result = center.close(EpochRecord(replace(sent.tally, turns=turns))).result
        estimate, low, high = result.clipped if result else (0.5, 0, 1)
        columns = (kinds[active], has_answer, has_vote, *past) if day >= WEEK.start and days < DAYS else ()
        reports = list(zip(*(column.tolist() for column in columns), strict=True))
        yield active, reports, (abs(estimate - rates.mean()), high - low, low <= rates.mean() <= high)


def diaries(devices: int, is_coarse: bool, seed: int) -> list[list[tuple]]:
    """Return each device's reports from the week's first day on: as its kind, and its day with all other fields."""
    by_device = defaultdict(list)
    for day, (active, reports, _) in enumerate(simulated(devices, WEEK.stop + len(WEEK), is_coarse, seed), start=1):
        for device, (kind, *others) in zip(active.tolist(), reports, strict=False):
            by_device[device].append((kind, (day, *others)))
    return list(by_device.values())


def share_followed(devices: int, is_coarse: bool) -> float:
    """Return the share of the first day's devices that a collector follows to the week's last day or later.

    The collector has the true diaries of other fleets, from which it learns how a day and a past lead to the next. From
    each report, it goes to the later one of the same kind that is likeliest to be the same device's, and draws lots
    among equals. Where the other fleets had no such past, it is taken to guess which fields come next.
    """
    successors, seen = defaultdict(Counter), Counter()
    for diary in (diary for seed in range(1, 9) for diary in diaries(devices, is_coarse, seed)):
        seen.update(past for _, past in diary)
        for (_, past), (_, following) in pairwise(diary):
            successors[past][following] += 1
    fleet = diaries(devices, is_coarse, 0)
    copies, chances = Counter(report for diary in fleet for report in diary), []
    for diary in (diary for diary in fleet if diary[0][1][0] == WEEK.start):
        chance = float(diary[-1][1][0] >= WEEK[-1])
        for (kind, past), (_, following) in pairwise(diary):
            if past[0] < WEEK[-1]:
                odds = {each: times / seen[each] for each, times in successors[past].items() if copies[kind, each]}
                chance *= (max(odds, key=odds.get, default=following) == following) / copies[kind, following]
        chances.append(chance)
    return float(np.mean(chances))


def accuracy(devices: int, is_coarse: bool, seed: int) -> np.ndarray:
    return np.mean([figures for _, _, figures in simulated(devices, DAYS, is_coarse, seed)], axis=0)


def main() -> None:
    devices, seeds = (600, 1) if command_line(__doc__).parse_args().smoke else (DEVICES, 200)
    with ProcessPoolExecutor(2) as pool:
        by_exact, by_coarse = pool.map(partial(share_followed, devices), (False, True))
        print(f"Followed through a week with no id: {by_coarse:.2%} of devices, and {by_exact:.1%} if pasts were exact")
        exact, coarse = (
            np.mean(list(pool.map(partial(accuracy, devices, each), range(seeds))), axis=0) for each in (False, True)
        )
    error, width, _ = coarse / exact
    print(f"With coarse pasts the error is {error:.3f} times as large, and the intervals {width:.3f} times as wide")
    print(f"They cover {coarse[2]:.1%}, against {exact[2]:.1%}")
    finish(
        [
            Target("devices that are followed", by_coarse, "<", 0.01),
            Target("the error over that with exact pasts", error, "≤", 1.05),
        ]
    )


if __name__ == "__main__":
    main()
