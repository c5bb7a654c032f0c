"""Reads an application's event. The metric's statistic gives it a value, by the same code as a gateway's rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import spelled
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.schemas.compiled_plan import MetricRules


@dataclass(frozen=True)
class Value:
    """An event's value: an item's key with its spelling, or a share of the range."""

    item: int = 0
    spelling: bytes | None = None
    share: float = 0.0


def value_of(event: Mapping[str, Any], rules: MetricRules, statistic: Statistic) -> Value | None:
    """Return an event's value for one metric, or None if it has none or does not meet `where`."""
    if not all(condition.is_met_by(Field(event, name))[0] for name, condition in rules.where.items()):
        return None
    found = statistic.values(Field(event, rules.value), rules.fill)
    if found.is_absent[0] and rules.fill is None:
        return None
    if found.shares is not None:
        return Value(share=float(found.shares[0]))
    assert found.items is not None
    assert found.places is not None
    item = found.items[found.places]
    return Value(int(item.keys[0]), None if item.spellings is None else item.spellings[0])


class Field:
    """One field of one event, as `Cells`. A value of the wrong type is the application's mistake, and is refused."""

    def __init__(self, event: Mapping[str, Any], name: str) -> None:
        value = event.get(name)
        is_blank = isinstance(value, str) and not value.strip()
        is_nan = isinstance(value, float | np.floating) and math.isnan(value)
        self._name, self._value = name, None if is_blank or is_nan else value

    def text(self) -> str:
        """Return the field as a cell would be spelled, or nothing if it is missing."""
        value = self._value.item() if isinstance(self._value, np.generic) else self._value
        try:
            return "" if value is None else spelled(value)
        except ValueError:
            raise self._wrong_type("text, a number or a bool") from None

    def numbers(self) -> Floats:
        try:
            if not isinstance(self._value, str | bytes):
                return np.array([math.nan if self._value is None else float(self._value)])
        except (TypeError, OverflowError):
            pass
        raise self._wrong_type("a number or a bool")

    def items(self) -> tuple[Sequence[str], Ints]:
        if not isinstance(self._value, str | None):
            raise self._wrong_type("text")
        return ([], np.array([-1])) if self._value is None else ([self._value], np.array([0]))

    def is_one_of(self, values: Sequence[str]) -> Flags:
        return np.array([self._value is not None and self.text() in values])

    def is_missing(self) -> Flags:
        return np.array([self._value is None])

    def _wrong_type(self, wanted: str) -> InputError:
        return InputError(f"{self._name} should be {wanted}, not {type(self._value).__name__}.")
