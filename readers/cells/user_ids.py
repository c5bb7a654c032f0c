"""Reads user ids, so that one person has one id: under two spellings, a person would spend ε twice.

Ids are trimmed and their accents composed, and 17.0 is 17. One that has lost digits as a float is refused. With
canonical ids (input.canonical_ids), UUIDs get one spelling too, and placeholders such as "undefined" name nobody.

An id decides its user's role and noise, so a study must always read a cell as it first did. That is why the canonical
rules apply only to studies that have had them from their start, and why no rule may change.
"""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.readers import counters
from ldpstream.readers.cells import uuids
from ldpstream.readers.cells.distinct_ids import distinct_ids
from ldpstream.readers.cells.types import (
    USUAL_MISSING,
    Conventions,
    as_text,
    distinct,
    filled,
    has_fractions,
    matches,
    replaced,
)

LONGEST_ID = 1024
"""In bytes. A row with a longer id is rejected."""
PLACEHOLDER = -2
"""In `UserColumn.places`, a row whose id is one of the following."""
_PLACEHOLDERS = ("undefined", "(null)", "<null>", "<nil>", "(not set)", "[object Object]")
_NIL_UUIDS = ("00000000-0000-0000-0000-000000000000", "0" * 32, "\0" * 16)
_LIKELY_SHARED = ("unknown", "anonymous", "guest", "default", "nil", "-", "-1")
"""They may be placeholders, or somebody's id."""
_IRREGULAR = r"^[^!-~]|[^!-~]$|[^ -~]|^-?\d+[.,]0+$|^-?\d([.,]\d+)?e\+\d+$|^-?\d\.\d+e\d+$"
"""Ids that may need respelling: with a space at an end, beyond printable ASCII, or written as a float."""
_EXACT_DIGITS = 15
"""A 64-bit float holds every integer of so many digits, and a spreadsheet keeps no more."""
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,](0+)")
_EXPONENT = re.compile(r"-?\d(?:[.,](\d+))?([eE])\+(\d+)")
_JAVA_DOUBLE = re.compile(r"-?[1-9]\.\d+E(\d\d?)")


@dataclass(frozen=True)
class UserColumn:
    """The user of each row of a table."""

    ids: pa.Array
    """The distinct ids."""
    places: Ints
    """Each row's index into them; or PLACEHOLDER; or −1 for any other cell that names nobody."""
    counters: Counter[str]
    """The signs that ids do not match people one to one, under the names in `counters.py`."""


def to_users(column: pa.Array, conventions: Conventions) -> UserColumn:
    """Read a column of ids. Each distinct cell is respelled once, and those that then agree become one user."""
    is_canonical, counted = conventions.given.canonical_ids is not False, Counter[str]()
    cells, places = _distinct_cells(uuids.with_bytes_spelled(column) if is_canonical else column)
    if pa.types.is_float32(cells.type) and (pc.max(pc.abs(cells)).as_py() or 0) >= 2**24:
        raise InputError("The user ids are 32-bit floats, which have lost digits. Export them as text or as integers.")
    ids = written = as_text(cells)
    if len(odd := _irregular_ids(ids)):
        texts = ids.take(odd).to_pylist()
        read = [_user(text, is_canonical) for text in texts]
        if None in read and conventions.learns:
            lost = texts[read.index(None)]
            raise InputError(f"The user id {lost!r} has lost digits. Export ids as text or as integers, not as floats.")
        if not is_canonical:
            counted[counters.FLOAT_IDS] += sum(
                _user(text, True) != user for text, user in zip(texts, read, strict=True)
            )
        ids = replaced(ids, odd, pa.array(read, pa.string()))
    counted[counters.FLOAT_IDS] += _rounded_ids(ids) + has_fractions(column)
    counted.update(_decimal_spellings(ids))
    ids = uuids.canonical(ids) if is_canonical else ids
    unusable, is_placeholder = _is_unusable(ids, conventions), _is_among(ids, _PLACEHOLDERS + _NIL_UUIDS)
    if is_canonical:
        unusable |= is_placeholder
    else:
        counted.update(counters.ID_SPELLING + name for name in uuids.spellings(ids))
    counted.update(_shared_ids(ids, places, is_placeholder & ~unusable, unusable))
    if ids is not written or unusable.any() or pa.types.is_floating(cells.type) or pa.types.is_dictionary(column.type):
        ids, renumbered = distinct(pc.if_else(unusable, None, ids))
        places = np.append(np.where(is_placeholder & unusable, PLACEHOLDER, renumbered), -1)[places]
    return UserColumn(ids, places, +counted)


def _distinct_cells(column: pa.Array) -> tuple[pa.Array, Ints]:
    """Return a column's distinct cells and each row's index into them, by the fast way if they are plain strings."""
    if column.type == pa.string() and (pc.max(pc.binary_length(column)).as_py() or 0) <= LONGEST_ID:
        return distinct_ids(filled(column, ""))
    return distinct(column)


def _irregular_ids(ids: pa.Array) -> Ints:
    """Return the places of the ids that may need respelling. A look at a column's bytes often shows that none do."""
    text = np.frombuffer(ids.buffers()[2] or b"", np.uint8)
    if text.min(initial=255) > ord(",") and text.max(initial=0) <= ord("~") and not (text == ord(".")).any():
        return np.zeros(0, np.int64)
    return np.flatnonzero(matches(ids, _IRREGULAR))


def _is_unusable(ids: pa.Array, conventions: Conventions) -> Flags:
    """Return which ids are empty, too long, or a spelling of missing."""
    listed = conventions.given.missing
    missing = USUAL_MISSING if listed is None else [text.lower() for text in listed]
    lengths = np.asarray(pc.binary_length(ids).fill_null(0))
    short = np.flatnonzero(lengths <= max(map(len, map(str.encode, missing)), default=0))
    unusable: Flags = (lengths == 0) | (lengths > LONGEST_ID)
    unusable[short] |= np.asarray(pc.is_in(pc.utf8_lower(ids.take(short)), pa.array(missing, pa.string())))
    return unusable


def _is_among(ids: pa.Array, words: tuple[str, ...]) -> Flags:
    """Return which ids are one of some words, as given or in lower, upper or title case."""
    forms = {form for word in words for form in (word, word.lower(), word.upper(), word.capitalize())}
    found = np.isin(filled(pc.binary_length(ids), 0), list({len(form.encode()) for form in forms}), kind="sort")
    found[found] = np.asarray(pc.is_in(ids.filter(found), pa.array(forms)))
    return found


def _shared_ids(ids: pa.Array, places: Ints, is_placeholder: Flags, unusable: Flags) -> dict[str, int]:
    """Count the rows of each id that is kept, although it looks as if many people share it.

    "0" is often a real id, so it is counted only if it has ten times the rows of the average one.
    """
    found = {}
    for place in np.flatnonzero(is_placeholder | (_is_among(ids, (*_LIKELY_SHARED, "0")) & ~unusable)).tolist():
        text, rows = ids[place].as_py(), int(np.count_nonzero(places == place))
        if text != "0" or rows > 10 * len(places) / len(ids):
            found[counters.SHARED_ID + text] = rows
    return found


def _user(text: str, is_canonical: bool) -> str | None:
    """Return the id that a cell spells, or None if it has lost digits."""
    text = unicodedata.normalize("NFC", text.strip().strip("\0\ufeff").strip())
    if whole := _WHOLE.fullmatch(text):
        return None if is_canonical and whole[2] == "0" and _is_rounded(whole[1]) else whole[1]
    if is_canonical and (java := _JAVA_DOUBLE.fullmatch(text)):
        return None if int(java[1]) > _EXACT_DIGITS else _integer(text) or text
    if not (number := _EXPONENT.fullmatch(text)):
        return text
    # R writes 100000 as 1e+05, which is exact. A spreadsheet writes 123456789012 as 1.23E+11, which is not.
    decimals, exponent = len(number[1] or ""), int(number[3].lstrip("0")[:9] or 0)
    is_exact = decimals >= exponent or (decimals < 3 and not (is_canonical and number[2] == "E"))
    return _integer(text.replace(",", ".")) if exponent <= _EXACT_DIGITS and is_exact else None


def _integer(text: str) -> str | None:
    """Return the digits of a number in any notation, or None if it is not whole."""
    return str(int(exact)) if (exact := Decimal(text)) % 1 == 0 else None


def _is_rounded(digits: str) -> bool:
    """Return whether an integer is too long for a float, and is what a float or a spreadsheet would leave."""
    if not _EXACT_DIGITS < len(digits) <= 40 or abs(number := int(digits)) < 2**53:
        return False
    return number in (int(float(number)), int(Decimal(repr(float(number))))) or not digits[_EXACT_DIGITS:].strip("0")


def _rounded_ids(ids: pa.Array) -> int:
    """Count the long integers among the first ids that look rounded by a float, if ten or more and 90% of them do.

    Any one may look so by chance, but not nearly all.
    """
    sample = ids[:200]
    long = sample.filter(matches(sample, r"^[1-9]\d{16,}$")).to_pylist()
    rounded = sum(map(_is_rounded, long))
    return rounded if rounded >= max(10, 0.9 * len(long)) else 0


def _decimal_spellings(ids: pa.Array) -> list[str]:
    """Return in which ways ids such as 1234567890.1767225600 are spelled: whole, or with the digits that a float keeps.

    Only the first ids and the last are looked at, and one of each kind is not enough, since any user may send any id.
    """
    sample = pa.concat_arrays([ids[:200], ids[max(200, len(ids) - 200) :]])
    whole = int(matches(sample, r"^\d{8,}\.\d{10}$").sum())
    rounded = int(matches(sample, r"^\d{8,}\.\d{4,8}$").sum())
    return [name for name, found in ((counters.WHOLE_DECIMAL, whole), (counters.ROUNDED_DECIMAL, rounded)) if found > 4]
