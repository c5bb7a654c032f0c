"""The keys of [statistic], and of each of [[metrics]].

Those that belong to one kind of statistic are not listed here. They are the fields of its class in
`protocol/statistics/`, from which this file builds the section that pydantic checks.
"""

from dataclasses import Field as DataclassField
from dataclasses import fields
from functools import reduce
from operator import or_
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, Field, create_model, field_validator, model_validator

from ldpstream.protocol.listed_values import as_listed
from ldpstream.protocol.statistics.kinds import KINDS
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.user.values import COMPARISONS, Condition, within_limits
from ldpstream.schemas.fields import Fill, Flag, Name, Number, Section, Whole

MetricShare = Annotated[Number, Field(ge=0.01, le=100)]
_OWN_KEYS = {each.name: each for kind in KINDS.values() for each in fields(kind)}
_KINDS_WITH = {key: [name for name, kind in KINDS.items() if key in kind.__dataclass_fields__] for key in _OWN_KEYS}


class ConditionKeys(Section):
    """What a cell must be: one of some values, or a number within some limits. A rate has these keys too."""

    above: Number | None = None
    below: Number | None = None
    at_least: Number | None = None
    at_most: Number | None = None
    one_of: tuple[str, ...] | None = None

    @field_validator("one_of", "not", mode="plain", check_fields=False)
    @classmethod
    def _texts(cls, values: object) -> tuple[str, ...] | None:
        if values in ([], ()):
            raise ValueError("should list at least one value")
        listed = values if isinstance(values, list | tuple) else [values]
        return None if values is None else tuple(sorted(as_listed(listed)))

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        limits = self.condition.limits
        if self.one_of and limits:
            raise ValueError(f"has both one_of and {next(iter(limits))}. Keep one of them")
        # If any number meets the limits, one of their ends does, or a point half way between two.
        candidates = np.array([(a + b) / 2 if a != b else a for a in limits.values() for b in limits.values()])
        if len(limits) > 1 and not within_limits(candidates, limits).any():
            raise ValueError(f"has limits that no number meets: {limits}")
        return self

    @property
    def condition(self) -> Condition:
        """The condition that these keys set."""
        limits = {key: limit for key in COMPARISONS if (limit := getattr(self, key)) is not None}
        return Condition(self.one_of, limits, getattr(self, "not", None))


if TYPE_CHECKING:
    WhereKeys = ConditionKeys
else:
    # A column's keys in `where`. They have one more, which Python does not allow as a name in a class.
    WhereKeys = create_model("WhereKeys", __base__=ConditionKeys, **{"not": (tuple[str, ...] | None, None)})


class _CommonKeys(ConditionKeys):
    """The keys that every kind of statistic has."""

    if TYPE_CHECKING:
        kind: str
    else:
        kind: Literal[*KINDS]
    where: dict[Name, WhereKeys] | None = None
    private_filter: Flag = False

    @field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return where
        if {} in where.values():
            raise ValueError("should give each column some values, a limit such as { above = 0 }, or { not = [...] }")
        return {
            name: each if isinstance(each, dict | ConditionKeys) else {"one_of": each} for name, each in where.items()
        }

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        for key in (key for key in _OWN_KEYS if key in self.model_fields_set):
            if self.kind not in _KINDS_WITH[key]:
                raise ValueError(f'has {key}, which belongs to kind = "{_KINDS_WITH[key][0]}"')
            if (other := _OWN_KEYS[key].metadata.get("not_with")) and getattr(self, other):
                raise ValueError(f"has {key}, which does not go with a {other}")
        self.built()
        return self

    def built(self) -> Statistic:
        """Return the statistic that these keys describe. Raises ValueError if they do not fit together."""
        return KINDS[self.kind].of(vars(self))

    def check_fill(self, fill: Fill, key: str) -> None:
        """Refuse a fill of the wrong type, which was given under this key."""
        try:
            if fill is not None:
                self.built().check_fill(fill)
        except ValueError as wanted:
            raise ValueError(f"{key} should be {wanted} in a study of a {self.kind}") from None


def _strict(hint: Any) -> Any:
    """Return a type with the study file's own Number and Whole in the place of each float and int."""
    origin, parts = get_origin(hint), tuple(map(_strict, get_args(hint)))
    if origin in (None, Literal):
        return {float: Number, int: Whole}.get(hint, hint)
    return reduce(or_, parts) if origin is UnionType else origin[parts]


def _key(own: DataclassField[Any]) -> Any:
    """Return the type and the default of the key that one of a statistic's fields stands for."""
    limits = {name: limit for name, limit in own.metadata.items() if name not in ("normalize", "not_with")}
    normalize = own.metadata.get("normalize", lambda value: value)
    checked = Annotated[_strict(own.type), AfterValidator(lambda value: value if value is None else normalize(value))]  # type: ignore[valid-type]
    return checked, Field(own.default, repr=own.repr, **limits)


if TYPE_CHECKING:
    _AllKeys = _CommonKeys
else:
    _AllKeys = create_model(
        "_AllKeys",
        __base__=_CommonKeys,
        **{name: _key(own) for name, own in _OWN_KEYS.items() if name not in _CommonKeys.model_fields},
    )


class StatisticKeys(_AllKeys):
    """[statistic]: the common keys, and those of every kind. Only those of its own kind may be given."""


class MetricKeys(StatisticKeys):
    """One of [[metrics]]: a statistic with a name, a column of its own, and a share of the users."""

    name: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,64}$")]
    value: Name
    fill: Fill = None
    share: MetricShare = 1.0

    @model_validator(mode="after")
    def _fill_fits(self) -> Self:
        self.check_fill(self.fill, "fill")
        return self
