"""Does a focus show a bad release soon, and tell two arms apart? Prints the figures in docs/accuracy.md#focus."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.evidence import Evidence, Sample
from ldpstream.protocol.results import Reading
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import Activity
from ldpstream.schemas import Study, parse_study

ALL_USERS, SMOKE_USERS, BEFORE, DELTA, LEAST_COVERAGE = 300_000, 30_000, 14, 0.05, 0.92
NAMES = {segment_key(str(number)): str(number) for number in range(40)}
KEYS = np.array(list(NAMES))
ADOPTION = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.96, 0.98, 1.0])
"""The share of users who have a harmless release, on each day from its first."""


@dataclass
class Team:
    """Users with one event on each day on which they come. Each has a part, such as a version, and each part a rate."""

    users: int
    turnout: float
    parts: Callable[[int, np.ndarray], np.ndarray]
    rates: np.ndarray
    seed: int

    def __post_init__(self) -> None:
        self._random, self._epoch = np.random.default_rng(self.seed), 0

    def present(self, epoch: int) -> np.ndarray:
        self._epoch = epoch
        if self.turnout == 1:
            return np.arange(self.users)
        users = self._random.geometric(self.turnout, round(1.2 * self.turnout * self.users)).cumsum() - 1
        return users[users < self.users]

    def segments(self, users: np.ndarray) -> np.ndarray:
        return KEYS[self.parts(self._epoch, users), None]

    def draw(self, epoch: int, users: np.ndarray, *, are_present: bool = True) -> Activity:
        values = self._random.random(len(users)) < self.rates[self.parts(epoch, users)]
        return Activity(users, np.ones(len(users)), values.astype(float))

    def study(self, epsilon: float, focus: list[dict]) -> Study:
        keys = {"name": f"team {self.seed}", "epsilon": epsilon, "calibration": "adaptive", "focus": focus}
        keys |= {"statistic": {"kind": "rate"}, "segments": {"part": "any"}}
        return parse_study(keys | {"epochs": {"start": "2026-01-01", "length": "1d", "horizon": 365}})

    def readings(self, epsilon: float, days: int, focus: list[dict]) -> Iterator[Reading]:
        return run_protocol(self.study(epsilon, focus), self, self.seed, days, self.segments, NAMES)

    def coverage(self, readings: list[Reading]) -> np.ndarray:
        """Return the intervals that held the truth, and all, for segments inside a focus and for all the other rows."""
        counts = np.zeros((2, 2))
        for whole in readings:
            truths = {
                each.segment: self.rates[int(each.segment[5:])]
                for each in whole.segments
                if "other" not in each.segment
            }
            truths[""] = (
                sum(truths.get(each.segment, self.rates[0]) * each.tally.active for each in whole.segments)
                / whole.tally.active
            )
            focused = {f"part={NAMES[int(boost.key)]}" for boost in whole.bulletin.schedule.boosts}
            for each in (each for each in (whole, *whole.segments) if each.result and each.segment in truths):
                _, low, high = each.result.clipped
                counts[int(each.segment not in focused)] += low <= truths[each.segment] <= high, 1
        return counts


def rolled_out(epoch: int, users: np.ndarray) -> np.ndarray:
    return ((users % 50 == 0) & (epoch > BEFORE)).astype(int)


def arms(epoch: int, users: np.ndarray) -> np.ndarray:
    return users % 2


def released_often(epoch: int, users: np.ndarray) -> np.ndarray:
    """The same users are always the first to upgrade."""
    release, day = divmod(epoch - 1, len(ADOPTION))
    return np.maximum(0, release - (users % 100 >= 100 * ADOPTION[day]))


def rollout(users: int, turnout: float, epsilon: float, rates: tuple, answers: int, days: int, seed: int) -> tuple:
    """Return whether the bad version is listed within the focus, the answers that it got, and the coverage."""
    team = Team(users, turnout, rolled_out, np.array(rates), seed)
    readings = list(team.readings(epsilon, BEFORE + days, [{"segment": "part=new", "answers": answers, "over": days}]))
    own = [each for whole in readings for each in whole.segments if each.segment == "part=1"]
    return any(each.change for each in own), sum(each.tally.answers.total for each in own), team.coverage(readings)


def experiment(users: int, seed: int) -> tuple:
    """Return the difference of the arms' pooled answers, its standard error, and the coverage."""
    team = Team(users, 0.1, arms, np.array([0.2, 0.227]), seed)
    readings = list(team.readings(4.0, 14, [{"segment": "part", "answers": 10_000, "over": "14d"}]))
    debiased = team.study(4.0, []).plan().randomizer.debiased
    means, variance = [], 0.0
    for arm in ("part=0", "part=1"):
        tallies = (each.tally for whole in readings for each in whole.segments if each.segment == arm)
        sample = Sample.pooled([Evidence.from_reserve(tally, changed=False).sample for tally in tallies])
        values, weights = debiased[sample.weighted.values], sample.weighted.times
        means.append(values @ weights / weights.sum())
        variance += (values - means[-1]) ** 2 @ sample.squared.times / weights.sum() / sample.size
    return means[1] - means[0], variance**0.5, team.coverage(readings)


def year(users: int, days: int, seed: int) -> tuple:
    """Return whether anything is listed, everyone's error with and without the focus, its share, and the coverage."""
    teams = [Team(users, 0.1, released_often, np.full(len(KEYS), 0.02), seed) for _ in range(2)]
    focus = [{"segment": "part=new", "answers": 1000, "over": "3d"}]
    readings, plain = (list(team.readings(4.0, days, own)) for team, own in zip(teams, (focus, []), strict=True))
    errors = [np.mean([abs(each.result.clipped[0] - 0.02) for each in own]) for own in (readings, plain)]
    focused = sum(
        each.tally.answers.total
        for whole in readings
        for each in whole.segments
        if any(each.segment == f"part={NAMES[int(boost.key)]}" for boost in whole.bulletin.schedule.boosts)
    )
    is_listed = any(each.change for whole in readings for each in (whole, *whole.segments))
    return is_listed, *errors, focused / sum(each.tally.answers.total for each in readings), teams[0].coverage(readings)


def covering(name: str, counts: list[np.ndarray]) -> list[Target]:
    (inside, outside) = (held / max(1, intervals) for held, intervals in sum(counts))
    print(f"{name}: coverage {inside:.1%} inside the focus, and {outside:.1%} outside", flush=True)
    return [
        Target(f"{name}: coverage {side}", each, "≥", LEAST_COVERAGE)
        for side, each in (("inside", inside), ("outside", outside))
    ]


def main() -> None:
    is_smoke, targets = command_line(__doc__).parse_args().smoke, []
    users, seeds, years = (SMOKE_USERS, 2, 1) if is_smoke else (ALL_USERS, 100, 20)
    rollouts = {"1% to 6%": (1.0, 2.0, (0.01, 0.06), 3000, 3), "2% to 20%": (0.1, 4.0, (0.02, 0.2), 500, 2)}
    with ProcessPoolExecutor(2) as pool:
        for name, terms in rollouts.items():
            listed, answers, counts = zip(*pool.map(partial(rollout, users, *terms), range(seeds)), strict=True)
            print(f"{name}: listed in time in {np.mean(listed):.0%} of seeds, from {np.mean(answers):,.0f} answers")
            targets += [
                Target(f"{name}: seeds that list it in time", np.mean(listed), "≥", 0.9),
                *covering(name, counts),
            ]

        differences, errors, counts = zip(*pool.map(partial(experiment, users), range(seeds)), strict=True)
        print(f"two arms: the difference is {np.mean(differences):.4f} ± {np.std(differences):.4f} over the seeds")
        print(f"two arms: its standard error is {np.mean(errors):.4f}")
        targets += [Target("two arms: standard error", np.mean(errors), "≤", 0.0075), *covering("two arms", counts)]

        found = pool.map(partial(year, users, 30 if is_smoke else 365), range(years))
        listed, focused, plain, shares, counts = zip(*found, strict=True)
        ratio = np.mean(focused) / np.mean(plain)
        print(f"a year: {sum(listed)} of {years} list a change, and the focus has {np.mean(shares):.0%} of the answers")
        print(f"a year: the error is {ratio:.2f} times that with no focus")
        targets.append(Target("a year: studies that list a change", sum(listed), "≤", DELTA * years))
        targets += [Target("a year: error over that with no focus", ratio, "≤", 1.3), *covering("a year", counts)]
    finish(targets)


if __name__ == "__main__":
    main()
