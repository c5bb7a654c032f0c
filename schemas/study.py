"""A study: every public parameter, checked. docs/study.md describes the keys."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.listed_values import ByValue, as_listed
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import MOST_VALUES, SegmentColumn, segment_text
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.values import Condition, Fill
from ldpstream.schemas.column_names import overlap
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.exposures import exposures
from ldpstream.schemas.fields import Flag, Name, Number, Section, Share, Whole
from ldpstream.schemas.input import Input as Input
from ldpstream.schemas.statistic_keys import MetricKeys, StatisticKeys

MOST_METRICS, MOST_SEGMENT_COLUMNS = 32, 8
_USUAL_HOLD, _MOST_HELD_EPOCHS = timedelta(days=3), 72
_SegmentValues: TypeAlias = tuple[str, ...] | Literal["any"]


@dataclass(frozen=True)
class Metric:
    """One question of a study, however the file puts it. Each user answers for one metric only."""

    number: int
    """Its place in the study, from 0."""
    name: str
    column: str
    """That of its value."""
    fill: Fill
    where: dict[str, Condition]
    """What the cells of other columns must be, for an event to count."""
    statistic: Statistic
    share: float
    """Of the users."""
    is_named: bool
    """Whether it is one of [[metrics]]."""
    private_filter: bool
    """Whether it is protected who has an event that counts. Any event then makes its user active."""

    @property
    def column_key(self) -> str:
        """The key that names its column, as `Study.columns` has it."""
        return f"metrics.{self.name}.value" if self.is_named else "value"

    def key_name(self, key: str) -> str:
        """Return one of its keys as the file spells it, for a message: "input.fill", "statistic.range", or bare."""
        if self.is_named:
            return key
        return f"input.{key}" if key in ("value", "fill") else f"statistic.{key}"

    def fitted(self, plan: Plan) -> Plan:
        """Return a calibration's plan with what the statistic adds to it, and with any outcome for "none"."""
        if self.private_filter:
            plan = replace(plan, private_filter=True, estimate=self.statistic.domain.randomizer_with_none(plan.epsilon))
        return self.statistic.fitted(plan)


class Expect(Section):
    """Public guesses. They affect accuracy, never privacy."""

    events_per_epoch: Annotated[Number, Field(gt=0, le=1e12)] | None = None
    active: Share | None = None
    changes: Annotated[Whole, Field(ge=0)] | None = None
    smallest_change: Annotated[Share, Field(ge=1e-6)] | None = None
    groups: Annotated[Whole, Field(ge=1)] | None = None
    smallest_group: Share | None = None
    drift: Flag | None = None


class Study(Section):
    """The contents of a study file. Make one with `load_study` or `parse_study`.

    Its fields are the file's keys. Within ldpstream, go by `all_metrics`, and not by `statistic` or `metrics`.
    """

    name: Name
    epsilon: Annotated[Number, Field(gt=0)]
    users: Annotated[Whole, Field(ge=1)] | None = None
    calibration: Literal["tuned", "paper", "adaptive"] = "tuned"
    delta: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    tolerance: Annotated[Number, Field(ge=0, lt=0.5)] = 0.0
    polls: Annotated[Whole, Field(ge=0, le=1000)] = 0
    epochs: Epochs
    input: Input = Input()
    statistic: StatisticKeys
    """With metrics, the first of them."""
    metrics: Annotated[tuple[MetricKeys, ...], Field(max_length=MOST_METRICS)] = ()
    segments: Annotated[dict[Name, _SegmentValues], Field(max_length=MOST_SEGMENT_COLUMNS)] = Field({})
    expect: Expect = Expect()

    @model_validator(mode="wrap")
    @classmethod
    def _with_first_metric(cls, keys: Any, validate: Any) -> Any:
        if not (isinstance(keys, dict) and keys.get("metrics")):
            return validate(keys)
        if "statistic" in keys:
            raise ValueError("[[metrics]] takes the place of [statistic]. Keep one of them")
        study = validate(keys | {"statistic": {"kind": "rate"}})
        return study.model_copy(update={"statistic": study.metrics[0]})

    @field_validator("segments", mode="wrap")
    @classmethod
    def _listed_or_any(cls, segments: object, validate: Any) -> object:
        if not isinstance(segments, dict):
            return validate(segments)
        for name, values in segments.items():
            if values != "any" and not (isinstance(values, list | tuple) and 0 < len(values) <= MOST_VALUES):
                raise ValueError(f'should give {name} a list of 1 to {MOST_VALUES} values, or "any"')
            if not str(name).isprintable() or "=" in str(name):
                raise ValueError(f"should name columns without = or control characters, unlike {name!r}")
        listed = {name: values if values == "any" else _segment_values(values) for name, values in segments.items()}
        validate(listed)  # what it returns has plain text in the place of each ByValue
        return listed

    @model_validator(mode="after")
    def _metrics_agree(self) -> Self:
        names = [metric.name for metric in self.metrics]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two metrics are named {twice[0]!r}. Give each its own name")
        if self.metrics and (key := next((k for k in ("value", "fill") if k in self.input.model_fields_set), None)):
            raise ValueError(f"input.{key} does not go with [[metrics]]. Give each metric its own {key}")
        if self.is_divided and not self.is_adaptive:
            raise ValueError('[[metrics]] and [segments] need calibration = "adaptive"')
        if self.calibration == "paper" and not self.statistic.built().is_in_paper:
            raise ValueError(f'A {self.statistic.kind} needs calibration = "adaptive" or "tuned"')
        if self.calibration == "paper" and self.statistic.private_filter:
            raise ValueError('private_filter needs calibration = "adaptive" or "tuned"')
        if any(overlap(self.input.user, name) for name in self.segments):
            raise ValueError("input.user cannot be a segment: segments are published")
        return self

    @model_validator(mode="after")
    def _keys_fit_calibration(self) -> Self:
        if self.is_adaptive and self.polls:
            raise ValueError('polls does not go with calibration = "adaptive", which replaces voters as they wear out')
        if not self.is_adaptive and self.users is None:
            raise ValueError('users is missing. Give it, or set calibration = "adaptive", which needs no guesses')
        if not self.is_adaptive and self.epochs.horizon:
            raise ValueError('epochs.horizon needs calibration = "adaptive". Set that, or give epochs.count instead')
        return self

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.epochs.rounds and self.input.time:
            raise ValueError("input.time does not go with epochs.rounds; name the column in input.round")
        if not self.epochs.rounds and self.input.round:
            raise ValueError("input.round needs epochs.rounds; with a start and length, use input.time")
        self.statistic.check_fill(self.input.fill, "input.fill")
        if (self.expect.smallest_change or 1) <= self.tolerance:
            raise ValueError("expect.smallest_change should be above tolerance, below which changes are ignored")
        return self

    def __hash__(self) -> int:
        return hash((self.fingerprint, self.input))

    @property
    def all_metrics(self) -> tuple[Metric, ...]:
        """What the study tracks: its [[metrics]], or else its [statistic] as one metric with the study's name."""
        if not self.metrics:
            return (_metric(0, segment_text(self.name), self.input, self.statistic, 1.0),)
        total = sum(keys.share for keys in self.metrics)
        return tuple(_metric(n, keys.name, keys, keys, keys.share / total) for n, keys in enumerate(self.metrics))

    @property
    def names_metrics(self) -> bool:
        """Whether the file gives its metrics names, by which messages to its owner should then call them."""
        return bool(self.metrics)

    @property
    def is_divided(self) -> bool:
        """Whether it has [[metrics]] or segments. If not, its outputs keep the columns that release 0.1.0 gave them."""
        return bool(self.metrics or self.segments)

    @property
    def is_adaptive(self) -> bool:
        """Whether roles are given out as the study goes.

        The other calibrations were released first, so some later defaults and stored forms are only this one's.
        """
        return self.calibration == "adaptive"

    @property
    def false_changes(self) -> float:
        """The chance that any one metric may list a false change in a horizon. All of them together have `delta`."""
        return self.delta / max(1, len(self.metrics))

    @property
    def hold_gaps(self) -> timedelta | None:
        """How long an empty or thin epoch is waited for. An adaptive study waits unless it is told not to."""
        if self.input.hold_gaps is not None or not self.is_adaptive:
            return self.input.hold_gaps
        length = self.epochs.length
        return min(_USUAL_HOLD, _MOST_HELD_EPOCHS * length) if isinstance(length, timedelta) else _USUAL_HOLD

    @property
    def noise_label(self) -> bytes:
        """Mixed into an adaptive study's noise, so that one key does not give the same draws for other columns."""
        read = [self.columns, self.input.header, self.input.fill]
        return hashlib.sha256(json.dumps(read, sort_keys=True).encode()).digest() if self.is_adaptive else b""

    def require_fit_for_devices(self) -> None:
        """Refuse a study that devices cannot take part in."""
        if self.epochs.rounds:
            raise InputError("Devices need epochs in time. Give epochs.start and epochs.length instead of rounds.")

    @property
    def columns(self) -> dict[str, str]:
        """The column that each key names, defaults included. A key that is not under [input] is given in full."""
        clock, metrics = "round" if self.epochs.rounds else "time", self.all_metrics
        first, *others = (self.input.round or clock,) if self.epochs.rounds else self.input.time_columns
        named = {"user": self.input.user, clock: first}
        named |= {f"input.time.{number}": name for number, name in enumerate(others, start=2)}
        named |= {metric.column_key: metric.column for metric in metrics}
        named |= {key: name for key, name in (("weight", self.input.weight), ("event_id", self.input.event_id)) if name}
        named |= {f"where.{name}": name for metric in metrics for name in metric.where}
        return named | {f"segments.{name}": name for name in sorted(self.segments)}

    @property
    def needed_fields(self) -> dict[str, str]:
        """The columns that input with no schema must show. With a fill or a filter, no record need have the value."""
        spared = [m.column_key for m in self.all_metrics if m.fill is not None or m.where or m.private_filter]
        # A field that only `not` tests, such as a mark on debug builds, may be in no record either.
        tests = [(name, each) for metric in self.all_metrics for name, each in metric.where.items()]
        spared += [f"where.{name}" for name, each in tests if not (each.one_of or each.limits)]
        return {key: name for key, name in self.columns.items() if key not in spared}

    @property
    def listed_values(self) -> dict[str, tuple[str, ...]]:
        """By column, all the values that any `one_of`, `where` or segment lists. A segment of "any" lists none."""
        lists = [(name, () if values == "any" else values) for name, values in self.segments.items()]
        for metric in self.all_metrics:
            tests = [(metric.column, getattr(metric.statistic, "one_of", None))]
            tests += [(name, values) for name, each in metric.where.items() for values in (each.one_of, each.none_of)]
            lists += [(name, values) for name, values in tests if values]
        return {name: as_listed(each for other, own in lists if other == name for each in own) for name, _ in lists}

    @property
    def by_value(self) -> dict[str, tuple[str, ...]]:
        """By column, those of its listed values that were given as numbers or booleans, and so match by value."""
        typed = {name: [v for v in values if isinstance(v, ByValue)] for name, values in self.listed_values.items()}
        return {name: tuple(map(str, values)) for name, values in typed.items() if values}

    def with_canonical_ids(self, is_canonical: bool) -> "Study":
        """Return the study with input.canonical_ids settled."""
        return self.model_copy(update={"input": self.input.model_copy(update={"canonical_ids": is_canonical})})

    def with_users(self, users: int | None) -> "Study":
        """Return the study with another number of users, if one is given."""
        return self.model_copy(update={"users": users}) if users else self

    def alone(self, metric: Metric) -> "Study":
        """Return the study that one metric's users would make by themselves, which is what a simulation runs."""
        if not self.metrics:
            return self
        given = self.input.model_copy(update={"value": metric.column, "fill": metric.fill})
        keys = {"metrics": (), "statistic": self.metrics[metric.number], "input": given}
        return self.model_copy(update=keys).with_users(self._users_of(metric))

    @property
    def terms(self) -> dict[str, object]:
        """The keys that may not change during a study, by dotted name: all but [input].

        Keys at their defaults are left out, so that a key added by a later release changes nothing.
        """
        terms: dict[str, object] = {}
        left_out = {"input", "statistic"} if self.metrics else {"input"}
        for key, value in self.model_dump(exclude=left_out, exclude_defaults=True).items():
            if key in ("statistic", "metrics"):
                value = _with_digest(value) if key == "statistic" else tuple(map(_with_digest, value))
            nested = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
            terms |= {name: _plain(term) for name, term in nested.items()}
        return terms

    @property
    def fingerprint(self) -> str:
        """32 hex digits that identify the study's terms."""
        return hashlib.sha256(json.dumps(self.terms, sort_keys=True).encode()).hexdigest()[:32]

    def setting_of(self, metric: Metric) -> Setting:
        """Return what a calibration is told of one metric."""
        guesses, epochs = self.expect.model_dump(exclude_none=True), self.epochs
        if epochs.rounds:
            guesses.setdefault("events_per_epoch", epochs.rounds)
        guesses.setdefault("smallest_change", max(Setting.smallest_change, 2 * self.tolerance))
        guesses.setdefault("smallest_group", 1 / guesses.get("groups", 1))
        return Setting(
            self.fingerprint,
            self.epsilon,
            self._users_of(metric) or 0,
            epochs.span,
            self.delta,
            tolerance=self.tolerance,
            polls=self.polls,
            domain=metric.statistic.domain,
            last_epoch=None if epochs.count else epochs.last,
            epochs_in_a_day=epochs.in_a_day,
            **guesses,
        )

    def plan(self) -> Plan:
        """Return the protocol's parameters for this study, with a plan for each metric."""
        # Calibrations need SciPy, which takes long to load, and a device that has its plan already does not.
        from ldpstream.protocol.calibrations import adaptive, paper, tuned

        calibrate = {"adaptive": adaptive, "paper": paper, "tuned": tuned}[self.calibration].calibrate
        columns = tuple(SegmentColumn(name, None if each == "any" else each) for name, each in self.segments.items())
        plans = tuple(replace(m.fitted(calibrate(self.setting_of(m))), segments=columns) for m in self.all_metrics)
        warnings = (*plans[0].warnings, *(each.message for each in exposures(self)))
        return replace(plans[0], metrics=plans if self.is_divided else (), warnings=warnings)

    def _users_of(self, metric: Metric) -> int | None:
        return self.users and max(1, round(self.users * metric.share))


def _segment_values(values: Sequence[object]) -> tuple[str, ...]:
    return as_listed(each if isinstance(each, ByValue) else segment_text(each) for each in as_listed(values))


def _metric(number: int, name: str, source: Input | MetricKeys, keys: StatisticKeys, share: float) -> Metric:
    where = {column: each.condition for column, each in (keys.where or {}).items()}
    is_named = isinstance(source, MetricKeys)
    return Metric(number, name, source.value, source.fill, where, keys.built(), share, is_named, keys.private_filter)


def _with_digest(keys: dict[str, Any]) -> dict[str, Any]:
    """Return a statistic's keys with a hash in the place of its dictionary, which may have millions of items."""
    if not (items := keys.get("dictionary")):
        return keys
    digest = hashlib.sha256(json.dumps(items).encode()).hexdigest()
    return keys | {"dictionary": f"{len(items)} items with SHA-256 {digest}"}


def _plain(term: object) -> object:
    """Return a term as JSON would give it back."""
    match term:
        case datetime():
            return term.isoformat()
        case timedelta():
            return int(term.total_seconds())
        case tuple():
            return list(map(_plain, term))
        case dict():
            return {key: _plain(part) for key, part in term.items()}
    return term
