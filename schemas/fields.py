"""The kinds of value that a study file holds."""

from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WrapValidator

from ldpstream.protocol.listed_values import ByValue, as_listed
from ldpstream.protocol.segments import MOST_VALUES, segment_text

MOST_METRICS, MOST_SEGMENT_COLUMNS = 32, 8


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


def _listed_or_any(segments: object, validate: Any) -> object:
    """An empty list passes here, since in an amendment it drops a column."""
    if not isinstance(segments, dict):
        return validate(segments)
    listed: dict[object, object] = {}
    for name, values in segments.items():
        if values != "any" and not (isinstance(values, list | tuple) and len(values) <= MOST_VALUES):
            raise ValueError(f'should give {name} a list of 1 to {MOST_VALUES} values, or "any"')
        if not str(name).isprintable() or "=" in str(name):
            raise ValueError(f"should name columns without = or control characters, unlike {name!r}")
        texts = (each if isinstance(each, ByValue) else segment_text(each) for each in as_listed(values))
        listed[name] = values if values == "any" else as_listed(texts)
    validate(listed)  # what it returns has plain text in the place of each ByValue
    return listed


Flag = Annotated[bool, Field(strict=True)]
Whole = Annotated[int, BeforeValidator(_whole), Field(strict=True, le=10**12)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Share = Annotated[Number, Field(gt=0, le=1)]
Name = Annotated[str, Field(min_length=1)]
Fill = Annotated[Annotated[Flag | Number | Name, Field(union_mode="left_to_right")] | None, BeforeValidator(_one_value)]
TimeZone = Annotated[str, AfterValidator(_time_zone)]
Encoding = Annotated[str, AfterValidator(_encoding)]
Segments = Annotated[
    dict[Name, tuple[str, ...] | Literal["any"]], Field(max_length=MOST_SEGMENT_COLUMNS), WrapValidator(_listed_or_any)
]


class Section(BaseModel):
    """A table of the study file."""

    model_config = ConfigDict(extra="forbid", frozen=True)
