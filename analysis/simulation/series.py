"""Reads a signal for a simulation to follow: a table with a `rate` for each epoch."""

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.errors import InputError
from ldpstream.readers.all_columns import all_columns
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import Conventions
from ldpstream.readers.nesting import candidates
from ldpstream.schemas.study import Input
from ldpstream.storage.files import LocalFiles


def read_series(path: str) -> Floats:
    """Return the rates, in the order of the rows."""
    chunks = list(all_columns(LocalFiles(), path, Input(), "rate"))
    if any(chunk.malformed for chunk in chunks):
        raise InputError(f"{path} has lines that do not fit its columns. Give one row for each epoch.")
    table = pa.concat_tables([chunk.table for chunk in chunks], promote_options="permissive")
    if len(names := candidates("rate", table.column_names)) != 1:
        found = ", ".join(map(repr, table.column_names))
        raise InputError(f"{path} should have one column named rate, with a row for each epoch. It has: {found}.")
    column = table[names[0]].combine_chunks()
    rates = to_numbers(column, Conventions(Input()))
    if len(wrong := np.flatnonzero(~((rates >= 0) & (rates <= 1)))):
        raise InputError(
            f"In {path}, the rate of epoch {wrong[0] + 1} is {column[int(wrong[0])].as_py()!r}. "
            "Give a number from 0 to 1 for every epoch; for a mean, that is its share of the range."
        )
    return rates
