"""Reads numbers and bits, as they are written in several countries. An unusable cell becomes NaN.

A file's other cells never change what a cell means, or one user's value could move everyone's. They only
decide whether the usual reading of a cell such as 1,234 is safe, or the file must be refused.
"""

import math
import re
import unicodedata
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.listed_values import TRUTHS
from ldpstream.readers.cells.types import MIXED, Conventions, as_text, decoded, distinct, filled, matches

PLAIN_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_FORMS = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}
"""For each decimal mark, the form of a number, with thousands grouped by the other mark, an apostrophe or a space."""
_CELLS_TRIED = 256


def floats(column: pa.Array) -> Floats:
    """Return a column that Arrow can cast by itself."""
    return np.asarray(filled(column.cast(pa.float64(), safe=False), math.nan))


def to_numbers(column: pa.Array, conventions: Conventions) -> Floats:
    """Return numbers; true and yes are 1, false and no are 0."""
    column = decoded(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_boolean(column.type):
        return floats(column)
    if column.type == MIXED:
        # A number has no decimal mark to be unsure of, whatever else its column holds.
        typed = column.field("number")
        others = to_numbers(pc.if_else(typed.is_null(), as_text(column), None), conventions)
        return np.where(typed.is_null(), others, floats(typed))
    if pa.types.is_decimal(column.type):
        return floats(column.cast(pa.string()))
    return _from_text(as_text(column), conventions)


def _from_text(text: pa.Array, conventions: Conventions) -> Floats:
    """Read text as numbers, and learn the decimal mark from the cells that fit only one.

    Arrow reads the plain cells. Each distinct other one, such as "1.234,5", is read under both marks.
    """
    mark = conventions.known("decimal")
    points_are_decimal = mark == "." or not (mark or conventions.is_semicolons)
    # A cast that fails is slow, so each is tried on a little first.
    for kind in [pa.bool_(), pa.float64()] if points_are_decimal else [pa.bool_()]:
        with suppress(pa.ArrowInvalid):
            text[:_CELLS_TRIED].cast(kind)
            return floats(text.cast(kind))
    is_plain = matches(text, PLAIN_NUMBER if points_are_decimal else r"^-?\d+$")
    numbers = floats(pc.if_else(is_plain, text, None)).copy()
    cells, places = distinct(text.filter(~is_plain))
    readings = {cell: _readings(cell) for cell in cells.to_pylist()}
    shown = {only: cell for cell, found in readings.items() if len(found) == 1 for only in found}
    if points_are_decimal and (pointed := text.filter(is_plain & matches(text, r"\.(\d{1,2}|\d{4,})$"))):
        shown["."] = pointed[0].as_py()
    mark = conventions.learn("decimal", shown)
    if mark == "," and points_are_decimal:
        return _from_text(text, conventions)
    numbers[~is_plain] = np.array([*(_chosen(*each, mark, conventions) for each in readings.items()), math.nan])[places]
    return numbers


def _readings(cell: str) -> dict[str, float]:
    """Return what a cell means under each decimal mark that it fits."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-").replace("’", "'")
    if text in TRUTHS or text.lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_FORMS, TRUTHS.get(text, -math.inf if text[0] == "-" else math.inf))
    fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)]
    return {mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(mark, ".")) for mark in fitting}


def _chosen(cell: str, readings: dict[str, float], mark: str | None, conventions: Conventions) -> float:
    """Return one of a cell's readings: by input.decimal, or the only one, or the usual one if the file's mark agrees.

    The usual mark is a point, or a comma in a file with semicolons. If the file shows the other, or none, the cell is
    ambiguous.
    """
    if conventions.given.decimal:
        return readings.get(conventions.given.decimal, math.nan)
    if len(set(readings.values())) < 2:
        return next(iter(readings.values()), math.nan)
    usual = "," if conventions.is_semicolons and "," in cell else "."
    if mark == usual:
        return readings[usual]
    conventions.refuse_ambiguous(cell, 'input.decimal to "," or "."')
    return math.nan
