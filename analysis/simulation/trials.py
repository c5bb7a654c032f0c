"""Runs the real protocol and its baselines on one population, and scores them against the truth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ldpstream.analysis.simulation import baselines
from ldpstream.analysis.simulation.baselines import CLAIRVOYANT, LDP_IDS, MEMOIZED, PANELS, SPLIT, TREE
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
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.randomizers import noisy_answers
from ldpstream.schemas.study import Study

OURS = "ldpstream"


class Scenario(SimulatedUsers, Protocol):
    """A population whose truth is known."""

    @property
    def truth(self) -> Floats:
        """For each epoch, the tracked quantity, or NaN where nobody is active."""

    @property
    def changes(self) -> Ints | None:
        """The first epoch, and each in which the true rates change. None if that is not known."""

    @property
    def watched(self) -> Items | None:
        """Where users have histograms, the item or the bin whose share is scored."""


@dataclass(frozen=True)
class Trial:
    """One run of every method. Each series is a share of the range, by epoch. The rest is about ldpstream's own."""

    truth: Floats
    series: dict[str, Floats]
    low: Floats
    high: Floats
    updates: list[int]
    exhausted_at: int | None


@dataclass(frozen=True)
class Score:
    """One method's mean and largest absolute error over a study: medians over trials, in the statistic's own units."""

    mean_error: float
    worst_error: float


@dataclass(frozen=True)
class Scores:
    """How all methods did. These fields are the keys of `ldpstream simulate --json`."""

    methods: dict[str, Score]
    coverage: float
    """The share of all epochs, in all trials, whose interval held the truth."""
    width: float
    """The mean width of an interval."""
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
    """Return one trial of a study that has one metric. `Study.alone` makes such a study of any.

    `on_epoch` is told of each epoch that the protocol has got through.
    """
    (plan,), (metric,), readings = study.plan().per_metric, study.all_metrics, []
    for reading in run_protocol(study, scenario, seed, len(scenario.truth)):
        readings.append(reading)
        on_epoch(reading.epoch)
    intervals = _intervals(plan, metric.statistic, readings, scenario.watched)
    estimate, low, high = within_range(*np.array(list(intervals)).T)
    others = _baselines(design_of(study.setting_of(metric)), plan, scenario, seed) if with_baselines else ()
    return Trial(
        scenario.truth,
        {OURS: estimate} | dict(others),
        low,
        high,
        updates=[reading.epoch for reading in readings if reading.updated],
        exhausted_at=next((reading.epoch for reading in readings if reading.status == "exhausted"), None),
    )


def score(trials: Sequence[Trial], scale: float = 1.0) -> Scores:
    """Return the scores of some trials. `scale` is the width of the statistic's range."""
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
        outrun=sum(trial.exhausted_at is not None for trial in trials),
        trials=len(trials),
    )


def _intervals(
    plan: Plan, statistic: Statistic, readings: Sequence[Reading], watched: Items | None
) -> Iterator[tuple[float, float, float]]:
    """Yield each epoch's estimate of the scored share, with its ends. With none, it is a guess of the middle.

    A watched item need not be among the leaders, so it is asked of the oracle, as `ldpstream query` would.
    """
    if watched is None or not statistic.has_oracle:
        for result in (reading.result for reading in readings):
            share = result.bins[watched.keys[0] - 1] if watched and isinstance(result, BinShares) else result
            yield (share.estimate, share.low, share.high) if isinstance(share, ShareEstimate) else (0.5, 0, 1)
        return
    scheduler, oracle = scheduler_for(plan), oracle_for(plan)
    for reading in readings:
        oracle.add(scheduler.replay(reading.tally, reading.updated))
        found = oracle.ask(watched) if oracle.is_ready else None
        share, error = (found.estimate.item(), found.error.item()) if found else (0.5, 1)
        yield share, share - error, share + error


def _baselines(design: Design, plan: Plan, scenario: Scenario, seed: int) -> Iterator[tuple[str, Floats]]:
    """Yield the name and the estimates of each baseline that applies.

    The clairvoyant is told when changes come, and spends all its users in those epochs.
    """
    truth, epochs, user_range = scenario.truth, np.arange(1, len(scenario.truth) + 1), plan.user_range
    values, answers = _sampled(design, scenario, epochs, seed, user_range)
    yield PANELS[0], np.clip(baselines.latest(values, answers), 0, 1)
    yield PANELS[1], baselines.best_of(baselines.moving_averages(values, answers), truth)
    yield PANELS[2], baselines.best_of(baselines.change_point_pools(values, answers, design.answer_variance), truth)
    active = np.array([scenario.active(int(epoch)) for epoch in epochs], float)
    level, random = baselines.latest(truth, active), np.random.default_rng([seed, 5])
    for name, absorbs in zip(LDP_IDS, (False, True), strict=True):
        yield name, np.clip(baselines.ldp_ids(level, active, design.answer_variance, random, absorbs=absorbs), 0, 1)
    if scenario.watched is None:
        random = np.random.default_rng([seed, 2])
        split = baselines.responses(level, active, plan.epsilon / len(epochs), random)
        yield SPLIT, baselines.best_of(baselines.moving_averages(split, active), truth)
        yield TREE, np.clip(baselines.binary_tree(level, active.max(), plan.epsilon, random), 0, 1)
        yield MEMOIZED, np.clip(baselines.memoized(level, active.max(), plan.epsilon, random), 0, 1)
    if scenario.changes is not None:
        known = baselines.latest(*_sampled(design, scenario, scenario.changes, seed + 10**6, user_range))
        yield CLAIRVOYANT, np.clip(known[scenario.changes.searchsorted(epochs, side="right") - 1], 0, 1)


def _sampled(
    design: Design, scenario: Scenario, epochs: Ints, seed: int, user_range: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Return each epoch's mean answer and its number of answers, with all users divided evenly among these epochs.

    Each user answers once, with the whole ε and with ldpstream's own randomizer. Any filter is public.
    """
    randomizer, digests, noise = design.randomizer, numbered_digests(scenario.users), noise_of(seed, "baseline")
    order = np.random.default_rng([seed, 3]).permutation(scenario.users)
    values, answers = np.zeros((2, len(epochs)))
    for place, (epoch, users) in enumerate(zip(epochs.tolist(), np.array_split(order, len(epochs)), strict=True)):
        drawn = scenario.draw(epoch, np.sort(users))
        if len(activity := drawn.where(drawn.events > 0).within(user_range)):
            sent = noisy_answers(
                randomizer, activity, np.ones(len(activity), bool), partial(noise.draw, digests[activity.users], epoch)
            )
            answers[place] = len(sent)
            if isinstance(randomizer, MeanRandomizer):
                values[place] = randomizer.debiased[sent].mean()
            elif scenario.watched:
                counts = Counts.of(Messages(epoch, "estimate", activity.users, sent))
                share = randomizer.support(counts, scenario.watched) / len(sent)
                values[place] = randomizer.debiased_share(share).item()
    return values, answers
