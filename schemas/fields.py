"""The kinds of value that a study file holds."""

from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _whole(number: object) -> object:
    """TOML reads 1e6 as a float."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError('should be a name from the time zone database, such as "Europe/Berlin"') from None
    return name


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError('should be the name of a text encoding, such as "cp1252"') from None
    return name


def _one_value(fill: object) -> object:
    is_number = isinstance(fill, int | float) and abs(fill) < 1e300
    if not (fill is None or is_number or (isinstance(fill, str) and fill.strip())):
        raise ValueError("should be true, false, a number or an item")
    return fill


Flag = Annotated[bool, Field(strict=True)]
Whole = Annotated[int, BeforeValidator(_whole), Field(strict=True, le=10**12)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Share = Annotated[Number, Field(gt=0, le=1)]
Name = Annotated[str, Field(min_length=1)]
Fill = Annotated[Annotated[Flag | Number | Name, Field(union_mode="left_to_right")] | None, BeforeValidator(_one_value)]
TimeZone = Annotated[str, AfterValidator(_time_zone)]
Encoding = Annotated[str, AfterValidator(_encoding)]


class Section(BaseModel):
    """A table of the study file."""

    model_config = ConfigDict(extra="forbid", frozen=True)
