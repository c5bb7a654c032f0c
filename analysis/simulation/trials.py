"""Runs the real protocol and its baselines on one population, and scores them against the truth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ldpstream.analysis.simulation import baselines
from ldpstream.analysis.simulation.protocol_run import SimulatedUsers, noise_of, numbered_digests, run_protocol
from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.calibrations.adaptive import design_of
from ldpstream.protocol.calibrations.tuned import Design
from ldpstream.protocol.estimators.leaders import oracle_for
from ldpstream.protocol.items import Items
from ldpstream.protocol.messages import Counts, Messages
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import BinShares, Reading, ShareEstimate, within_range
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.protocol.user.randomizers import noisy_answers
from ldpstream.schemas.study import Study

OURS = "ldpstream"
PANELS = ("panel, raw", "panel, best moving average", "panel, change-point pooling")
LDP_IDS = ("LDP-IDS, population distribution", "LDP-IDS, population absorption")
SPLIT = "ε split over epochs, best moving average"
TREE = "binary tree (Erlingsson et al.)"
MEMOIZED = "memoized (no lifetime ε)"
CLAIRVOYANT = "clairvoyant"


class Scenario(SimulatedUsers, Protocol):
    """A population whose truth is known."""

    @property
    def truth(self) -> Floats:
        """For each epoch, the tracked quantity, or NaN where nobody is active."""

    @property
    def changes(self) -> Ints | None:
        """The epochs that begin a stretch, where they are known."""

    @property
    def watched(self) -> Items | None:
        """In a study of frequencies, the item whose share is scored."""


@dataclass(frozen=True)
class Trial:
    """One run. Every series is a share of the range, by epoch."""

    truth: Floats
    series: dict[str, Floats]
    low: Floats
    high: Floats
    updates: list[int]
    outrun_at: int | None


@dataclass(frozen=True)
class Score:
    """Medians over trials, in the statistic's own units."""

    mean_error: float
    worst_error: float


@dataclass(frozen=True)
class Scores:
    """How all methods did."""

    methods: dict[str, Score]
    coverage: float
    """The share of all epochs, in all trials, whose interval held the truth."""
    width: float
    updates: float
    outrun: int
    """In how many trials the plan ran out of updates."""
    trials: int


def simulate(
    study: Study,
    scenario: Scenario,
    seed: int,
    *,
    with_baselines: bool = True,
    on_epoch: Callable[[int], None] = lambda epoch: None,
) -> Trial:
    """Return one trial. `on_epoch` is told of each epoch that the protocol has got through."""
    plan, readings = study.plan().per_metric[0], []
    for reading in run_protocol(study, scenario, seed, len(scenario.truth)):
        readings.append(reading)
        on_epoch(reading.epoch)
    estimate, low, high = within_range(*np.array(list(_bands(plan, readings, scenario.watched))).T)
    return Trial(
        scenario.truth,
        {OURS: estimate} | dict(_baselines(study, scenario, seed) if with_baselines else ()),
        low,
        high,
        updates=[reading.epoch for reading in readings if reading.updated],
        outrun_at=next((reading.epoch for reading in readings if reading.status == "exhausted"), None),
    )


def score(trials: Sequence[Trial], scale: float = 1.0) -> Scores:
    """Sum trials up."""
    methods = {}
    for name in trials[0].series:
        errors = np.abs([trial.series[name] - trial.truth for trial in trials]) * scale
        methods[name] = Score(float(np.median(np.nanmean(errors, axis=1))), float(np.median(np.nanmax(errors, axis=1))))
    truth, low, high = (np.array([getattr(trial, part) for trial in trials]) for part in ("truth", "low", "high"))
    known = ~np.isnan(truth)
    return Scores(
        methods,
        coverage=float(((low <= truth) & (truth <= high))[known].mean()),
        width=float((high - low)[known].mean()) * scale,
        updates=float(np.median([len(trial.updates) for trial in trials])),
        outrun=sum(trial.outrun_at is not None for trial in trials),
        trials=len(trials),
    )


def _bands(plan: Plan, readings: Sequence[Reading], watched: Items | None) -> Iterator[tuple[float, float, float]]:
    """An epoch with no estimate is scored as a guess of the middle."""
    if watched is None or plan.bins:
        for result in (reading.result for reading in readings):
            share = result.bins[watched.keys[0] - 1] if watched and isinstance(result, BinShares) else result
            yield (share.estimate, share.low, share.high) if isinstance(share, ShareEstimate) else (0.5, 0, 1)
        return
    scheduler, oracle = scheduler_for(plan), oracle_for(plan)
    for reading in readings:
        oracle.add(scheduler.replay(reading.tally, reading.updated))
        answers = oracle.ask(watched) if oracle.is_ready else None
        share, error = (answers.estimate.item(), answers.error.item()) if answers else (0.5, 1)
        yield share, share - error, share + error


def _baselines(study: Study, scenario: Scenario, seed: int) -> Iterator[tuple[str, Floats]]:
    truth, epochs, design = scenario.truth, np.arange(1, len(scenario.truth) + 1), design_of(study.setting)
    user_range = study.plan().user_range
    values, reports = _sampled(design, scenario, epochs, seed, user_range)
    yield PANELS[0], np.clip(baselines.latest(values, reports), 0, 1)
    yield PANELS[1], baselines.best_of(baselines.moving_averages(values, reports), truth)
    yield PANELS[2], baselines.best_of(baselines.change_point_pools(values, reports, design.answer_variance), truth)
    active = np.array([scenario.active(int(epoch)) for epoch in epochs], float)
    level, random = baselines.latest(truth, active), np.random.default_rng([seed, 5])
    for name, absorbs in zip(LDP_IDS, (False, True), strict=True):
        yield name, np.clip(baselines.ldp_ids(level, active, design.answer_variance, random, absorbs=absorbs), 0, 1)
    if scenario.watched is None:
        random = np.random.default_rng([seed, 2])
        split = baselines.responses(level, active, study.epsilon / len(epochs), random)
        yield SPLIT, baselines.best_of(baselines.moving_averages(split, active), truth)
        yield TREE, np.clip(baselines.binary_tree(level, active.max(), study.epsilon, random), 0, 1)
        yield MEMOIZED, np.clip(baselines.memoized(level, active.max(), study.epsilon, random), 0, 1)
    if scenario.changes is not None:
        known = baselines.latest(*_sampled(design, scenario, scenario.changes, seed + 10**6, user_range))
        yield CLAIRVOYANT, np.clip(known[scenario.changes.searchsorted(epochs, side="right") - 1], 0, 1)


def _sampled(
    design: Design, scenario: Scenario, epochs: Ints, seed: int, user_range: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Divide all users evenly among some epochs, to report once with the whole ε, as `tuned` would have them."""
    randomizer, digests, noise = design.randomizer, numbered_digests(scenario.users), noise_of(seed, "baseline")
    order = np.random.default_rng([seed, 3]).permutation(scenario.users)
    values, reports = np.zeros((2, len(epochs)))
    for turn, (epoch, users) in enumerate(zip(epochs.tolist(), np.array_split(order, len(epochs)), strict=True)):
        if len(activity := scenario.draw(epoch, np.sort(users)).within(user_range)):
            sent = noisy_answers(
                randomizer, activity, np.ones(len(activity), bool), partial(noise.draw, digests[activity.users], epoch)
            )
            reports[turn] = len(sent)
            if isinstance(randomizer, MeanRandomizer):
                values[turn] = randomizer.debiased[sent].mean()
            elif scenario.watched:
                support = randomizer.support(
                    Counts.of(Messages(epoch, "estimate", activity.users, sent)), scenario.watched
                )
                values[turn] = randomizer.debiased_share(support / len(sent)).item()
    return values, reports
