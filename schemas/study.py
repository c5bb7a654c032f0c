"""A study: every public parameter, checked. docs/study.md describes the keys."""

import hashlib
import json
import re
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ldpstream.protocol import paper, tuned
from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import normalized
from ldpstream.protocol.plan import ItemSetting, Plan, Setting

_MOST_ITEMS = 4_000_000
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def _whole(number: object) -> object:
    """TOML reads 1e6 as a float."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def parse_duration(text: str) -> timedelta | None:
    """Return a length of time such as "28d", or None if that is not what the text is."""
    found = re.fullmatch(r"(\d{1,8}) ?([smhdw])", text.strip())
    return timedelta(seconds=int(found[1]) * _SECONDS[found[2]]) if found else None


def duration_flag(text: str, flag: str) -> timedelta:
    """Return a length of time that was given on the command line."""
    duration = parse_duration(text)
    if duration is None or duration > timedelta(days=3650):
        raise InputError(f"{flag} should be a whole number and one of s, m, h, d or w, such as 10m, not {text}.")
    return duration


Whole = Annotated[int, BeforeValidator(_whole), Field(strict=True, le=10**12)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Share = Annotated[Number, Field(gt=0, le=1)]
Name = Annotated[str, Field(min_length=1)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Epochs(_Section):
    """Epochs of equal length, in time or in rounds."""

    start: datetime | None = None
    length: timedelta | None = None
    rounds: Annotated[Whole, Field(ge=1)] | None = None
    count: Annotated[Whole, Field(ge=1, le=100_000)]

    @field_validator("start", mode="before")
    @classmethod
    def _in_utc(cls, start: object) -> datetime | None:
        if start is None:
            return None
        try:
            moment = datetime.fromisoformat(start.isoformat() if isinstance(start, date) else str(start))
        except ValueError:
            raise ValueError("should be a date or a time, such as 2026-01-01T00:00:00Z") from None
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)

    @field_validator("length", mode="before")
    @classmethod
    def _duration(cls, length: object) -> timedelta | None:
        if length is None or isinstance(length, timedelta):
            return length
        duration = parse_duration(str(length))
        if not duration:
            raise ValueError('should be a positive whole number and one of s, m, h, d or w, such as "28d"')
        return duration

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        given = [part is not None for part in (self.start, self.length, self.rounds)]
        if given not in ([True, True, False], [False, False, True]):
            raise ValueError("needs either start and length, or rounds")
        try:
            fits = self.rounds is None or self.rounds * self.count <= 10**12
            self.start_of(self.count + 1)
        except OverflowError:
            fits = False
        if not fits:
            raise ValueError("must end before the year 10000, or within 10^12 rounds; lower count")
        return self

    def checked(self, epoch: int, name: str) -> int:
        """Return an epoch that a user gave under this name, if the study has it."""
        if not 1 <= epoch <= self.count:
            raise InputError(f"{name} should be an epoch from 1 to {self.count}, not {epoch}.")
        return epoch

    def in_seconds(self) -> tuple[float, float]:
        """Return the start in Unix seconds and an epoch's length, for devices, which go by the clock."""
        if self.start is None or self.length is None:
            raise InputError("Devices need epochs in time. Give epochs.start and epochs.length instead of rounds.")
        return self.start.timestamp(), self.length.total_seconds()

    def start_of(self, epoch: int) -> datetime | int:
        """Return the first moment, or the first round, of an epoch."""
        if self.start is not None and self.length is not None:
            return self.start + (epoch - 1) * self.length
        return (epoch - 1) * (self.rounds or 0) + 1


class Input(_Section):
    """The names of the columns."""

    user: Name = "user"
    time: Name | None = None
    round: Name | None = None
    value: Name = "value"
    weight: Name | None = None


class Statistic(_Section):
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


class Expect(_Section):
    """Public guesses. They affect accuracy, never privacy."""

    events_per_epoch: Annotated[Number, Field(gt=0, le=1e12)] | None = None
    active: Share | None = None
    changes: Annotated[Whole, Field(ge=0)] | None = None
    smallest_change: Annotated[Share, Field(ge=1e-6)] | None = None
    groups: Annotated[Whole, Field(ge=1)] | None = None
    smallest_group: Share | None = None
    drift: Annotated[bool, Field(strict=True)] | None = None


class Study(_Section):
    """The contents of a study file. Make one with `load_study` or `parse_study`."""

    name: Name
    epsilon: Annotated[Number, Field(gt=0)]
    users: Annotated[Whole, Field(ge=1)]
    calibration: Literal["tuned", "paper"] = "tuned"
    delta: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    tolerance: Annotated[Number, Field(ge=0, lt=0.5)] = 0.0
    polls: Annotated[Whole, Field(ge=0, le=1000)] = 0
    epochs: Epochs
    input: Input = Input()
    statistic: Statistic
    expect: Expect = Expect()

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.epochs.rounds and self.input.time:
            raise ValueError("input.time does not go with epochs.rounds; name the column in input.round")
        if not self.epochs.rounds and self.input.round:
            raise ValueError("input.round needs epochs.rounds; with a start and length, use input.time")
        if (self.expect.smallest_change or 1) <= self.tolerance:
            raise ValueError("expect.smallest_change should be above tolerance, below which changes are ignored")
        return self

    @property
    def columns(self) -> dict[str, str]:
        """The column that each key of [input] names, defaults included."""
        clock = "round" if self.epochs.rounds else "time"
        named = {
            "user": self.input.user,
            clock: getattr(self.input, clock) or clock,
            "value": self.input.value,
        }
        return named | ({"weight": self.input.weight} if self.input.weight else {})

    @property
    def terms(self) -> dict[str, object]:
        """The keys that may not change during a study, by dotted name: all but the column names.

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
        guesses |= {"tolerance": self.tolerance, "polls": self.polls}
        guesses.setdefault("smallest_group", 1 / guesses.get("groups", 1))
        if (statistic := self.statistic).kind == "frequency":
            size = len(statistic.dictionary) if statistic.dictionary else None
            guesses["items"] = ItemSetting(size, statistic.longest, statistic.top)
        return Setting(self.fingerprint, self.epsilon, self.users, self.epochs.count, self.delta, **guesses)

    def plan(self) -> Plan:
        """Return the protocol's parameters for this study."""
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
