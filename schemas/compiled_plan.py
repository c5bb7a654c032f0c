"""The plan that an application ships: all that a device needs of a study. docs/wire.md describes it."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.editions import Edition
from ldpstream.protocol.parts.metrics import Deal
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.statistics.kinds import KINDS
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.values import COMPARISONS, Condition, Fill
from ldpstream.schemas.json_records import from_plain

if TYPE_CHECKING:  # a device has no pydantic
    from ldpstream.schemas.study import Metric

_FORMATS = (1, 2)
"""A plan has format 2 only if it uses `private_filter`, `not`, `per_user` or amendments, which a client of format 1
would silently ignore."""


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
class MetricRules:
    """How an event gives one metric its value. It has the terms of every kind of statistic, as clients read them."""

    name: str
    kind: str
    share: float
    value: str
    """The field's name."""
    fill: Fill
    bounds: tuple[float, float]
    test: Condition
    where: dict[str, Condition]
    edges: tuple[float, ...]
    dictionary: tuple[str, ...] | None
    longest: int
    private_filter: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"it has a kind of statistic that this client does not know, {self.kind!r}")

    @classmethod
    def of(cls, metric: "Metric") -> "MetricRules":
        """Return the rules of a metric. Terms that its statistic lacks get values that stand for none."""
        terms: dict[str, Any] = {"range": (0.0, 1.0), "one_of": None, "edges": (), "dictionary": None, "longest": 32}
        terms |= vars(metric.statistic)
        test = Condition(terms["one_of"], {key: terms[key] for key in COMPARISONS if terms.get(key) is not None})
        common = metric.name, metric.statistic.kind, metric.share, metric.column, metric.fill
        own = terms["edges"], terms["dictionary"], terms["longest"]
        return cls(*common, terms["range"], test, metric.where, *own, metric.private_filter)

    @property
    def statistic(self) -> Statistic:
        """The statistic, with those of its terms that say how an event is read."""
        return KINDS[self.kind].of(vars(self) | self.test.limits | {"range": self.bounds, "one_of": self.test.one_of})


@dataclass(frozen=True)
class Rules:
    """How a device adds its events up: the part of a compiled plan that takes no calibration to work out."""

    fingerprint: str
    epochs: Calendar
    metrics: tuple[MetricRules, ...]
    by_value: dict[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)
    """By field, the listed values that match by value (`protocol/listed_values.py`)."""

    @property
    def fields(self) -> list[str]:
        """The names of the fields that any metric reads."""
        return list(dict.fromkeys(name for metric in self.metrics for name in (metric.value, *metric.where)))


@dataclass(frozen=True)
class CompiledPlan(Rules):
    """The contents of plan.json. One that could cost more than its `epsilon` cannot be constructed."""

    name: str
    epsilon: float
    plans: tuple[Plan, ...]
    """One for each metric."""
    plan_hashes: tuple[str, ...]
    format_version: int = 1
    editions: tuple[Edition, ...] = ()
    """Of an amended study. `plans` then has the plan with which each metric began."""
    unlinked: bool = False
    """Whether devices are to keep their reports of different epochs from being linked. Release 0.2.0 left this out."""

    def __post_init__(self) -> None:
        if not 0 < len(self.metrics) == len(self.plans):
            raise ValueError("it should have one plan for each metric")
        if any((plan.fingerprint, plan.epsilon) != (self.fingerprint, self.epsilon) for plan in self.plans):
            raise ValueError("its parts do not all have the same fingerprint and epsilon")
        if any(metric >= len(self.plans) for edition in self.editions for metric in edition.deal.metrics):
            raise ValueError("it deals users to a metric that it does not have")

    @cached_property
    def all_editions(self) -> tuple[Edition, ...]:
        """The editions of an adaptive study. One that was never amended has just its first."""
        first, deal = self.plans[0], Deal.first([metric.share for metric in self.metrics])
        assert isinstance(first.roles, Reserve)
        return self.editions or (Edition(1, "", deal, first.segments, first.roles.horizon, first.roles.has_end),)

    def metric_key(self, metric: int) -> str:
        """Return what a device files a metric's sums under. Two drafts of an amendment may give one number to two."""
        return f"{metric}{next((each.digest for each in self.editions if metric in each.deal.metrics), '')}"


def parse_compiled(plan: Any, name: str = "The plan") -> CompiledPlan:
    """Return a compiled plan from its JSON, parsed or not. Raises `InputError` if it is damaged, or costs too much."""
    try:
        plain = json.loads(plan) if isinstance(plan, bytes) else plan
        if isinstance(plain, dict) and plain.get("format_version", 1) not in _FORMATS:
            raise InputError(f"{name} has format {plain['format_version']!r}. Upgrade the client to read it.")
        return from_plain(CompiledPlan, plain)
    except InputError:
        raise
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{name} is not a compiled plan: {error}. Make it with `ldpstream compile`.") from None
