"""A study: every public parameter, checked. docs/study.md describes the keys."""

import hashlib
import json
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import spelled
from ldpstream.protocol.plan import ItemSetting, Plan, Setting
from ldpstream.protocol.segments import MOST_VALUES, segment_text
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.fields import Flag, Name, Number, Section, Share, Whole
from ldpstream.schemas.input import Input as Input
from ldpstream.schemas.statistic import Metric, Statistic

MOST_METRICS, MOST_SEGMENT_COLUMNS = 32, 8
_USUAL_HOLD, _MOST_HELD_EPOCHS = timedelta(days=3), 72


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
    """The contents of a study file. Make one with `load_study` or `parse_study`."""

    name: Name
    epsilon: Annotated[Number, Field(gt=0)]
    users: Annotated[Whole, Field(ge=1)] | None = None
    calibration: Literal["tuned", "paper", "adaptive"] = "tuned"
    delta: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    tolerance: Annotated[Number, Field(ge=0, lt=0.5)] = 0.0
    polls: Annotated[Whole, Field(ge=0, le=1000)] = 0
    epochs: Epochs
    input: Input = Input()
    statistic: Statistic
    """With metrics, the first of them."""
    metrics: Annotated[tuple[Metric, ...], Field(max_length=MOST_METRICS)] = ()
    segments: Annotated[dict[Name, tuple[str, ...] | Literal["any"]], Field(max_length=MOST_SEGMENT_COLUMNS)] = Field(
        {}
    )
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

    @field_validator("segments", mode="before")
    @classmethod
    def _listed_or_any(cls, segments: object) -> object:
        if not isinstance(segments, dict):
            return segments
        for name, values in segments.items():
            if values != "any" and not (isinstance(values, list | tuple) and 0 < len(values) <= MOST_VALUES):
                raise ValueError(f'should give {name} a list of 1 to {MOST_VALUES} values, or "any"')
            if not str(name).isprintable() or "=" in str(name):
                raise ValueError(f"should name columns without = or control characters, unlike {name!r}")
        return {
            name: values if values == "any" else tuple(dict.fromkeys(segment_text(spelled(each)) for each in values))
            for name, values in segments.items()
        }

    @model_validator(mode="after")
    def _metrics_agree(self) -> Self:
        names = [metric.name for metric in self.metrics]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two metrics are named {twice[0]!r}. Give each its own name")
        if self.metrics and (key := next((k for k in ("value", "fill") if k in self.input.model_fields_set), None)):
            raise ValueError(f"input.{key} does not go with [[metrics]]. Give each metric its own {key}")
        if self.is_divided and not self.is_adaptive:
            raise ValueError('[[metrics]] and [segments] need calibration = "adaptive"')
        if self.calibration == "paper" and self.statistic.edges:
            raise ValueError('A distribution needs calibration = "adaptive" or "tuned"')
        if self.input.user in self.segments:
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
    def is_adaptive(self) -> bool:
        """Whether users are divided as the study goes."""
        return self.calibration == "adaptive"

    @property
    def is_divided(self) -> bool:
        """Whether it has metrics or segments, which its outputs then name."""
        return bool(self.metrics or self.segments)

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        """Its metrics, or its one statistic."""
        return self.metrics or (self.statistic,)

    @property
    def metric_names(self) -> list[str]:
        """Their names. One statistic has the study's."""
        return [metric.name for metric in self.metrics] or [segment_text(self.name)]

    @property
    def shares(self) -> list[float]:
        """The share of users that each gets."""
        return [metric.share / sum(each.share for each in self.metrics) for metric in self.metrics] or [1.0]

    @property
    def per_metric(self) -> tuple["Study", ...]:
        """For each metric, the study of its own users."""
        return tuple(
            self.model_copy(
                update={
                    "metrics": (),
                    "statistic": metric,
                    "input": self.input.model_copy(update={"value": metric.value, "fill": metric.fill}),
                    "users": self.users and max(1, round(self.users * share)),
                }
            )
            for metric, share in zip(self.metrics, self.shares, strict=False)
        ) or (self,)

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
        clock = "round" if self.epochs.rounds else "time"
        named = {"user": self.input.user, clock: getattr(self.input, clock) or clock}
        named |= {f"metrics.{metric.name}.value": metric.value for metric in self.metrics} or {
            "value": self.input.value
        }
        named |= {key: name for key, name in (("weight", self.input.weight), ("event_id", self.input.event_id)) if name}
        named |= {f"where.{name}": name for statistic in self.statistics for name in statistic.where or ()}
        return named | {f"segments.{name}": name for name in sorted(self.segments)}

    @property
    def needed_fields(self) -> dict[str, str]:
        """The columns that input with no schema must show. With a fill or a where, no record need have the value."""
        keys = [f"metrics.{metric.name}.value" for metric in self.metrics] or ["value"]
        pairs = zip(keys, self.per_metric, strict=True)
        spared = [key for key, own in pairs if own.input.fill is not None or own.statistic.where]
        return {key: name for key, name in self.columns.items() if key not in spared}

    def with_canonical_ids(self, is_canonical: bool) -> "Study":
        """Return the study with input.canonical_ids settled."""
        return self.model_copy(update={"input": self.input.model_copy(update={"canonical_ids": is_canonical})})

    def with_users(self, users: int | None) -> "Study":
        """Return the study with another number of users, if one is given."""
        return self.model_copy(update={"users": users}) if users else self

    @property
    def terms(self) -> dict[str, object]:
        """The keys that may not change during a study, by dotted name: all but [input].

        Keys at their defaults are left out, so that a key added by a later release changes nothing.
        """
        terms: dict[str, object] = {}
        for key, value in self.model_dump(
            exclude={"input", *["statistic"] * bool(self.metrics)}, exclude_defaults=True
        ).items():
            nested = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
            terms |= {name: _plain(term) for name, term in nested.items()}
        if self.metrics:
            dumps = (metric.model_dump(exclude_defaults=True) for metric in self.metrics)
            terms["metrics"] = [
                _plain(each | ({"dictionary": _digest(each["dictionary"])} if "dictionary" in each else {}))
                for each in dumps
            ]
        elif items := self.statistic.dictionary:
            terms["statistic.dictionary"] = _digest(items)
        return terms

    @property
    def fingerprint(self) -> str:
        """32 hex digits that identify the study's terms."""
        return hashlib.sha256(json.dumps(self.terms, sort_keys=True).encode()).hexdigest()[:32]

    @property
    def setting(self) -> Setting:
        """What the study tells a calibration."""
        guesses = self.expect.model_dump(exclude_none=True)
        if self.epochs.rounds:
            guesses.setdefault("events_per_epoch", self.epochs.rounds)
        guesses.setdefault("smallest_change", max(Setting.smallest_change, 2 * self.tolerance))
        guesses |= {"tolerance": self.tolerance, "polls": self.polls, "has_end": self.epochs.count is not None}
        guesses.setdefault("smallest_group", 1 / guesses.get("groups", 1))
        if (statistic := self.statistic).kind in ("frequency", "distribution"):
            size = len(statistic.items) if statistic.items else None
            guesses["items"] = ItemSetting(size, statistic.longest, statistic.top)
        return Setting(self.fingerprint, self.epsilon, self.users or 0, self.epochs.span, self.delta, **guesses)

    def plan(self) -> Plan:
        """Return the protocol's parameters for this study."""
        from ldpstream.schemas.planning import plan_for  # it needs SciPy, and a device's stored plan does not

        return plan_for(self)


def _digest(items: tuple[str, ...]) -> str:
    return f"{len(items)} items with SHA-256 {hashlib.sha256(json.dumps(items).encode()).hexdigest()}"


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
