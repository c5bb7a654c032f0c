"""A study: every public parameter, checked. docs/study.md describes the keys."""

import hashlib
import json
import string
from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import normalized
from ldpstream.protocol.plan import ItemSetting, Plan, Setting
from ldpstream.schemas.epochs import Epochs, parse_duration
from ldpstream.schemas.fields import Encoding, Flag, Name, Number, Section, Share, TimeZone, Whole

_MOST_ITEMS = 4_000_000
_USUAL_HOLD, _MOST_HELD_EPOCHS = timedelta(days=3), 72


class Input(Section):
    """The names of the columns, and how files spell things where they cannot show it themselves."""

    user: Name = "user"
    user_renamed_from: Name | None = None
    canonical_ids: Flag | None = None
    time: Name | None = None
    round: Name | None = None
    value: Name = "value"
    fill: Annotated[Flag | Number | Name, Field(union_mode="left_to_right")] | None = None
    weight: Name | None = None
    event_id: Name | None = None
    header: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]{1,8}$')] | None = None
    quote: str | None = None
    escape: str | None = None
    encoding: Encoding | None = None
    force_encoding: Flag | None = None
    decimal: Literal[".", ","] | None = None
    timezone: TimeZone | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    missing: tuple[str, ...] | None = None
    max_rejected: Annotated[Number, Field(ge=0, le=1)] = 0.25
    allow_overlap: Flag = False
    hold_gaps: timedelta | None = None

    @field_validator("hold_gaps", mode="plain")
    @classmethod
    def _duration(cls, hold: object) -> timedelta | None:
        duration = hold if isinstance(hold, timedelta) else parse_duration(str(hold))
        if hold is not None and (duration is None or duration > timedelta(days=3650)):
            raise ValueError('should be a whole number and one of s, m, h, d or w, such as "3d"')
        return duration

    @field_validator("user", mode="before")
    @classmethod
    def _chosen(cls, name: object) -> object:
        if name == "":
            raise ValueError("should name the column that tells people apart: the same in all of one person's events")
        return name

    @field_validator("fill", mode="before")
    @classmethod
    def _one_value(cls, fill: object) -> object:
        is_number = isinstance(fill, int | float) and abs(fill) < 1e300
        if not (fill is None or is_number or (isinstance(fill, str) and fill.strip())):
            raise ValueError("should be true, false, a number or an item")
        return fill

    @field_validator("quote", "escape")
    @classmethod
    def _one_mark(cls, mark: str | None) -> str | None:
        if mark and not (len(mark) == 1 and mark in string.punctuation):
            raise ValueError('should be one punctuation mark, or "" for none')
        return mark

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.force_encoding and not self.encoding:
            raise ValueError("has force_encoding, which needs encoding")
        if self.separator and any(mark and mark in self.separator for mark in (self.quote, self.escape)):
            raise ValueError("has a quote or an escape that is also its separator")
        return self


class Statistic(Section):
    """What is tracked."""

    kind: Literal["rate", "mean", "frequency"]
    above: Number | None = None
    range: tuple[Number, Number] | None = None
    dictionary: tuple[str, ...] | None = Field(None, repr=False)
    """The items themselves, in order."""
    top: Annotated[Whole, Field(ge=1, le=400)] = 10
    longest: Annotated[Whole, Field(ge=1, le=256)] = 32

    @field_validator("dictionary")
    @classmethod
    def _distinct(cls, items: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if items is None:
            return None
        distinct = tuple(sorted(set(map(normalized, items)) - {""}))
        if not 0 < len(distinct) <= _MOST_ITEMS:
            raise ValueError(f"should hold from 1 to {_MOST_ITEMS:,} items, and holds {len(distinct):,}")
        return distinct

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        kinds = {"above": "rate", "range": "mean"} | dict.fromkeys(("dictionary", "top", "longest"), "frequency")
        for key, kind in kinds.items():
            if key in self.model_fields_set and self.kind != kind:
                raise ValueError(f'has {key}, which belongs to kind = "{kind}"')
        if self.dictionary and "longest" in self.model_fields_set:
            raise ValueError("has longest, which limits discovery and does not go with a dictionary")
        if self.kind == "mean" and not (self.range and 0 < self.range[1] - self.range[0] < 1e300):
            raise ValueError('needs range = [lowest, highest] for kind = "mean", such as range = [0, 100]')
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value, in the statistic's own units."""
        return self.range or (0.0, 1.0)

    @property
    def width(self) -> float:
        """The size of the range."""
        return self.bounds[1] - self.bounds[0]

    def shares(self, values: Floats) -> Floats:
        """Return values scaled and clamped to [0, 1]."""
        if self.above is not None:
            return (values > self.above).astype(np.float64)
        lowest, highest = self.bounds
        return (np.clip(values, lowest, highest) - lowest) / (highest - lowest)

    def clamped(self, values: Floats) -> int:
        """Return how many values lie outside the range."""
        lowest, highest = self.bounds
        return 0 if self.above is not None else int(np.count_nonzero((values < lowest) | (values > highest)))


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
    expect: Expect = Expect()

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
        if self.input.fill is not None and isinstance(self.input.fill, str) != (self.statistic.kind == "frequency"):
            wanted = 'an item, such as "none"' if self.statistic.kind == "frequency" else "true, false or a number"
            raise ValueError(f"input.fill should be {wanted} in a study of a {self.statistic.kind}")
        if (self.expect.smallest_change or 1) <= self.tolerance:
            raise ValueError("expect.smallest_change should be above tolerance, below which changes are ignored")
        return self

    @property
    def is_adaptive(self) -> bool:
        """Whether users are divided as the study goes."""
        return self.calibration == "adaptive"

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
        if self.is_adaptive:
            raise InputError(
                'Devices cannot follow calibration = "adaptive". Use "tuned", with users and epochs.count.'
            )

    @property
    def columns(self) -> dict[str, str]:
        """The column that each key of [input] names, defaults included."""
        clock = "round" if self.epochs.rounds else "time"
        named = {
            "user": self.input.user,
            clock: getattr(self.input, clock) or clock,
            "value": self.input.value,
        }
        optional = {"weight": self.input.weight, "event_id": self.input.event_id}
        return named | {key: name for key, name in optional.items() if name}

    @property
    def needed_fields(self) -> dict[str, str]:
        """The columns that input with no schema must show. With a fill, no record of it need have a value."""
        return {key: name for key, name in self.columns.items() if key != "value" or self.input.fill is None}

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
        for key, value in self.model_dump(exclude={"input"}, exclude_defaults=True).items():
            nested = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
            terms |= {name: _plain(term) for name, term in nested.items()}
        if items := self.statistic.dictionary:
            checksum = hashlib.sha256(json.dumps(items).encode()).hexdigest()
            terms["statistic.dictionary"] = f"{len(items)} items with SHA-256 {checksum}"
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
        if (statistic := self.statistic).kind == "frequency":
            size = len(statistic.dictionary) if statistic.dictionary else None
            guesses["items"] = ItemSetting(size, statistic.longest, statistic.top)
        return Setting(self.fingerprint, self.epsilon, self.users or 0, self.epochs.span, self.delta, **guesses)

    def plan(self) -> Plan:
        """Return the protocol's parameters for this study."""
        # They need SciPy, and a device's stored plan does not.
        from ldpstream.protocol.calibrations import adaptive, paper, tuned

        if self.is_adaptive:
            return adaptive.calibrate(self.setting, self.epochs.last, self.epochs.in_a_day)
        calibrate = paper.calibrate if self.calibration == "paper" else tuned.calibrate
        return calibrate(self.setting)


def _plain(term: object) -> object:
    """Return a term as JSON would give it back."""
    match term:
        case datetime():
            return term.isoformat()
        case timedelta():
            return int(term.total_seconds())
        case tuple():
            return list(term)
    return term
