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
from ldpstream.readers.cells.types import MIXED, Conventions, as_text, distinct, filled, matches, plain

PLAIN_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_BITS = dict.fromkeys(("true", "yes", "t", "y"), 1.0) | dict.fromkeys(("false", "no", "f", "n"), 0.0)
_FORMS = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}


def floats(column: pa.Array) -> Floats:
    """Return a column that Arrow can cast by itself."""
    return np.asarray(filled(column.cast(pa.float64(), safe=False), math.nan))


def to_numbers(column: pa.Array, conventions: Conventions) -> Floats:
    """Return numbers; true and yes are 1, false and no are 0."""
    column = plain(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_boolean(column.type):
        return floats(column)
    if column.type == MIXED:
        # A number has no decimal mark to be unsure of, whatever else its column holds.
        typed = column.field("number")
        others = to_numbers(pc.if_else(typed.is_null(), as_text(column), None), conventions)
        return np.where(typed.is_null(), others, floats(typed))
    if pa.types.is_decimal(column.type):
        return floats(column.cast(pa.string()))
    text = as_text(column)
    mark = conventions.known("decimal")
    points_are_decimal = mark == "." or not (mark or conventions.is_semicolons)
    # A cast that fails is slow, so each is tried on a little first.
    for kind in [pa.bool_(), *[pa.float64()] * points_are_decimal]:
        with suppress(pa.ArrowInvalid):
            text[:256].cast(kind)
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
        return to_numbers(text, conventions)
    numbers[~is_plain] = np.array([*(_chosen(*each, mark, conventions) for each in readings.items()), math.nan])[places]
    return numbers


def _readings(cell: str) -> dict[str, float]:
    """Return what a cell means under each decimal mark that it fits."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-").replace("’", "'")
    if text in _BITS or text.lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_FORMS, _BITS.get(text, -math.inf if text[0] == "-" else math.inf))
    fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)]
    return {mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(mark, ".")) for mark in fitting}


def _chosen(cell: str, readings: dict[str, float], mark: str | None, conventions: Conventions) -> float:
    if conventions.given.decimal:
        return readings.get(conventions.given.decimal, math.nan)
    if len(set(readings.values())) < 2:
        return next(iter(readings.values()), math.nan)
    usual = "," if conventions.is_semicolons and "," in cell else "."
    if mark == usual:
        return readings[usual]
    conventions.doubt(cell, 'input.decimal to "," or "."')
    return math.nan
