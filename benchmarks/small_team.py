"""`adaptive` at a usual team's size, through the real protocol: do its intervals hold, and does it invent changes?

Each cell of the grid is a year of days, and gets a row. Give sizes, budgets, statistics or courses to run only a part.
"""

import itertools
import zlib
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.stats import binom
from small_team_users import CHURN_HORIZON, COURSES, DAYS, ITEMS, KINDS, SEGMENTS, TeamUsers
from targets import Target, command_line, finish

from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.results import BinShares, Result, TopItems
from ldpstream.protocol.segments import segment_key
from ldpstream.schemas import parse_study

SEEDS = {500: 3, 2000: 3, 20_000: 2, 200_000: 1}
"""For each cell, by the number of users a day. A study with few answers keeps its luck for longer."""
EPSILONS = (1, 2, 4, 8)
DELTA, LEAST_COVERAGE = 0.05, 0.92
SEGMENT_KEYS = np.array([segment_key(name) for name in SEGMENTS])


class Cell(NamedTuple):
    daily: int
    epsilon: float
    kind: str
    has_segments: bool
    course: str

    def __str__(self) -> str:
        segments = "in segments" if self.has_segments else "whole"
        return f"{self.daily:,} a day, ε = {self.epsilon:g}, {self.kind} {segments}, {self.course}"


class Outcome(NamedTuple):
    """Of one study. The first three are means over all the intervals that it published."""

    coverage: float
    error: float
    width: float
    changes: int


def intervals(result: Result, truth: np.ndarray) -> list[tuple[float, ...]]:
    """Return each published estimate with its two ends, and its true value."""
    if isinstance(result, TopItems):
        return [(*share.clipped, truth[ITEMS.index(item)]) for item, share in result.series.items()]
    shares = result.bins if isinstance(result, BinShares) else [result]
    return [(*share.clipped, true) for share, true in zip(shares, truth, strict=True)]


def trial(cell: Cell, seed: int, days: int = DAYS) -> Outcome:
    """Run one study. Each cell has seeds of its own, which are the same whichever others are run."""
    seed += 100 * zlib.crc32(str(cell).encode())
    kind, horizon = KINDS[cell.kind], min(days, CHURN_HORIZON) if cell.course == "churning" else days
    keys = {"name": f"team {seed}", "epsilon": cell.epsilon, "calibration": "adaptive", "statistic": kind.keys}
    keys["epochs"] = {"start": "2026-01-01", "length": "1d", "horizon": horizon}
    keys["segments"] = {"part": list(SEGMENTS)} if cell.has_segments else {}
    team, found, changes = TeamUsers(kind, cell.daily, cell.course, seed, days), [], 0

    def segments(users: np.ndarray) -> np.ndarray:
        return SEGMENT_KEYS[team.segments(users), None]

    for whole in run_protocol(parse_study(keys), team, seed, days, segments if cell.has_segments else None):
        for reading in (whole, *whole.segments):
            found += intervals(reading.result, team.truth(whole.epoch)) if reading.result else []
            changes += reading.change is not None
    if not found:
        return Outcome(np.nan, np.nan, np.nan, changes)  # no item stood out from the noise
    estimate, low, high, truth = np.array(found).T
    return Outcome(
        ((low <= truth) & (truth <= high)).mean(), np.abs(estimate - truth).mean(), np.mean(high - low), changes
    )


def judged(cell: Cell, outcomes: list[Outcome]) -> list[Target]:
    """Print a cell's row, and return its target."""
    listing = sum(each.changes > 0 for each in outcomes)
    if not (published := [each for each in outcomes if not np.isnan(each.coverage)]):
        print(f"| {cell} | no item is listed | | | {listing} of {len(outcomes)} |", flush=True)
        return []
    coverage, error, width, _ = np.mean(published, axis=0)
    print(f"| {cell} | {coverage:.1%} | {error:.4f} | {width:.3f} | {listing} of {len(outcomes)} |", flush=True)
    return [Target(f"{cell}: coverage", coverage, "≥", LEAST_COVERAGE)]


def false_alarms(outcomes: dict[Cell, list[Outcome]]) -> list[Target]:
    """Return the targets of the cells in which nothing changes.

    All together must list a change in at most DELTA of their studies. One cell has too few studies to show its own
    rate, so it fails only if that rate would give as many less than once in a thousand grids.
    """
    lists = {cell: [each.changes > 0 for each in own] for cell, own in outcomes.items() if cell.course != "stepping"}
    targets = [
        Target(f"{cell}: studies that list a change", sum(own), "≤", binom.isf(1e-3 / len(lists), len(own), DELTA))
        for cell, own in lists.items()
    ]
    for course in dict.fromkeys(cell.course for cell in lists):
        studies = [each for cell, own in lists.items() if cell.course == course for each in own]
        print(f"{course}: {sum(studies)} of {len(studies):,} studies list a change")
        targets.append(Target(f"{course}: the share of studies that list a change", np.mean(studies), "≤", DELTA))
    return targets


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--daily", type=int, nargs="+", default=list(SEEDS), choices=list(SEEDS))
    parser.add_argument("--epsilon", type=float, nargs="+", default=EPSILONS)
    parser.add_argument("--kind", nargs="+", default=list(KINDS), choices=list(KINDS), metavar="KIND")
    parser.add_argument("--segments", type=int, nargs="+", default=[0, 1], choices=[0, 1])
    parser.add_argument("--course", nargs="+", default=COURSES, choices=COURSES)
    parser.add_argument("--seeds", type=int, help="for each cell")
    given, outcomes, targets = parser.parse_args(), {}, []
    cells = list(
        itertools.starmap(Cell, itertools.product(given.daily, given.epsilon, given.kind, given.segments, given.course))
    )
    days, seeds = (12, 1) if given.smoke else (DAYS, given.seeds)
    print("| cell | coverage | mean error | width | studies that list a change |\n" + "| --- " * 5 + "|")
    with ProcessPoolExecutor(2) as pool:
        # Cells with the same users are run in a row, so that their ids are hashed once.
        cells.sort(key=lambda cell: (cell.daily, cell.course == "churning"))
        trials = {
            cell: [pool.submit(trial, cell, seed, days) for seed in range(seeds or SEEDS[cell.daily])] for cell in cells
        }
        for cell, own in trials.items():
            outcomes[cell] = [each.result() for each in own]
            targets += judged(cell, outcomes[cell])
    finish(targets + false_alarms(outcomes))


if __name__ == "__main__":
    main()
