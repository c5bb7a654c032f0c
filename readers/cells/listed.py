"""Reads a column's distinct cells for matching with a study's listed values, the same way in every format."""

import re
import unicodedata
from collections.abc import Collection

import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.items import normalized
from ldpstream.protocol.listed_values import listed_as
from ldpstream.readers.cells.types import Conventions, as_text, distinct

_SEPARATORS = re.compile(r"""[\s_"'\u0300-\u036f]+|(?<=[^\W\d])[-.:](?=[^\W\d])|^v(?=\d)""")
_ENDING = re.compile(r"(?<=[a-z]{4})(e?[sd]|e)$")


def listed_cells(
    column: pa.Array, values: Collection[str], by_value: Collection[str], conventions: Conventions
) -> tuple[list[str], list[str | None], Ints]:
    """Return a column's distinct cells as text, which listed value each is, and each row's index into them, or −1."""
    cells, places = distinct(column)
    texts = [normalized(text or "") for text in as_text(cells).to_pylist()]
    numerals = texts
    if by_value and pa.types.is_float32(cells.type):  # as a wider float, its 0.1 would be 0.10000000149
        numerals = [text or "" for text in cells.cast(pa.string()).to_pylist()]
    elif by_value and (conventions.given.decimal or ("," if conventions.is_semicolons else ".")) == ",":
        numerals = [text.replace(",", ".") for text in texts]
    pairs = zip(texts, numerals, strict=True)
    return texts, [text if text in values else listed_as(numeral, values, by_value) for text, numeral in pairs], places


def rough_form(text: str) -> str:
    """Return what is left of a value without its case, accents, quotes, separators and an ending such as -s or -ed.

    Two values with one rough form are a *near match*. Digits all count, so one version is never near another.
    """
    return _ENDING.sub("", _SEPARATORS.sub("", unicodedata.normalize("NFKD", text.casefold())))
