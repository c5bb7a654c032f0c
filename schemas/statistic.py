"""What a study tracks: its statistic, or its metrics, and the conditions on rows."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ldpstream.protocol.arrays import Flags, Floats
from ldpstream.protocol.items import normalized, spelled
from ldpstream.protocol.user.values import COMPARISONS, as_shares, within_limits
from ldpstream.schemas.fields import Fill, Name, Number, Section, Whole

_MOST_ITEMS = 4_000_000
MOST_BINS = 64
_KINDS_OF_KEYS = {
    **dict.fromkeys((*COMPARISONS, "one_of"), ("rate",)),
    **dict.fromkeys(("dictionary", "top", "longest"), ("frequency",)),
    **dict.fromkeys(("edges", "quantiles"), ("distribution",)),
    "range": ("mean",),
    "user_range": ("rate", "mean"),
}


class Condition(Section):
    """What a cell must be: one of some values, or a number within some limits."""

    above: Number | None = None
    below: Number | None = None
    at_least: Number | None = None
    at_most: Number | None = None
    one_of: tuple[str, ...] | None = None

    @field_validator("one_of", mode="before")
    @classmethod
    def _texts(cls, values: object) -> tuple[str, ...] | None:
        if values in ([], ()):
            raise ValueError("should list at least one value")
        listed = values if isinstance(values, list | tuple) else [values]
        return None if values is None else tuple(sorted(set(map(spelled, listed))))

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if self.one_of and self.limits:
            raise ValueError(f"has both one_of and {next(iter(self.limits))}. Keep one of them")
        ends = list(self.limits.values())
        if len(ends) > 1 and not self.holds(np.array([*ends, *((a + b) / 2 for a in ends for b in ends)])).any():
            raise ValueError(f"has limits that no number meets: {self.limits}")
        return self

    @property
    def limits(self) -> dict[str, float]:
        """The comparisons that are set."""
        return {key: limit for key in COMPARISONS if (limit := getattr(self, key)) is not None}

    def holds(self, numbers: Floats) -> Flags:
        """Return which numbers meet every limit."""
        return within_limits(numbers, self.limits)


class Statistic(Condition):
    """What is tracked. For a rate, its condition says which events count."""

    kind: Literal["rate", "mean", "frequency", "distribution"]
    range: tuple[Number, Number] | None = None
    user_range: tuple[Number, Number] | None = None
    where: dict[Name, Condition] | None = None
    dictionary: tuple[str, ...] | None = Field(None, repr=False)
    """The items themselves, in order."""
    top: Annotated[Whole, Field(ge=1, le=400)] = 10
    longest: Annotated[Whole, Field(ge=1, le=256)] = 32
    edges: Annotated[tuple[Number, ...], Field(min_length=1, max_length=MOST_BINS - 1)] | None = None
    quantiles: Annotated[tuple[Annotated[Number, Field(gt=0, lt=1)], ...], Field(min_length=1, max_length=20)] = (0.5,)

    @field_validator("dictionary")
    @classmethod
    def _distinct(cls, items: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if items is None:
            return None
        distinct = tuple(sorted(set(map(normalized, items)) - {""}))
        if not 0 < len(distinct) <= _MOST_ITEMS:
            raise ValueError(f"should hold from 1 to {_MOST_ITEMS:,} items, and holds {len(distinct):,}")
        return distinct

    @field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return where
        if {} in where.values():
            raise ValueError("should give each column some values, or a limit such as { above = 0 }")
        return {name: each if isinstance(each, dict | Condition) else {"one_of": each} for name, each in where.items()}

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        for key, kinds in _KINDS_OF_KEYS.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(f'has {key}, which belongs to kind = "{kinds[0]}"')
        if self.dictionary and "longest" in self.model_fields_set:
            raise ValueError("has longest, which limits discovery and does not go with a dictionary")
        if self.kind == "mean" and not (self.range and 0 < self.range[1] - self.range[0] < 1e300):
            raise ValueError('needs range = [lowest, highest] for kind = "mean", such as range = [0, 100]')
        if self.kind == "distribution" and not (self.edges and all(a < b for a, b in pairwise(self.edges))):
            raise ValueError('needs rising edges for kind = "distribution", such as edges = [50, 100, 200, 400]')
        lowest, highest = self.value_bounds
        if self.user_range and not lowest <= self.user_range[0] < self.user_range[1] <= highest:
            raise ValueError(f"needs user_range = [lowest, highest], within [{lowest:g}, {highest:g}]")
        return self

    @property
    def value_bounds(self) -> tuple[float, float]:
        """The lowest and highest value of one event."""
        return self.range or (0.0, 1.0)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest estimate, in the statistic's own units."""
        return self.user_range or self.value_bounds

    @property
    def width(self) -> float:
        """The size of that range."""
        return self.bounds[1] - self.bounds[0]

    @property
    def items(self) -> tuple[str, ...] | None:
        """The dictionary or, for a distribution, a name for each bin."""
        return tuple(f"bin {number}" for number in range(len(self.edges) + 1)) if self.edges else self.dictionary

    def shares(self, values: Floats) -> Floats:
        """Return values scaled and clamped to [0, 1]."""
        return as_shares(values, self.limits, self.value_bounds)

    def check_fill(self, fill: object, key: str) -> None:
        """Refuse a fill of the wrong type."""
        is_text = self.kind == "frequency"
        if fill is not None and not self.one_of and isinstance(fill, str) != is_text:
            wanted = 'an item, such as "none"' if is_text else "true, false or a number"
            raise ValueError(f"{key} should be {wanted} in a study of a {self.kind}")


class Metric(Statistic):
    """One of several statistics, each of which gets its own users."""

    name: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,64}$")]
    value: Name
    fill: Fill = None
    share: Annotated[Number, Field(ge=0.01, le=100)] = 1.0

    @model_validator(mode="after")
    def _fill_fits(self) -> Self:
        self.check_fill(self.fill, "fill")
        return self
