"""Do `rollup` and `compare` hold on the small-team grid, and what does hindsight gain on the real signals?

Prints the figures in docs/accuracy.md#periods-and-hindsight. Each study goes through the real protocol.
"""

import itertools
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from accuracy import SERIES_EPOCHS, all_work
from focus import Team
from small_team_users import CHURN_HORIZON, COURSES, ITEMS, KINDS, SEGMENTS, TeamUsers
from targets import Target, command_line, finish

from ldpstream.analysis import compare, rollup
from ldpstream.analysis.results.answers import MetricAnswers
from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.results import Z_95, Reading
from ldpstream.protocol.segments import segment_key
from ldpstream.schemas import Study, parse_study
from ldpstream.schemas.public_study import PublicStudy
from ldpstream.schemas.records import avro_schema, estimates_avro, oracle_records, to_estimates, write_avro
from ldpstream.storage.published import Published

SEGMENT_KEYS = np.array([segment_key(name) for name in SEGMENTS])
DAYS, PERIOD, LEAD = 168, 28, 0.027


def publish(folder: str, study: Study, readings: list[Reading]) -> None:
    """Write those files of public/ that are needed."""
    Path(folder, "study.json").write_bytes(PublicStudy.of(study, study.terms, study.plan()).encode())
    Path(folder, "estimates.avro").write_bytes(estimates_avro(to_estimates(study, readings), study))
    Path(folder, "answers").mkdir()
    with Path(folder, "answers/all.avro").open("wb") as file:
        write_avro(file, avro_schema("weighted_oracle"), oracle_records(readings), study.fingerprint)


def cell(days: int, daily: int, epsilon: float, kind: str, course: str) -> dict[str, list[float]]:
    """Return whether each interval held, for periods of 28 days and their differences, and widths over a sample's."""
    seed, horizon = (
        zlib.crc32(f"{daily} {epsilon} {kind} {course}".encode()),
        CHURN_HORIZON if course == "churning" else 365,
    )
    keys = {"name": f"team {seed}", "epsilon": epsilon, "calibration": "adaptive", "statistic": KINDS[kind].keys}
    keys |= {
        "epochs": {"start": "2026-01-01", "length": "1d", "horizon": horizon},
        "segments": {"part": list(SEGMENTS)},
    }
    study, team = parse_study(keys), TeamUsers(KINDS[kind], daily, course, seed, days)
    readings = list(run_protocol(study, team, seed, days, lambda users: SEGMENT_KEYS[team.segments(users), None]))
    active = np.array([each.tally.active for each in readings])
    truths = np.array([team.truth(epoch) for epoch in range(1, days + 1)])
    found = {"rollup": [], "periods": [], "segments": [], "width": []}
    with TemporaryDirectory() as folder:
        publish(folder, study, readings)
        metric = MetricAnswers(Published(folder), 0)
        names, earlier = ITEMS if kind == "items" else metric.series.names[: truths.shape[1]], None
        for first in range(1, days + 1, PERIOD):
            own, span = slice(first - 1, first - 1 + PERIOD), f"{first}..{first + PERIOD - 1}"
            truth = dict(zip(names, np.average(truths[own], axis=0, weights=active[own]), strict=True))
            periods = [metric.pooled(segment, range(first, first + PERIOD)) for segment in metric.rows]
            for period in (each for each in periods if each and each.pool):
                figures = metric.figures(period).named
                found["rollup"].append(np.mean([figures[n].low <= truth[n] <= figures[n].high for n in names]))
            what, pool = names[first // PERIOD % len(names)], periods[0].pool
            if pool and kind == "30%" and pool.size > 0.9 * periods[0].answers:
                plain = (pool.mean - pool.lowest) * (pool.highest - pool.mean) / periods[0].answers
                found["width"].append(float(np.ptp(pool.interval(Z_95)) / (2 * Z_95 * np.sqrt(plain[0]))))
            if all(each and each.pool for each in periods[:3]):
                arms = compare(folder, "part=large", "part=medium", what=what, since=first, until=first + PERIOD - 1)
                found["segments"].append(arms.low <= 0 <= arms.high)
            if earlier and pool:
                months = compare(folder, span, earlier[0], what=what)
                found["periods"].append(months.low <= truth[what] - earlier[1][what] <= months.high)
            earlier = (span, truth) if pool else None
    return found


def arms(has_focus: bool, seed: int) -> bool:
    """Return whether the interval holds B's lead, while B grows from 5% of the users to half, and both rates rise."""

    def parts(epoch: int, users: np.ndarray) -> np.ndarray:
        return (users % 100 < 5 + 45 * epoch / PERIOD).astype(int)

    team, readings = Team(20_000, 0.1, parts, np.zeros(2), seed), []
    focus = [{"segment": "part=1", "answers": 150, "over": 7}] if has_focus else []
    team.rates[:] = 0.1, 0.1 + LEAD
    for reading in team.readings(4.0, PERIOD, focus):
        readings.append(reading)
        team.rates += 0.01
    with TemporaryDirectory() as folder:
        publish(folder, team.study(4.0, focus), readings)
        found = compare(folder, "part=1", "part=0")
    return found.low <= LEAD <= found.high


def hindsight(work, seed: int) -> tuple[float, float]:
    """Return the error in hindsight over that as first published, and the coverage in hindsight."""
    scenario = work.scenario(seed)
    readings = list(run_protocol(work.adaptive, scenario, seed, len(scenario.truth)))
    with TemporaryDirectory() as folder:
        publish(folder, work.adaptive, readings)
        estimate, low, high = map(np.array, rollup(folder, "epoch").select(["estimate", "low", "high"]).columns)
    first = np.array([each.result.clipped[0] for each in readings])
    errors = [np.abs(each - scenario.truth).mean() for each in (estimate, first)]
    return errors[0] / errors[1], float(np.mean((low <= scenario.truth) & (scenario.truth <= high)))


def grid_targets(pool: ProcessPoolExecutor, cells: list[tuple], days: int) -> list[Target]:
    outcomes, targets = list(pool.map(partial(cell, days), *zip(*cells, strict=True))), []
    print("| studies | `rollup` | `compare`, periods | `compare`, segments |\n" + "| --- " * 4 + "|")
    for place, label in enumerate(("{:,} a day", "ε = {}", "{}", "{}")):
        for value in dict.fromkeys(each[place] for each in cells):
            own = [found for each, found in zip(cells, outcomes, strict=True) if each[place] == value]
            shares = {
                key: np.mean([x for found in own for x in found[key]] or [1]) for key in outcomes[0] if key != "width"
            }
            print(f"| {label.format(value)} | " + " | ".join(f"{share:.1%}" for share in shares.values()) + " |")
            for key, share in shares.items():
                name = f"{label.format(value)}, {key}: coverage"
                targets += [Target(name, share, "≥", 0.93), Target(name, share, "≤", 0.98)]
    widths = [width for found in outcomes for width in found["width"]] or [1]
    print(f"{len(widths)} even widths over a sample's: {np.mean(widths):.2f}, at most {max(widths):.2f}")
    return [*targets, Target("width over a simple random sample's", max(widths), "≤", 1.15)]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("series", nargs="?", type=Path, help="the folder of real signals; without it they are left out")
    parser.add_argument("--daily", type=int, nargs="*", default=[2000, 20_000], help="the sizes of the grid")
    parser.add_argument("--seeds", type=int, default=5, help="for each signal")
    given, targets, ratios = parser.parse_args(), [], []
    cells = list(itertools.product(given.daily, (1, 2, 4, 8), KINDS, COURSES))
    with ProcessPoolExecutor(2) as pool:
        if cells:
            targets += grid_targets(pool, cells[8:9] if given.smoke else cells, 2 * PERIOD if given.smoke else DAYS)
        for name, has_focus in (("growing arms", False), ("growing arms, with a focus", True)) if cells else ():
            coverage = np.mean(list(pool.map(partial(arms, has_focus), range(2 if given.smoke else 200))))
            print(f"{name}: coverage {coverage:.1%}", flush=True)
            targets += [Target(f"{name}: coverage", coverage, *bound) for bound in (("≥", 0.93), ("≤", 0.98))]
        for work in all_work(given.series, is_smoke=given.smoke):
            if work.name in SERIES_EPOCHS:
                ratio, coverage = np.mean(list(pool.map(partial(hindsight, work), range(given.seeds))), axis=0)
                print(
                    f"{work.name}: in hindsight the error is {ratio:.2f} times, and coverage {coverage:.1%}", flush=True
                )
                ratios.append(ratio)
                targets.append(Target(f"{work.name}: coverage in hindsight", coverage, "≥", 0.92))
    if ratios:
        targets.append(Target("the median error in hindsight, over that as published", np.median(ratios), "≤", 0.88))
    finish(targets)


if __name__ == "__main__":
    main()
