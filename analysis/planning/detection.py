"""How long it takes until a change of some size is listed, with and without a focus.

That depends on voters, bursts and the schedule as much as on any formula, so it is found by running the real protocol
on made-up users of the study's size.
"""

import math
from dataclasses import dataclass, field
from statistics import median_high

import numpy as np

from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.pipelines.progress import OnProgress, Progress, unwatched
from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.calibrations.adaptive import design_of
from ldpstream.protocol.items import ItemEncoder, Items
from ldpstream.protocol.parts.domains import ItemDomain
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.activity import ONE, Activity, History
from ldpstream.schemas.amendments import AmendmentKeys, FocusKeys
from ldpstream.schemas.study import Metric, Study

_TRIALS = 21
"""Waits vary severalfold from one study to the next. With fewer trials, their median can be off by a factor of 1.5."""
_EPOCHS_BEFORE, _LONGEST_WAIT = 28, 120
"""The change comes after this many epochs, or a quarter of the horizon, and is waited for at most so long."""
_MOST_USERS = 400_000
"""A larger study is tried at this size, on a change that is as hard to see there."""
_FOCUS_ERRORS, _FOCUS_EPOCHS = 5.5, 3
"""The first focus that is tried makes the change this many standard errors, in so many epochs if the segment can."""
_FOCUS_FACTORS = (1, 3, 9)
"""Where the answers from before the change are few, that is not enough. So it is tried at these multiples."""
_MOST_EVENTS = 20
_COLUMN, _CHANGED, _REST = "part", "changed", "rest"
_KEYS = np.array([segment_key(_REST), segment_key(_CHANGED)])


@dataclass(frozen=True)
class Wait:
    """Within how many epochs a change is listed, in half of the trials. None if it takes more than `longest`."""

    epochs: int | None
    longest: int
    focus_answers: int | None = None
    focus_epochs: int | None = None
    """The focus that was tried, if one was."""


@dataclass(frozen=True)
class Detection:
    """These fields are the keys under "detect" in `ldpstream plan --json`. The sizes are in the metric's units."""

    size: float
    baseline: float
    segment_share: float
    without_focus: Wait
    with_focus: Wait | None
    """None where the study's calibration has no focus."""


@dataclass
class _Users:
    """After some epochs, a share of these users move to a new segment, as with a release, and their values rise.

    Of items or bins, it is the first one's share that rises.
    """

    users: int
    turnout: float
    events: int
    items: Items | None
    share: float
    values: tuple[float, float]
    before: int
    seed: int
    _random: np.random.Generator = field(init=False)
    _epoch: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        # This makes up telemetry. Privacy noise never comes from numpy.random.
        self._random = np.random.default_rng(self.seed)

    def active(self, epoch: int) -> int:
        return round(self.users * self.turnout)

    def present(self, epoch: int) -> Ints:
        self._epoch = epoch
        return np.flatnonzero(self._random.random(self.users) < self.turnout)

    def segments(self, users: Ints) -> Ints:
        return _KEYS[((users < self.share * self.users) & (self._epoch > self.before)).astype(int), None]

    def draw(self, epoch: int, users: Ints, *, are_present: bool = False) -> Activity:
        users = users if are_present else users[self._random.random(len(users)) < self.turnout]
        rates = np.where((users < self.share * self.users) & (epoch > self.before), self.values[1], self.values[0])
        events = np.full(len(users), float(self.events))
        if self.items is None:
            return Activity(users, events, self._random.binomial(self.events, rates) / self.events)
        owners = np.repeat(users, self.events)
        items = self.items[(self._random.random(len(owners)) >= np.repeat(rates, self.events)).astype(np.int64)]
        history = History.of(np.ones_like(owners), owners, np.full(len(owners), ONE), items)
        return Activity(users, events, history.activity.values)


def _two_items(statistic: Statistic) -> Items | None:
    """Return the item or bin that rises and the one that has all other events, if users' values are histograms."""
    if not isinstance(domain := statistic.domain, ItemDomain):
        return None
    if not statistic.has_oracle:
        return Items(np.array([1, 2]))
    names = [*(statistic.known_items or ())[:2], "1", "2"]
    return ItemEncoder(statistic.known_items).encode(names[:2]).cut_to(domain.longest)


def detection(
    study: Study, metric: Metric, size: float, baseline: float, share: float, progress: OnProgress = unwatched
) -> Detection:
    """Return how soon a rise from a baseline is listed, if it reaches this share of the study's users."""
    statistic, alone = metric.statistic, study.alone(metric)
    setting = alone.setting_of(alone.all_metrics[0])
    users, low = min(setting.users, _MOST_USERS), (baseline - statistic.bounds[0]) / statistic.width
    high = min(1.0, low + size / statistic.width * math.sqrt(setting.users / users))
    before = max(1, min(_EPOCHS_BEFORE, setting.epochs // 4))
    longest, events = (
        min(_LONGEST_WAIT, setting.epochs - before),
        min(_MOST_EVENTS, round(setting.events_per_epoch or _MOST_EVENTS)),
    )
    tried = _study_to_try(alone, users, study.false_changes, share)

    def wait(own: Study, what: str, longest: int = longest) -> int | None:
        waits: list[float] = []
        for seed in range(_TRIALS):
            progress(Progress(f"Trying {metric.name} {what}", seed, _TRIALS))
            crowd = _Users(
                users, setting.active, max(1, events), _two_items(statistic), share, (low, high), before, seed
            )
            # A trial that outlasts most of the others cannot move the median, and is stopped.
            limit = min(longest, sorted(waits)[_TRIALS // 2]) if len(waits) > _TRIALS // 2 else longest
            readings = run_protocol(own, crowd, seed, before + int(limit), crowd.segments if own.segments else None)
            listed = (r.epoch - before for r in readings if any(each.change for each in (r, *r.segments)))
            waits.append(next((each for each in listed if each > 0), math.inf))
            if waits.count(math.inf) > _TRIALS // 2:
                return None
        return int(median_high(waits))

    plain = Wait(wait(tried, "with no focus"), longest)
    if not study.is_adaptive:
        return Detection(size, baseline, share, plain, None)
    variance = design_of(setting).answer_variance + high * (1 - high) / max(1, events)
    least = variance * (_FOCUS_ERRORS / max(high - low, 1e-9)) ** 2
    sizes = sorted({min(users * share / 2, least * factor) for factor in _FOCUS_FACTORS})
    for answers in sizes:
        epochs = max(_FOCUS_EPOCHS, math.ceil(2 * answers / (users * share * setting.active)))
        focus = FocusKeys(segment=f"{_COLUMN}={_CHANGED}", answers=math.ceil(answers), over=epochs)
        focused = _study_to_try(alone, users, study.false_changes, share, (before + 1, focus))
        if waited := wait(focused, "with a focus", longest if answers == sizes[-1] else min(longest, epochs)):
            break
    asked = math.ceil(float(f"{answers * setting.users / users:.2g}"))
    return Detection(size, baseline, share, plain, Wait(waited, longest, asked, epochs))


def _study_to_try(
    study: Study, users: int, delta: float, share: float, focus: tuple[int, FocusKeys] | None = None
) -> Study:
    """Return a study of one metric, with a segment for the users who change if it needs one, and any focus on that."""
    has_segments = study.is_adaptive and (share < 1 or focus or study.segments)
    keys = {"users": users, "delta": delta, "focus": (), "alerts": ()}
    tried = study.model_copy(update=keys | {"segments": {_COLUMN: (_CHANGED, _REST)} if has_segments else {}})
    if not focus:
        return tried
    amendment = AmendmentKeys.model_validate({"from": focus[0], "focus": [focus[1]]})
    return tried.model_copy(update={"amendments": (amendment,)})
