"""[input]: which columns hold what, and how files spell things."""

import re
import string
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ldpstream.schemas.epochs import parse_duration
from ldpstream.schemas.fields import Encoding, Fill, Flag, Name, Number, Section, TimeZone, Whole


class Input(Section):
    """The names of the columns, and how files spell things where they cannot show it themselves."""

    user: Name = "user"
    user_renamed_from: Name | None = None
    canonical_ids: Flag | None = None
    time: Name | tuple[Name, ...] | None = None
    round: Name | None = None
    value: Name = "value"
    fill: Fill = None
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
    time_unit: Literal["d", "s", "ms", "us", "ns", "spreadsheet"] | None = None
    time_format: Name | None = None
    from_path: Name | None = None
    events: Name | None = None
    missing: tuple[str, ...] | None = None
    max_rejected: Annotated[Number, Field(ge=0, le=1)] = 0.25
    keep_rejected: timedelta = timedelta(days=30)
    allow_overlap: Flag = False
    may_be_absent: tuple[Name, ...] = ()
    new_users_in: tuple[Annotated[Whole, Field(ge=1)], ...] = ()
    hold_gaps: timedelta | None = None

    @property
    def time_columns(self) -> tuple[str, ...]:
        """The columns whose cells, joined with a space, are a row's time."""
        return self.time if isinstance(self.time, tuple) else (self.time or "time",)

    @field_validator("time", mode="before")
    @classmethod
    def _one_or_a_few(cls, names: object) -> object:
        listed = names if isinstance(names, list | tuple) else [names]
        if names is not None and not (0 < len(listed) <= 8 and all(name and isinstance(name, str) for name in listed)):
            raise ValueError('should name a column, or list up to 8, such as ["date", "time"]')
        return names

    @field_validator("hold_gaps", "keep_rejected", mode="plain")
    @classmethod
    def _duration(cls, given: object, key: ValidationInfo) -> timedelta | None:
        if given is None and key.field_name == "hold_gaps":
            return None
        duration = given if isinstance(given, timedelta) else parse_duration(str(given))
        if duration is None or duration > timedelta(days=3650):
            raise ValueError('should be a whole number and one of s, m, h, d or w, such as "3d"')
        return duration

    @field_validator("user", mode="before")
    @classmethod
    def _chosen(cls, name: object) -> object:
        if name == "":
            raise ValueError("should name the column that tells people apart: the same in all of one person's events")
        return name

    @field_validator("quote", "escape")
    @classmethod
    def _one_mark(cls, mark: str | None) -> str | None:
        if mark and not (len(mark) == 1 and mark in string.punctuation):
            raise ValueError('should be one punctuation mark, or "" for none')
        return mark

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.time_format and not all(re.search(part, self.time_format) for part in ("%[Yy]", "%[dj]")):
            raise ValueError(
                'has a time_format with no year or no day. Write it as for strptime, such as "%d.%m.%Y %H:%M"'
            )
        if self.from_path and not re.search(r"\{[^{}/]+\}", self.from_path):
            raise ValueError('has a from_path with no column in braces, such as "{user}.csv"')
        if self.force_encoding and not self.encoding:
            raise ValueError("has force_encoding, which needs encoding")
        if self.separator and any(mark and mark in self.separator for mark in (self.quote, self.escape)):
            raise ValueError("has a quote or an escape that is also its separator")
        return self
