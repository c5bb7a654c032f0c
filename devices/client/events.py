"""Reads an application's event. The metric's statistic gives it a value, by the same code as a gateway's rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ldpstream.devices.client.sums import Sum
from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import spelled
from ldpstream.protocol.listed_values import NUMBER, listed_as
from ldpstream.protocol.segments import SegmentColumn
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.activity import to_fixed
from ldpstream.schemas.compiled_plan import CompiledPlan, MetricRules, Rules

ByField: TypeAlias = Mapping[str, Sequence[str]]
"""The listed values that match by value."""
_TRUTHS = {"false": 0.0, "true": 1.0}


@dataclass(frozen=True)
class Value:
    """An event's value: an item's key with its spelling, or a share of the range."""

    item: int = 0
    spelling: bytes | None = None
    share: float = 0.0
    counts: bool = True
    """If not, the event only makes the device active, as any event does under a private filter. Its weight is 0."""


@dataclass(frozen=True)
class Event:
    """An application's fields, with the value that they give each metric, or None where they give none."""

    fields: Mapping[str, Any]
    values: list[Value | None]
    weight: float

    def sum_for(self, metric: int) -> Sum | None:
        """Return what the event adds to a metric's sums."""
        if (own := self.values[metric]) is None:
            return None
        sums = to_fixed(np.array([self.weight, self.weight * own.share])).tolist() if own.counts else [0, 0]
        return Sum(own.item, own.spelling, *sums)


def values_of(
    event: Mapping[str, Any], rules: Rules, statistics: Sequence[Statistic]
) -> tuple[list[Value | None], list[InputError]]:
    """Return an event's value for each metric, and the mistakes for which it has none for some."""
    values: list[Value | None] = []
    mistakes = []
    for metric, statistic in zip(rules.metrics, statistics, strict=True):
        try:
            values.append(value_of(event, metric, statistic, rules.by_value))
        except InputError as mistake:
            values.append(None)
            mistakes.append(mistake)
    return values, mistakes


def value_of(event: Mapping[str, Any], rules: MetricRules, statistic: Statistic, by_value: ByField) -> Value | None:
    """Return an event's value for one metric, or None if the event is to be left out.

    A field that cannot be read is the application's mistake, and raises `InputError`. But a metric with a fill or a
    private filter takes it for missing, as a gateway does: or whether the device takes part would depend on the value.
    """
    read = partial(Field, event, by_value, is_strict=rules.fill is None and not rules.private_filter)
    left_out = Value(counts=False) if rules.private_filter else None
    if not all(condition.is_met_by(read(name))[0] for name, condition in rules.where.items()):
        return left_out
    found = statistic.values(read(rules.value), rules.fill)
    if found.is_absent[0] and rules.fill is None:
        return left_out
    if found.shares is not None:
        return Value(share=float(found.shares[0]))
    assert found.items is not None
    assert found.places is not None
    item = found.items[found.places]
    return Value(int(item.keys[0]), None if item.spellings is None else item.spellings[0])


def segments_of(event: Mapping[str, Any], columns: Sequence[SegmentColumn], by_value: ByField) -> dict[str, str]:
    """Return an event's value in each segment column."""
    fields = ((column, Field(event, by_value, column.name)) for column in columns)
    return {each.name: each.value_of(field.listed_as(each.values or ()) or field.text()) for each, field in fields}


def has_only_other_fields(event: Mapping[str, Any], rules: Rules, plan: Callable[[], CompiledPlan]) -> bool:
    """Return whether an event has none of the fields that metrics read, and has one that the plan does not know."""
    if any(name in event for name in rules.fields):
        return False
    columns = [*plan().plans[0].segments, *(column for each in plan().editions for column in each.segments)]
    return bool(event.keys() - {column.name for column in columns})


class Field:
    """One field of one event, as `Cells`. One that cannot be read is refused if `is_strict`, and is else missing."""

    def __init__(self, event: Mapping[str, Any], by_value: ByField, name: str, *, is_strict: bool = True) -> None:
        value, self._by_value = event.get(name), by_value.get(name, ())
        is_blank = isinstance(value, str) and not value.strip()
        is_nan = isinstance(value, float | np.floating) and math.isnan(value)
        self._name, self._value, self._is_strict = name, None if is_blank or is_nan else value, is_strict

    def text(self) -> str:
        """Return the field as a cell would be spelled, or nothing if it is missing."""
        value = self._value.item() if isinstance(self._value, np.generic) else self._value
        try:
            return "" if value is None else spelled(value)
        except ValueError:
            self._refuse("text, a number or a bool")
            return ""

    def numbers(self) -> Floats:
        value = self._value
        if isinstance(value, str) and not self._is_strict:
            text = value.strip()
            value = float(text) if NUMBER.fullmatch(text) else _TRUTHS.get(text.lower())
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, str | bytes):
                return np.array([math.nan if value is None else float(value)])
        self._refuse("a number or a bool")
        return np.array([math.nan])

    def items(self) -> tuple[Sequence[str], Ints]:
        if not isinstance(self._value, str | None):
            self._refuse("text")
        text = self._value if isinstance(self._value, str) else self.text()
        return ([text], np.array([0])) if text else ([], np.array([-1]))

    def is_one_of(self, values: Sequence[str]) -> Flags:
        return np.array([bool(self.listed_as(values))])

    def listed_as(self, values: Sequence[str]) -> str | None:
        """Return which of some listed values the field is, if any."""
        return listed_as(self.text(), values, self._by_value)

    def is_missing(self) -> Flags:
        return np.array([not self.text()])

    def _refuse(self, wanted: str) -> None:
        if self._is_strict:
            raise InputError(f"{self._name} should be {wanted}, not {type(self._value).__name__}.")
