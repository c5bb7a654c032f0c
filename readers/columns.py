"""The `Chunk` of rows that every format yields, and how the columns that a study names are found for it.

A study's name for a column may differ from the file's in case and spacing, or may be a dotted path into the cells of
a column. `resolve` matches the names. `selected` and `with_nested_fields` then take the columns from an Arrow table,
and `table_of` from Python records.
"""

import reprlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import MIXED, as_mixed, column_of
from ldpstream.readers.nesting import field_names, is_plain_list, pluck, pluck_all
from ldpstream.schemas.column_names import candidates, is_within
from ldpstream.schemas.study_file import did_you_mean

LONGEST_RECORD = 4 << 20
"""The most bytes in a line or a JSON object. It bounds the memory that a damaged file can take."""
PYTHON_ROWS = 1 << 16
"""How many records are held as Python objects before they become an Arrow table."""
_MOST_LISTED, _MOST_COMPARED, _LONGEST_NAME = 60, 1000, 80
"""An error lists this many of a file's columns, seeks a near miss among this many, and cuts each name to this."""
_RECORDS_LISTED, _NEAR_NAME = 1000, 0.75
"""Where a field is null throughout, it is sought in so many records. One at least so like it is offered instead."""
_ABSENT, _LACKING = b"ldpstream.absent", b"ldpstream.lacking"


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
    counters: Counter[str] = field(default_factory=Counter)
    """What was met in decoding them, under the names in `counters.py`."""

    @classmethod
    def of_records(
        cls,
        records: Sequence[Mapping[str, Any]],
        names: Sequence[str],
        malformed: list[Malformed],
        clean: Callable[[Any], Any] | None = None,
    ) -> "Chunk":
        """Return a chunk of the fields `names` of some records. The first name is the user's.

        A record with no user, and a list of several things that have one, wraps events that input.events should have
        named. It counts as that many malformed rows. `clean` is applied to each cell of a column that Arrow cannot hold
        as it is.
        """
        table = table_of(records, names, clean)
        if table[0].type != MIXED and not table[0].null_count:
            return cls(table, malformed)
        users = pluck_all(records, names[0])
        wrapped = {n: _events_in(records[n], names[0]) for n, user in enumerate(users) if user is None}
        if wrappers := {number: count for number, count in wrapped.items() if count > 1}:
            malformed = malformed + [Malformed(reprlib.repr(records[n]), count) for n, count in wrappers.items()]
            table = table_of([record for number, record in enumerate(records) if number not in wrappers], names, clean)
        return cls(table, malformed)


def _events_in(record: Mapping[str, Any], user: str) -> int:
    """Count the entries of a record's lists that have the field `user`."""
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
    """Return the column among `present` for each name that a study wants, or raise `InputError`.

    `wanted` has the names by the study's keys. With `may_nest`, a dotted name that no column has is given the column
    whose cells may hold it. An error begins with `where`, and ends with the `hint` for the missing name.
    """
    found = {}
    for key, name in wanted.items():
        holders = [column for column in present if column and is_within(name, column)] if may_nest else []
        columns = candidates(name, present) or sorted(holders, key=len)[-1:]
        if len(columns) > 1:
            raise InputError(f"{where} has more than one column {name!r}. Rename the ones not meant.")
        if not columns:
            names = [each[:_LONGEST_NAME] for each in present[:_MOST_COMPARED]]
            listed = ", ".join(map(repr, names[:_MOST_LISTED])) + (", …" if len(names) > _MOST_LISTED else "")
            raise InputError(
                f"{where} has no column {name!r} ({key if '.' in key else f'input.{key}'} in the study)."
                f"{did_you_mean(name, names)} Its columns are: {listed}.{hint(name)}"
            )
        found[name] = columns[0]
    return found


def with_nested_fields(table: pa.Table, columns: Mapping[str, str]) -> pa.Table:
    """Replace each column that merely holds a wanted field, as a map or as JSON text does, by that field.

    `columns` is what `resolve` returned, and the table's columns already have the study's names.
    """
    for name, column in columns.items():
        if not candidates(name, [column]):
            inner, holders = name.split(".", column.count(".") + 1)[-1], table[name].combine_chunks()
            holders = holders.field("text") if holders.type == MIXED else holders
            held = holders.to_pylist()
            cells = [pluck(holder, inner) for holder in held]
            own = column_of(cells)
            first = [{name[: -len(inner) - 1]: holder} for holder in held[:_RECORDS_LISTED]]
            table = table.set_column(table.column_names.index(name), _field(name, own, cells, first), own)
    return table


def columns_in(table: pa.Table, wanted: Mapping[str, str], where: str, optional: Collection[str] = ()) -> pa.Table:
    """Return the columns of an Arrow table that a study names, under those names. It may lack the `optional` ones."""
    table = flattened(table)
    lacking = lacking_among(optional, table.column_names)
    there = {key: name for key, name in wanted.items() if name not in lacking}
    columns = resolve(there, table.column_names, where, may_nest=True)
    return with_lacking(with_nested_fields(selected(table, columns), columns), lacking)


def lacking_among(names: Collection[str], present: Sequence[str]) -> list[str]:
    """Return those of some names that are no column's, and lie within none."""
    held = (name for name in names if any(column and is_within(name, column) for column in present))
    return sorted({name for name in names if not candidates(name, present)} - {*held})


def with_lacking(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """Return a table with an empty column for each that its file lacks, marked so that `is_lacking` can tell."""
    for name in names:
        table = table.append_column(pa.field(name, pa.string(), metadata={_LACKING: b""}), pa.nulls(len(table), "str"))
    return table


def is_lacking(column: pa.Field) -> bool:
    """Return whether a column stands for one that its file does not have."""
    return _LACKING in (column.metadata or {})


def table_of(
    records: Sequence[Mapping[str, Any]], names: Iterable[str], clean: Callable[[Any], Any] | None = None
) -> pa.Table:
    """Return some fields of records as a table. A field that a record lacks is null."""
    columns = {name: pluck_all(records, name) for name in names}
    arrays = {name: column_of(cells) for name, cells in columns.items()}
    if clean:
        arrays |= {name: column_of(list(map(clean, columns[name]))) for name in arrays if arrays[name].type == MIXED}
    return pa.table(arrays, pa.schema([_field(name, arrays[name], cells, records) for name, cells in columns.items()]))


def _field(name: str, column: pa.Array, cells: Sequence[Any], records: Sequence[Mapping[str, Any]]) -> pa.Field:
    """Return the field of a column that was taken from records. If none of them has it, its metadata says so."""
    if any(cell is not None for cell in cells):
        return pa.field(name, column.type)
    present = [each[:_LONGEST_NAME] for each in field_names(records[:_RECORDS_LISTED])[:_MOST_COMPARED]]
    if candidates(name, present):
        return pa.field(name, column.type)
    outer = max((each for each in present if is_within(name, each)), key=len, default=None)
    if outer and any(is_plain_list(pluck(record, outer)) for record in records[:_RECORDS_LISTED]):
        why = f" {outer!r} holds a list, into which a dotted name cannot reach. Export the field as a column."
    else:
        depth = name.count(".")
        others = {each.rpartition(".")[2]: each for each in present if each.count(".") == depth}
        why = did_you_mean(name.rpartition(".")[2], others, _NEAR_NAME, shown=others)
    return pa.field(name, column.type, metadata={_ABSENT: why.encode(errors="replace")})


def why_absent(column: pa.Field) -> str | None:
    """Return None unless no record had a column's field at all. Then return any sentence on what they had instead."""
    return column.metadata[_ABSENT].decode() if _ABSENT in (column.metadata or {}) else None


def concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """Return tables with the same columns as one. A column that they give different types is MIXED."""
    if len(tables := [table for table in tables if len(table)] or tables[:1]) == 1:
        return tables[0]
    columns = {name: [table[name].combine_chunks() for table in tables] for name in tables[0].column_names}
    alike = {
        name: own if len({each.type for each in own}) == 1 else list(map(as_mixed, own))
        for name, own in columns.items()
    }
    return pa.table({name: pa.concat_arrays(own) for name, own in alike.items()})


def joined_messages(messages: pa.LargeBinaryArray, between: bytes = b"") -> bytes:
    """Return `between.join(messages)`, without making a Python object of each message."""
    as_one_list = pa.ListArray.from_arrays([0, len(messages)], messages)
    return bytes(pc.binary_join(as_one_list, pa.scalar(between, messages.type))[0].as_py())


def flattened(table: pa.Table) -> pa.Table:
    """Return a table in which the fields of structs are columns with dotted names. A MIXED column stays whole."""
    while any(pa.types.is_struct(kind) and kind != MIXED for kind in table.schema.types):
        singles = (table.select([place]) for place in range(table.num_columns))
        parts = [single if single.field(0).type == MIXED else single.flatten() for single in singles]
        names = [name for part in parts for name in part.column_names]
        table = pa.table([column for part in parts for column in part.columns], names=names)
    return table


def selected(table: pa.Table, columns: Mapping[str, str]) -> pa.Table:
    """Return the columns that `resolve` found, under the study's names."""
    table = flattened(table)
    return pa.table({name: table[column] for name, column in columns.items()})
