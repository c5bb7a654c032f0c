"""Reaches a field of a record by its dotted path.

A path goes through objects, maps, lists of keys and values (as GA4 and OTLP write them), and JSON that a cell holds
as text. Names match as `schemas/column_names.py` says.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import repeat
from typing import Any

from ldpstream.schemas.column_names import candidates, folded

_DEEPEST_LISTED = 8
"""How deep records are searched when their fields are listed. A path that a study names may go deeper."""
_KEYS = ("key", "name")
"""What the key is called in an entry such as {"key": "fatal", "value": true}."""
_TYPED = re.compile(r"(string|int|integer|long|float|double|bool|boolean)_?value|string|int|long|double|boolean", re.I)
"""GA4 and OTLP put a value under a name for its type."""


def pluck(record: Any, path: str) -> Any:
    """Return the field of a record at a dotted path, or None. An exact name is preferred to one that only matches."""
    if type(record) is not dict and (record := _as_object(record)) is None:
        return None
    if path in record:
        return record[path]
    first, _, rest = path.partition(".")
    if first in record:
        return pluck(record[first], rest)
    whole, outer = _matching(path, tuple(record))
    if whole is not None:
        return record[whole]
    return pluck(record[outer], rest) if rest and outer is not None else None


@lru_cache(maxsize=256)
def _matching(path: str, keys: tuple[Any, ...]) -> tuple[str | None, str | None]:
    """Return the key that matches a path, and the one that matches its first part. Most records have the same keys."""
    names = [key for key in keys if isinstance(key, str)]
    return next(iter(candidates(path, names)), None), next(iter(candidates(path.partition(".")[0], names)), None)


def pluck_all(records: Sequence[Any], path: str) -> list[Any]:
    """Return what `pluck` does for each record. Where all are dicts with the exact names, no Python runs for each."""
    first, _, rest = path.partition(".")
    with suppress(TypeError):  # not all are dicts
        has_whole = sum(map(dict.__contains__, records, repeat(path)))
        if has_whole == len(records):
            return list(map(dict.get, records, repeat(path)))
        if rest and not has_whole and all(map(dict.__contains__, records, repeat(first))):
            return pluck_all(list(map(dict.get, records, repeat(first))), rest)
    return [pluck(record, path) for record in records]


def _as_object(cell: Any) -> Mapping[str, Any] | None:
    """Return a cell as a mapping if it is one, or a list of keys and values, or the JSON text of either; else None."""
    if isinstance(cell, str) and cell.lstrip()[:1] in ("{", "["):
        try:
            cell = json.loads(cell)
        except (ValueError, RecursionError):
            return None
    if isinstance(cell, list):
        pairs = [pair for each in cell if (pair := _pair(each))]
        return dict(pairs) if pairs else None
    return cell if isinstance(cell, Mapping) else None


def is_plain_list(cell: Any) -> bool:
    """Return whether a cell is a list, or the JSON text of one, whose entries are not keys with values."""
    is_list = isinstance(cell, list) or (isinstance(cell, str) and cell.lstrip().startswith("["))
    return is_list and _as_object(cell) is None


def _pair(entry: Any) -> tuple[str, Any] | None:
    """Return the key and the value of a list's entry, if it has that shape, with at most one other field."""
    if isinstance(entry, tuple) and len(entry) == 2:  # Arrow's maps
        return str(entry[0]), _untyped(entry[1])
    if isinstance(entry, Mapping) and "value" in entry and len(entry) <= 3:
        return next(((entry[key], _untyped(entry["value"])) for key in _KEYS if isinstance(entry.get(key), str)), None)
    return None


def _untyped(value: Any) -> Any:
    """Unwrap a value such as {"int_value": 3, "string_value": null}. Any other is returned as it is."""
    if isinstance(value, Mapping) and (typed := [name for name in value if _TYPED.fullmatch(str(name))]):
        return next((value[name] for name in typed if value[name] is not None), None)
    return value


def field_names(records: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the dotted paths of all the fields that records have."""
    return list({path: None for record in records for path in _paths(record, "", _DEEPEST_LISTED)})


def _paths(record: Mapping[str, Any], prefix: str, depth: int) -> Iterator[str]:
    """Yield the paths within a record. A list or a text that holds fields is also a field itself."""
    for name, value in record.items():
        inner = _as_object(value) if depth and isinstance(value, dict | list | str) else None
        if not (inner and isinstance(value, dict)):
            yield f"{prefix}{name}"
        if inner:
            yield from _paths(inner, f"{prefix}{name}.", depth - 1)


def events_of(records: Iterable[Mapping[str, Any]], path: str | None) -> list[Any]:
    """Return the events in each record's list at `path` (input.events), each with the fields around that list.

    A record with no such list is an event itself.
    """
    if not path:
        return list(records)
    outer = path.partition(".")[0]
    return [e for each in records for e in (_unwrapped(each, path) if pluck(each, outer) is not None else [each])]


def _unwrapped(record: Mapping[str, Any], path: str) -> Iterator[dict[str, Any]]:
    """Yield the events of one record, following a path that may go through several lists."""
    first, _, rest = path.partition(".")
    name = next(iter(candidates(path, list(record)) or candidates(first, list(record))), None)
    if name is None:
        return
    around, inner = {key: part for key, part in record.items() if key != name}, record[name]
    for each in inner if isinstance(inner, list) else [inner]:
        if isinstance(each, Mapping):
            events = [dict(each)] if folded(name) == folded(path) else _unwrapped(each, rest)
            yield from (around | event for event in events)


def lists_of_records(record: Mapping[str, Any], prefix: str = "", depth: int = _DEEPEST_LISTED) -> Iterator[str]:
    """Yield the paths of the lists that may hold events."""
    for name, value in record.items() if depth else ():
        if isinstance(value, list) and value and isinstance(value[0], Mapping) and not _as_object(value):
            yield f"{prefix}{name}"
            value = value[0]
        if isinstance(value, Mapping):
            yield from lists_of_records(value, f"{prefix}{name}.", depth - 1)
