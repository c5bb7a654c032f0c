"""Dataclasses to and from JSON, for what a device reads. Pydantic is too large and too slow to load for that."""

import json
from dataclasses import fields
from typing import Any, TypeVar

import dacite

from ldpstream.protocol.messages import OPTIONAL

_Record = TypeVar("_Record")
_CONFIG = dacite.Config(cast=[tuple])


def to_json(record: Any) -> str:
    """Return a dataclass, or plain data, with no spaces."""
    return json.dumps(record, separators=(",", ":"), ensure_ascii=False, default=_fields_of)


def _fields_of(record: Any) -> dict[str, Any]:
    """A field that is marked OPTIONAL is left out while it is empty, so that adding one changes no earlier record."""
    pairs = ((each, getattr(record, each.name)) for each in fields(record))
    return {each.name: value for each, value in pairs if value or each.metadata != OPTIONAL}


def from_plain(kind: type[_Record], plain: Any) -> _Record:
    """Return the dataclass that parsed JSON stands for. Raises ValueError if it does not fit."""
    try:
        return dacite.from_dict(kind, plain, _CONFIG)
    except (dacite.DaciteError, TypeError, AttributeError, LookupError) as error:
        raise ValueError(str(error)) from None
