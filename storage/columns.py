"""Finds a study's columns in a file, and gathers them from records."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.cells import column_of

LONGEST_RECORD = 4 << 20
"""In bytes: a line, a JSON object or a message."""
PYTHON_ROWS = 1 << 16
_DEEPEST_LISTED = 8
_MOST_LISTED = 60


@dataclass(frozen=True)
class Chunk:
    """Some rows, under the study's names for their columns, and the text of what was not a row."""

    table: pa.Table
    malformed: list[str] = field(default_factory=list)
    fields: list[str] | None = None
    """For messages, which have no header, all the fields that they had."""


def _folded(name: str) -> str:
    return ".".join(re.sub(r"[\s_-]+", " ", part).strip() for part in name.strip("\ufeff").casefold().split("."))


def candidates(name: str, present: Sequence[str]) -> list[str]:
    """Return the columns that a name may mean: itself, or else those that differ in case and spacing."""
    folded = _folded(name)
    return [each for each in present if each == name] or [each for each in present if _folded(each) == folded]


def resolve(wanted: Mapping[str, str], present: Sequence[str], where: str, hint: str = "") -> dict[str, str]:
    """Return each wanted name's column. `wanted` is by key under [input]."""
    found = {}
    for key, name in wanted.items():
        match candidates(name, present):
            case [column]:
                found[name] = column
            case []:
                listed = ", ".join(repr(each[:80]) for each in present[:_MOST_LISTED]) + ", …" * (
                    len(present) > _MOST_LISTED
                )
                raise InputError(
                    f"{where} has no column {name!r} (input.{key} in the study)."
                    f"{did_you_mean(name, [each[:80] for each in present[:1000]])} Its columns are: {listed}.{hint}"
                )
            case _:
                raise InputError(f"{where} has more than one column {name!r}. Rename the ones not meant.")
    return found


def field_names(records: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the dotted paths of all the fields that records have."""
    return list({path: None for record in records for path in _paths(record, "", _DEEPEST_LISTED)})


def _paths(record: Mapping[str, Any], prefix: str, depth: int) -> Iterator[str]:
    for name, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from _paths(value, f"{prefix}{name}.", depth - 1)
        else:
            yield f"{prefix}{name}"


def table_of(records: Sequence[Mapping[str, Any]], names: Iterable[str]) -> pa.Table:
    """Return some fields of records as a table. A field that a record lacks is null."""
    return pa.table({name: column_of([r[name] if name in r else _pluck(r, name) for r in records]) for name in names})


def _pluck(record: Any, path: str) -> Any:
    if not isinstance(record, Mapping):
        return None
    if path in record:
        return record[path]
    first, _, rest = path.partition(".")
    if first in record:
        return _pluck(record[first], rest)
    names = [name for name in record if isinstance(name, str)]
    if whole := candidates(path, names):
        return record[whole[0]]
    return _pluck(record[outer[0]], rest) if rest and (outer := candidates(first, names)) else None


def flattened(table: pa.Table) -> pa.Table:
    """Return a table whose nested fields are columns with dotted names."""
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def selected(table: pa.Table, columns: Mapping[str, str]) -> pa.Table:
    """Return the columns that `resolve` found, under the study's names."""
    table = flattened(table)
    return pa.table({name: table[column] for name, column in columns.items()})


def batched(items: Iterable[Any], size: int = PYTHON_ROWS) -> Iterator[list[Any]]:
    """Yield lists of up to `size` items."""
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch
