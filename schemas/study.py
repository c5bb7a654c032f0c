"""A study: every public parameter, checked. docs/study.md describes the keys."""

import hashlib
import json
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.listed_values import ByValue, as_listed
from ldpstream.protocol.parts.editions import Edition
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import MOST_VALUES, segment_text
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.values import Condition, Fill
from ldpstream.schemas.alerts import MOST_ALERTS, AlertKeys, Rule
from ldpstream.schemas.amendments import (
    MOST_AMENDMENTS,
    MOST_FOCUSES,
    AmendmentKeys,
    FocusKeys,
    Questions,
    all_questions,
)
from ldpstream.schemas.column_names import overlap
from ldpstream.schemas.epochs import Epochs, offset_of
from ldpstream.schemas.exposures import exposures
from ldpstream.schemas.fields import MOST_METRICS, Flag, Name, Number, Section, Segments, Share, Whole
from ldpstream.schemas.input import Input as Input
from ldpstream.schemas.statistic_keys import MetricKeys, StatisticKeys

_USUAL_HOLD, _MOST_HELD_EPOCHS = timedelta(days=3), 72


@dataclass(frozen=True)
class Metric:
    """One question of a study, however the file puts it. A user answers for one metric at most."""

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
    """Of the users, in the last edition that has it."""
    is_named: bool
    """Whether it is one of [[metrics]]."""
    private_filter: bool
    """Whether it is protected who has an event that counts. Any event then makes its user active."""
    edition: int = 0
    """The number of the amendment that added it, or 0."""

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

    In an amended study, `epochs` has the latest count or horizon, and `segments` has every column and value that any
    edition has: they are what readers must cover. `as_of` gives the study as it stands in one epoch.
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
    segments: Segments = Field({})
    expect: Expect = Expect()
    focus: Annotated[tuple[FocusKeys, ...], Field(max_length=MOST_FOCUSES)] = ()
    amendments: Annotated[tuple[AmendmentKeys, ...], Field(max_length=MOST_AMENDMENTS)] = ()
    alerts: Annotated[tuple[AlertKeys, ...], Field(max_length=MOST_ALERTS)] = ()
    _utc_offset: int = PrivateAttr(0)
    _top: "Study | None" = PrivateAttr(None)
    """In an amended study, its top part: the study as it began."""

    @model_validator(mode="wrap")
    @classmethod
    def _with_first_metric(cls, keys: Any, validate: Any) -> Any:
        if not isinstance(keys, dict):
            return validate(keys)
        if keys.get("metrics") and "statistic" in keys:
            raise ValueError("[[metrics]] takes the place of [statistic]. Keep one of them")
        study = validate(keys | {"statistic": {"kind": "rate"}} if keys.get("metrics") else keys)
        if study.metrics:
            study = study.model_copy(update={"statistic": study.metrics[0]})
        if isinstance(keys["epochs"], dict) and not study.epochs.timezone:
            study._utc_offset = offset_of(keys["epochs"].get("start"))
        study = study._with_amendments()
        study.alert_rules  # noqa: B018 (it raises if an alert does not fit)
        return study

    def _with_amendments(self) -> "Study":
        """Check the amendments and the focuses, and return the study with the epochs and segments of all editions."""
        if (self.amendments or self.focus) and not self.is_adaptive:
            raise ValueError('[[amendments]] and [[focus]] need calibration = "adaptive"')
        editions, segments = self.questions, dict(self.segments)
        if not self.amendments:
            return self
        for name, values in (pair for each in editions for pair in each.segments.items()):
            earlier = segments.get(name, ())
            segments[name] = "any" if "any" in (earlier, values) else as_listed([*earlier, *values])
        study = self.model_copy(update={"epochs": editions[-1].epochs, "segments": segments})
        study._top = self.model_copy(update={"amendments": ()})
        return study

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
        if empty := [name for name, values in self.segments.items() if not values]:
            raise ValueError(f'segments should give {empty[0]} a list of 1 to {MOST_VALUES} values, or "any"')
        columns = [*self.segments, *(name for each in self.amendments for name in each.segments)]
        if any(overlap(self.input.user, name) for name in columns):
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
        """All that the study ever tracks: its [[metrics]] or its [statistic], and then what amendments add."""
        found: dict[int, tuple[MetricKeys, float]] = {}
        added_by: dict[int, int] = {}
        for edition, questions in enumerate(self.questions):
            for number, share in questions.shares.items():
                found[number] = questions.metrics[number], share
                added_by.setdefault(number, edition)
        return tuple(_metric(n, *found[n], added_by[n], is_named=bool(self.metrics or n)) for n in sorted(found))

    @property
    def questions(self) -> list[Questions]:
        """What is asked at first, and after each amendment. A [statistic] is a metric with the study's name."""
        top = self._top if self._top and self.amendments else self
        source: dict[str, Any] = {"name": segment_text(self.name), "value": self.input.value, "fill": self.input.fill}
        metrics = top.metrics or (MetricKeys.model_construct(**vars(top.statistic) | source),)
        first = Questions(1, tuple(each.name for each in metrics), dict(enumerate(metrics)), top.segments, top.epochs)
        # A [statistic] is the only metric that a focus can mean, so `init` drafts one that fits both forms.
        focus = top.focus if top.metrics else [each.model_copy(update={"metric": None}) for each in top.focus]
        return all_questions(first.with_focus(focus), self.amendments)

    @property
    def editions(self) -> tuple[Edition, ...]:
        """The same, as the protocol takes it. A study with no amendment and no focus needs none."""
        editions, terms = list[Edition](), self.amendment_terms
        for number, each in enumerate(self.questions if self.amendments or self.focus else ()):
            deal = editions[-1].deal.redealt(each.shares) if number else Deal.first(list(each.shares.values()))
            digest, has_end = _digest(terms[:number])[:16] if number else "", bool(each.epochs.count)
            editions.append(Edition(each.first, digest, deal, each.columns, each.epochs.span, has_end, each.focus))
        return tuple(editions)

    def as_of(self, epoch: int) -> "Study":
        """Return a study with no amendments that asks what this one does in an epoch. Its metrics are numbered anew."""
        if not self.amendments:
            return self
        return self.asking([each for each in self.questions if each.first <= max(1, epoch)][-1])

    @property
    def latest(self) -> "Study":
        """The study as it stands after its last amendment."""
        return self.as_of(self.epochs.last)

    def asking(self, questions: Questions) -> "Study":
        """Return a study with no amendments and no focus that asks the questions of one edition."""
        metrics = tuple(questions.metrics.values())
        keys = {"amendments": (), "focus": (), "segments": questions.segments, "epochs": questions.epochs}
        named = {"metrics": metrics, "statistic": metrics[0]} if self.metrics or len(questions.names) > 1 else {}
        study = self.model_copy(update=keys | named)
        study._top = self._top or self
        return study

    @property
    def alert_rules(self) -> list[Rule]:
        """What its [[alerts]] watch for."""
        if not self.alerts:
            return []
        metrics = {metric.name: metric.statistic for metric in self.all_metrics}
        return [rule for alert in self.alerts for rule in alert.rules(metrics, self.segments)]

    @property
    def utc_offset(self) -> int:
        """With no time zone, the seconds by which epochs.start was written ahead of UTC. Dates are shown in that."""
        return self._utc_offset

    @property
    def names_metrics(self) -> bool:
        """Whether the file gives its metrics names, by which messages to its owner should then call them."""
        return bool(self.metrics) or any(each.metrics for each in self.amendments)

    @property
    def is_divided(self) -> bool:
        """Whether it has [[metrics]] or segments. If not, its outputs keep the columns that release 0.1.0 gave them."""
        return self.names_metrics or bool(self.segments)

    @property
    def is_adaptive(self) -> bool:
        """Whether roles are given out as the study goes.

        The other calibrations were released first, so some later defaults and stored forms are only this one's.
        """
        return self.calibration == "adaptive"

    @property
    def false_changes(self) -> float:
        """The chance that any one metric may list a false change in a horizon. The first ones together have `delta`."""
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
        read = [(self._top or self).columns, self.input.header, self.input.fill]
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
        at_times = self.columns_of_some_editions
        return {key: name for key, name in self.columns.items() if key not in spared and name not in at_times}

    @property
    def columns_of_some_editions(self) -> set[str]:
        """The columns that not every edition reads, and that a file of other epochs may therefore lack."""
        read = [set(self.asking(each).columns.values()) for each in self.questions] if self.amendments else [set()]
        return set.union(*read) - set.intersection(*read)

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
        if not (self.names_metrics or self.amendments):
            return self
        last = [each for each in self.questions if metric.number in each.metrics][-1]
        given = self.input.model_copy(update={"value": metric.column, "fill": metric.fill})
        keys = {"metrics": (), "statistic": last.metrics[metric.number], "input": given}
        study = self.asking(last).model_copy(update=keys).with_users(self._users_of(metric))
        study._top = None
        return study

    @property
    def terms(self) -> dict[str, object]:
        """The keys that may not change during a study, by dotted name: the top part, but for [input] and [[alerts]].

        Keys at their defaults are left out, so that a key added by a later release changes nothing.
        """
        if self._top:
            return self._top.terms
        terms: dict[str, object] = {}
        left_out = {"input", "alerts", "statistic"} if self.metrics else {"input", "alerts"}
        for key, value in self.model_dump(exclude=left_out, exclude_defaults=True).items():
            if key in ("statistic", "metrics"):
                value = _with_digest(value) if key == "statistic" else tuple(map(_with_digest, value))
            nested = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
            terms |= {name: _plain(term) for name, term in nested.items()}
        return terms

    @property
    def fingerprint(self) -> str:
        """32 hex digits that identify the study's terms."""
        return _digest(self.terms)[:32]

    @property
    def amendment_terms(self) -> list[dict[str, Any]]:
        """The keys of each amendment, with `from` as an epoch's number. None may change once that epoch is closed."""
        found = []
        for keys, questions in zip(self.amendments, self.questions[1:], strict=True):
            terms: dict[str, Any] = {"from": questions.first} | keys.model_dump(
                exclude={"since"}, exclude_defaults=True
            )
            found.append(terms | ({"metrics": tuple(map(_with_digest, terms["metrics"]))} if keys.metrics else {}))
        return [{key: _plain(term) for key, term in terms.items()} for terms in found]

    def setting_of(self, metric: Metric) -> Setting:
        """Return what a calibration is told of one metric."""
        guesses, epochs = self.expect.model_dump(exclude_none=True), self.epochs
        if metric.statistic.is_of_users:
            guesses["events_per_epoch"] = 1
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
        questions, editions, plans = self.questions, self.editions, []
        for metric in self.all_metrics:
            setting = self.asking(first := questions[metric.edition]).setting_of(metric)
            plans.append(replace(metric.fitted(calibrate(setting)), segments=first.columns))
        warnings = (*plans[0].warnings, *(each.message for each in exposures(self)))
        plan = replace(plans[0], metrics=tuple(plans) if self.is_divided or editions else (), warnings=warnings)
        return replace(plan, editions=editions, epochs=self.epochs.last) if editions else plan

    def _users_of(self, metric: Metric) -> int | None:
        return self.users and max(1, round(self.users * metric.share))


def _metric(number: int, keys: MetricKeys, share: float, edition: int, *, is_named: bool) -> Metric:
    where = {column: each.condition for column, each in (keys.where or {}).items()}
    return Metric(
        number, keys.name, keys.value, keys.fill, where, keys.built(), share, is_named, keys.private_filter, edition
    )


def _digest(terms: object) -> str:
    return hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()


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
