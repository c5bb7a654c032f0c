"""Finds a study's columns in a file, and gathers them from records."""

import re
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import column_of
from ldpstream.schemas.study_file import did_you_mean

LONGEST_RECORD = 4 << 20
"""In bytes: a line or a JSON object."""
PYTHON_ROWS = 1 << 16
_DEEPEST_LISTED = 8
_MOST_LISTED = 60


@dataclass(frozen=True)
class Malformed:
    """Text that is not a row."""

    text: str
    records: int = 1
    """How many rows it seems to have been meant as."""


@dataclass(frozen=True)
class Chunk:
    """Some rows, under the study's names for their columns, and what was not a row."""

    table: pa.Table
    malformed: list[Malformed] = field(default_factory=list)
    fields: list[str] | None = None
    """For messages, which have no header, all the fields that they had."""
    remarks: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of_records(
        cls,
        records: Sequence[Mapping[str, Any]],
        names: Sequence[str],
        malformed: list[Malformed],
        clean: Callable[[Any], Any] | None = None,
    ) -> "Chunk":
        """Return some fields of records, the user's first. A record that only wraps events is not a row."""
        users = _cells(records, names[0])
        wrapped = {n: _events_in(records[n], names[0]) for n, user in enumerate(users) if user is None}
        if wrappers := {number: events for number, events in wrapped.items() if events > 1}:
            malformed = malformed + [Malformed(reprlib.repr(records[n]), events) for n, events in wrappers.items()]
            records = [record for number, record in enumerate(records) if number not in wrappers]
        return cls(table_of(records, names, clean), malformed)


def _events_in(record: Mapping[str, Any], user: str) -> int:
    lists = (cell for cell in record.values() if isinstance(cell, list))
    return sum(_pluck(each, user) is not None for cell in lists for each in cell)


@lru_cache(maxsize=4096)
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


def table_of(
    records: Sequence[Mapping[str, Any]], names: Iterable[str], clean: Callable[[Any], Any] | None = None
) -> pa.Table:
    """Return some fields of records as a table. A field that a record lacks is null."""
    columns = {name: _cells(records, name) for name in names}
    return pa.table({name: column_of(list(map(clean, cells)) if clean else cells) for name, cells in columns.items()})


def _cells(records: Sequence[Mapping[str, Any]], name: str) -> list[Any]:
    return [record[name] if name in record else _pluck(record, name) for record in records]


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
