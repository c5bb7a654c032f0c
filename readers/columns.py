"""Finds a study's columns in a file, and gathers them from records."""

import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import MIXED, column_of
from ldpstream.readers.nesting import candidates, is_within, pluck
from ldpstream.schemas.study_file import did_you_mean

LONGEST_RECORD = 4 << 20
"""In bytes: a line or a JSON object."""
PYTHON_ROWS = 1 << 16
_MOST_LISTED = 60


@dataclass(frozen=True)
class Malformed:
    """Text that is not a row."""

    text: str
    records: int = 1
    """How many rows it seems to have been meant as."""
    found: str = field(default="", compare=False)
    """What is wrong with it, where that is known."""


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
        if wrappers := {number: count for number, count in wrapped.items() if count > 1}:
            malformed = malformed + [Malformed(reprlib.repr(records[n]), count) for n, count in wrappers.items()]
            records = [record for number, record in enumerate(records) if number not in wrappers]
        return cls(table_of(records, names, clean), malformed)


def _events_in(record: Mapping[str, Any], user: str) -> int:
    lists = (cell for cell in record.values() if isinstance(cell, list))
    return sum(pluck(each, user) is not None for cell in lists for each in cell)


def resolve(
    wanted: Mapping[str, str],
    present: Sequence[str],
    where: str,
    hint: Callable[[str], str] = lambda missing: "",
    *,
    may_nest: bool = False,
) -> dict[str, str]:
    """Return each wanted name's column. With `may_nest`, that may be a column whose cells hold it."""
    found = {}
    for key, name in wanted.items():
        holders = [column for column in present if column and is_within(name, column)] if may_nest else []
        match candidates(name, present) or sorted(holders, key=len)[-1:]:
            case [column]:
                found[name] = column
            case []:
                listed = ", ".join(repr(each[:80]) for each in present[:_MOST_LISTED]) + ", …" * (
                    len(present) > _MOST_LISTED
                )
                raise InputError(
                    f"{where} has no column {name!r} ({key if '.' in key else f'input.{key}'} in the study)."
                    f"{did_you_mean(name, [each[:80] for each in present[:1000]])} Its columns are: {listed}."
                    f"{hint(name)}"
                )
            case _:
                raise InputError(f"{where} has more than one column {name!r}. Rename the ones not meant.")
    return found


def reached(table: pa.Table, columns: Mapping[str, str]) -> pa.Table:
    """Return a table in which each column that only holds what was wanted has given way to that."""
    for name, column in columns.items():
        if not candidates(name, [column]):
            inner = name.split(".", column.count(".") + 1)[-1]
            cells = [pluck(cell, inner) for cell in python_cells(table[name].combine_chunks())]
            table = table.set_column(table.column_names.index(name), name, column_of(cells))
    return table


def python_cells(column: pa.Array) -> list[Any]:
    """Return cells that may hold others. Those of several types are given as their text."""
    return list((column.field("text") if column.type == MIXED else column).to_pylist())


def columns_in(table: pa.Table, wanted: Mapping[str, str], where: str) -> pa.Table:
    """Return the columns of an Arrow table that a study names, under those names."""
    table = flattened(table)
    columns = resolve(wanted, table.column_names, where, may_nest=True)
    return reached(selected(table, columns), columns)


def table_of(
    records: Sequence[Mapping[str, Any]], names: Iterable[str], clean: Callable[[Any], Any] | None = None
) -> pa.Table:
    """Return some fields of records as a table. A field that a record lacks is null."""
    columns = {name: _cells(records, name) for name in names}
    return pa.table({name: column_of(list(map(clean, cells)) if clean else cells) for name, cells in columns.items()})


def _cells(records: Sequence[Mapping[str, Any]], name: str) -> list[Any]:
    return [record[name] if name in record else pluck(record, name) for record in records]


def flattened(table: pa.Table) -> pa.Table:
    """Return a table whose nested fields are columns with dotted names."""
    while any(pa.types.is_struct(kind) and kind != MIXED for kind in table.schema.types):
        columns, names = list[pa.ChunkedArray](), list[str]()
        for name, column in zip(table.column_names, table.columns, strict=True):
            part = pa.table({name: column})
            part = part if column.type == MIXED else part.flatten()
            columns, names = columns + part.columns, names + part.column_names
        table = pa.table(columns, names=names)
    return table


def selected(table: pa.Table, columns: Mapping[str, str]) -> pa.Table:
    """Return the columns that `resolve` found, under the study's names."""
    table = flattened(table)
    return pa.table({name: table[column] for name, column in columns.items()})
