"""[[amendments]] and [[focus]]: their keys, and the questions that a study asks after each amendment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ldpstream.protocol.parts.editions import Focus
from ldpstream.protocol.segments import OTHER_SEGMENT, SegmentColumn, segment_text
from ldpstream.schemas.epochs import Epochs, parse_moment
from ldpstream.schemas.fields import MOST_METRICS, MOST_SEGMENT_COLUMNS, Name, Section, Segments, Whole
from ldpstream.schemas.statistic_keys import MetricKeys, MetricShare

MOST_AMENDMENTS, MOST_FOCUSES = 200, 32
NEW = "new"
"""As a focus's value, it stands for each value as that first appears."""
_MOST_METRICS_EVER = 127
"""A metric's number is stored in one byte."""


class FocusKeys(Section):
    """One of [[focus]]."""

    metric: Name | None = None
    segment: Name
    answers: Annotated[Whole, Field(ge=0)]
    over: int | str

    @field_validator("over", mode="plain")
    @classmethod
    def _epochs_or_time(cls, over: object) -> object:
        if not (isinstance(over, str) or (type(over) is int and 0 < over <= 10**9)):
            raise ValueError('should be a number of epochs, or a time such as "14d"')
        return over


class AmendmentKeys(Section):
    """One of [[amendments]]."""

    since: Any = Field(alias="from")
    """A date, a time or an epoch's number."""
    retire: tuple[Name, ...] = ()
    shares: dict[Name, MetricShare] = Field({})
    segments: Segments = Field({})
    horizon: Annotated[Whole, Field(ge=1, le=1_000_000)] | None = None
    count: Annotated[Whole, Field(ge=1, le=100_000)] | None = None
    metrics: Annotated[tuple[MetricKeys, ...], Field(max_length=MOST_METRICS)] = ()
    focus: Annotated[tuple[FocusKeys, ...], Field(max_length=MOST_FOCUSES)] = ()

    @field_validator("since")
    @classmethod
    def _epoch_or_moment(cls, since: object) -> object:
        if type(since) is int and since >= 1:
            return since
        try:
            parse_moment(since if isinstance(since, date | str) else None, None)
        except ValueError:
            raise ValueError("should be a date such as 2026-04-01, a time, or an epoch's number") from None
        return since

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.count and self.horizon:
            raise ValueError("has both count and horizon. Keep one of them")
        if not any(value for key, value in self if key != "since"):
            raise ValueError(
                "changes nothing. Its keys are retire, shares, segments, horizon, count, metrics and focus"
            )
        return self


@dataclass(frozen=True)
class Questions:
    """What a study asks in one edition, in the study file's own terms."""

    first: int
    """The first epoch."""
    names: tuple[str, ...]
    """Of all the metrics so far, retired ones too. A metric's number is its place here."""
    metrics: dict[int, MetricKeys]
    """Those in force, by number, each with its present share."""
    segments: Segments
    epochs: Epochs
    focus: tuple[Focus, ...] = ()

    @property
    def shares(self) -> dict[int, float]:
        """Each metric's share of the users."""
        total = sum(keys.share for keys in self.metrics.values())
        return {number: keys.share / total for number, keys in self.metrics.items()}

    @property
    def columns(self) -> tuple[SegmentColumn, ...]:
        """The segment columns."""
        return tuple(SegmentColumn(name, None if each == "any" else each) for name, each in self.segments.items())

    def amended(self, keys: AmendmentKeys) -> "Questions":
        """Return the questions after an amendment. Raises ValueError, with one of its keys put first."""
        first, epochs = self._first_of(keys), self.epochs
        if keys.count or keys.horizon:
            epochs = _with_key("count" if keys.count else "horizon", self.epochs.lasting, keys.count, keys.horizon)
        if first > epochs.last:
            key = f"count = {keys.count} ends the study before" if keys.count else "from is after the study's end, in"
            raise ValueError(f"{key} epoch {first}. To go on, give a larger count, or a horizon")
        if unknown := [name for name, values in keys.segments.items() if not values and name not in self.segments]:
            raise ValueError(
                f'segments should give {unknown[0]} some values, or "any". [] drops a column that is there'
            )
        segments = {name: values for name, values in (self.segments | keys.segments).items() if values}
        if len(segments) > MOST_SEGMENT_COLUMNS:
            raise ValueError(f"segments makes over {MOST_SEGMENT_COLUMNS} columns. Drop one, by giving it []")
        later = replace(self._with_metrics(keys), first=first, segments=segments, epochs=epochs)
        focus = (each if each.column in segments else replace(each, answers=0) for each in self.focus)
        return replace(later, focus=tuple(focus)).with_focus(keys.focus)

    def with_focus(self, given: Sequence[FocusKeys]) -> "Questions":
        """Return the questions with more focuses. Each ends any earlier one on the same metric and segment."""
        focuses = list(self.focus)
        for number, keys in enumerate(given, start=1):
            new = _with_key(f"focus.{number}", self._focus, keys, separator=".")
            for place, old in enumerate(focuses):
                if replace(old, answers=new.answers, epochs=new.epochs, first=new.first) == new:
                    focuses[place] = replace(old, answers=0)
            focuses.append(new)
        return replace(self, focus=tuple(focuses))

    def _first_of(self, keys: AmendmentKeys) -> int:
        """Return an amendment's first epoch. It may be the one after the last, since it can move the end."""
        first = _with_key("from", self.epochs.lasting(None, self.epochs.span).first_from, keys.since)
        if first < self.first:
            raise ValueError("from is earlier than that of the amendment above it. Put them in order")
        if first > self.epochs.last + 1:
            after_end = self.epochs.as_written(self.epochs.last + 1)
            raise ValueError(f"from is after the study's end. To extend the study, give from = {after_end} or earlier")
        return int(first)

    def _with_metrics(self, keys: AmendmentKeys) -> "Questions":
        retired = [_with_key("retire", self._number_of, name) for name in keys.retire]
        names, metrics = [*self.names], {n: each for n, each in self.metrics.items() if n not in retired}
        for added in keys.metrics:
            if added.name in names:
                raise ValueError(f"metrics has {added.name!r}, which the study has had before. Give it a new name")
            metrics[len(names)] = added
            names.append(added.name)
        later = replace(self, names=tuple(names), metrics=metrics)
        if not metrics:
            raise ValueError("retire leaves no metric. Add one, or end the study with count")
        if len(metrics) > MOST_METRICS or len(names) > _MOST_METRICS_EVER:
            raise ValueError(f"metrics makes over {MOST_METRICS} at a time, or {_MOST_METRICS_EVER} in all")
        shares = {_with_key("shares", later._number_of, name): share for name, share in keys.shares.items()}
        return replace(
            later, metrics=metrics | {n: metrics[n].model_copy(update={"share": s}) for n, s in shares.items()}
        )

    def _number_of(self, name: str) -> int:
        numbers = {keys.name: number for number, keys in self.metrics.items()}
        if name not in numbers:
            state = "is retired" if name in self.names else "is no metric of this study"
            raise ValueError(f"names {name!r}, which {state}. The metrics in force are: {', '.join(numbers)}")
        return numbers[name]

    def _focus(self, keys: FocusKeys) -> Focus:
        if keys.metric is None and len(self.metrics) > 1:
            raise ValueError("metric is missing, and the study has several")
        metric = _with_key("metric", self._number_of, keys.metric) if keys.metric else next(iter(self.metrics))
        column, has_value, value = (segment_text(part) for part in keys.segment.partition("="))
        if (listed := self.segments.get(column)) is None:
            known = f"The columns are: {', '.join(self.segments)}" if self.segments else "Add it to the segments"
            raise ValueError(f"segment names {column!r}, which is no segment column. {known}")
        only_new = value == NEW and (listed == "any" or NEW not in listed)
        is_known = value not in ("", OTHER_SEGMENT) and (listed == "any" or value in listed)
        if has_value and not (only_new or is_known):
            known = "a value" if listed == "any" else f"one of {', '.join(listed)}"
            raise ValueError(f"segment should be {column}, {column}={NEW}, or {column}= and {known}")
        epochs = _with_key("over", self.epochs.number_in, keys.over)
        return Focus(metric, column, None if only_new else value or None, only_new, keys.answers, epochs, self.first)


def all_questions(top: Questions, amendments: Sequence[AmendmentKeys]) -> list[Questions]:
    """Return the questions of each edition. Raises ValueError if an amendment does not fit those before it."""
    editions = [top]
    for number, keys in enumerate(amendments, start=1):
        editions.append(_with_key(f"amendments.{number}", editions[-1].amended, keys, separator="."))
    return editions


def _with_key(key: str, work: Any, *arguments: object, separator: str = " ") -> Any:
    """Return what a function returns, or raise its ValueError with the key that it is about put first."""
    try:
        return work(*arguments)
    except ValueError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ") if hasattr(error, "errors") else error
        raise ValueError(f"{key}{separator}{reason}") from None
