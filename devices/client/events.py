"""Reads an application's event by a metric's rules, as the gateway reads a row."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import ItemEncoder, spelled
from ldpstream.protocol.user.values import as_bins, as_shares, within_limits
from ldpstream.schemas.compiled_plan import FieldTest, MetricRules


@dataclass(frozen=True)
class Value:
    """An item with its spelling, or a share of the range."""

    item: int = 0
    spelling: bytes | None = None
    share: float = 0.0


class EventReader:
    """Reads events for one metric."""

    def __init__(self, rules: MetricRules) -> None:
        self._rules, self._encoder = rules, ItemEncoder(rules.dictionary)

    def read(self, event: Mapping[str, Any]) -> Value | None:
        """Return an event's value, or None if it has none or does not meet `where`."""
        rules = self._rules
        if not all(_meets(event, name, test) for name, test in rules.where.items()):
            return None
        if _is_missing(event.get(rules.value)):
            event = {rules.value: rules.fill}
        if rules.test.one_of:
            # A missing value is not one of them. Leaving its event out would let taking part depend on the value.
            return Value(share=float(_meets(event, rules.value, rules.test)))
        if (value := event[rules.value]) is None:
            return None
        if rules.kind == "frequency":
            if not isinstance(value, str):
                raise InputError(f"{rules.value} should be text, not {type(value).__name__}.")
            encoded = self._encoder.encode([value])
            return Value(
                int(encoded.keys[0]), None if encoded.spellings is None else encoded.spellings[0][: rules.longest]
            )
        number = _number(value, rules.value)
        if rules.edges:
            return Value(int(as_bins(number, rules.edges)[0]) + 1)
        return Value(share=float(as_shares(number, rules.test.limits, rules.bounds)[0]))


def text_of(event: Mapping[str, Any], name: str) -> str:
    """Return a field as a cell would be spelled, or nothing if it is missing."""
    value = event.get(name)
    try:
        return "" if _is_missing(value) else spelled(value.item() if isinstance(value, np.generic) else value)
    except ValueError:
        raise InputError(f"{name} should be text, a number or a bool, not {type(value).__name__}.") from None


def _meets(event: Mapping[str, Any], name: str, test: FieldTest) -> bool:
    if _is_missing(event.get(name)):
        return False
    if test.one_of:
        return text_of(event, name) in test.one_of
    return bool(within_limits(_number(event[name], name), test.limits)[0])


def _number(value: Any, name: str) -> Any:
    try:
        if not isinstance(value, str | bytes):
            return np.array([float(value)])
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{name} should be a number or a bool, not {type(value).__name__}.")


def _is_missing(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))
