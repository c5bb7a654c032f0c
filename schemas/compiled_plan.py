"""The plan that an application ships: all that a device needs of a study. docs/wire.md describes it."""

import json
from dataclasses import dataclass
from typing import Any, Literal

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.plain import from_plain

COMPILED_FORMAT = 1


@dataclass(frozen=True)
class Calendar:
    """Epochs as runs of equal length, so that a device needs no time zones. Times are in Unix microseconds."""

    start: int
    runs: tuple[tuple[int, int], ...]
    """How many epochs in a row have each length."""

    def __post_init__(self) -> None:
        if not (self.runs and all(count > 0 and length > 0 for count, length in self.runs)):
            raise ValueError("its epochs have no length")

    @property
    def last(self) -> int:
        """The last epoch."""
        return sum(count for count, _ in self.runs)

    def at(self, seconds: float) -> int:
        """Return the epoch at a Unix time. The numbering goes on before the study, and after it."""
        epoch, left = 1, int(seconds * 10**6) - self.start
        for count, length in self.runs[:-1]:
            if left < count * length:
                return epoch + left // length
            epoch, left = epoch + count, left - count * length
        return epoch + left // self.runs[-1][1]


@dataclass(frozen=True)
class FieldTest:
    """What a field must be: one of some texts, or else a number within some limits."""

    one_of: tuple[str, ...] | None
    limits: dict[str, float]


@dataclass(frozen=True)
class MetricRules:
    """How an event gives one metric its value."""

    name: str
    kind: Literal["rate", "mean", "frequency", "distribution"]
    share: float
    value: str
    """The field's name."""
    fill: bool | float | str | None
    bounds: tuple[float, float]
    test: FieldTest
    where: dict[str, FieldTest]
    edges: tuple[float, ...]
    dictionary: tuple[str, ...] | None
    longest: int


@dataclass(frozen=True)
class Rules:
    """How a device adds its events up."""

    fingerprint: str
    epochs: Calendar
    metrics: tuple[MetricRules, ...]


@dataclass(frozen=True)
class CompiledPlan(Rules):
    """A plan that could cost more than its `epsilon` cannot be constructed."""

    name: str
    epsilon: float
    plans: tuple[Plan, ...]
    """One for each metric."""
    plan_hashes: tuple[str, ...]
    format_version: int = COMPILED_FORMAT

    def __post_init__(self) -> None:
        if not 0 < len(self.metrics) == len(self.plans):
            raise ValueError("it should have one plan for each metric")
        if any((plan.fingerprint, plan.epsilon) != (self.fingerprint, self.epsilon) for plan in self.plans):
            raise ValueError("its parts do not all have the same fingerprint and epsilon")


def parse_compiled(plan: Any, name: str = "The plan") -> CompiledPlan:
    """Return a compiled plan from its JSON, parsed or not. Raises `InputError` if it is damaged, or costs too much."""
    try:
        plain = json.loads(plan) if isinstance(plan, bytes) else plan
        if isinstance(plain, dict) and plain.get("format_version", COMPILED_FORMAT) != COMPILED_FORMAT:
            raise InputError(f"{name} has format {plain['format_version']!r}. Upgrade the client to read it.")
        return from_plain(CompiledPlan, plain)
    except InputError:
        raise
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{name} is not a compiled plan: {error}. Make it with `ldpstream compile`.") from None
