"""Reads user ids and items. One person under two spellings would spend ε twice."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.storage.cells import Habits, as_text, distinct, matches

USUAL_MISSING = ("na", "n/a", "#n/a", "nan", "<na>", "null", "none", "\\n")
LONGEST_ID = 1024
_NEEDS_A_LOOK = r"^[^!-~]|[^!-~]$|[^ -~]|^-?\d+[.,]0+$|^-?\d([.,]\d+)?e\+\d+$"
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")
_EXPONENT = re.compile(r"-?\d(?:[.,](\d+))?[eE]\+(\d+)")


def to_users(column: pa.Array, habits: Habits) -> tuple[pa.Array, Ints]:
    """Return the distinct ids, and each row's index into them, or −1."""
    cells, places = distinct(column)
    ids = as_text(cells)
    if pa.types.is_float32(cells.type) and (pc.max(pc.abs(cells)).as_py() or 0) >= 2**24:
        raise InputError("The user ids are 32-bit floats, which have lost digits. Export them as text or as integers.")
    if (odd := matches(ids, _NEEDS_A_LOOK)).any():
        ids = pc.replace_with_mask(
            ids, odd, pa.array([_user(t, habits) for t in ids.filter(odd).to_pylist()], pa.string())
        )
    missing = USUAL_MISSING if habits.given.missing is None else [text.lower() for text in habits.given.missing]
    lengths = np.asarray(pc.binary_length(ids).fill_null(0))
    short = np.flatnonzero(lengths <= max(map(len, map(str.encode, missing)), default=0))
    unusable = (lengths == 0) | (lengths > LONGEST_ID)
    unusable[short] |= np.asarray(pc.is_in(pc.utf8_lower(ids.take(short)), pa.array(missing, pa.string())))
    if odd.any() or unusable.any() or pa.types.is_floating(cells.type) or pa.types.is_dictionary(column.type):
        ids, renumbered = distinct(pc.if_else(unusable, None, ids))
        places = np.append(renumbered, -1)[places]
    return ids, places


def _user(text: str, habits: Habits) -> str:
    text = unicodedata.normalize("NFC", text.strip().strip("\0\ufeff").strip())
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    if not (number := _EXPONENT.fullmatch(text)):
        return text
    # R writes 100000 as 1e+05, which is exact. A spreadsheet writes 123456789012 as 1.23457E+11, which is not.
    decimals, exponent = len(number[1] or ""), int(number[2][:9])
    if exponent < 16 and (decimals < 3 or decimals >= exponent) and (exact := Decimal(text.replace(",", "."))) % 1 == 0:
        return str(int(exact))
    if habits.learns:
        raise InputError(f"The user id {text!r} has lost digits. Export ids as text or as integers, not as floats.")
    return ""


def to_items(column: pa.Array, missing: Sequence[str] | None) -> tuple[list[str], Ints]:
    """Return some texts, and each row's index into them, or −1.

    NA is an item unless the study says otherwise: dropping it would let taking part depend on the value.
    """
    cells, places = distinct(column)
    texts, absent = [text or "" for text in as_text(cells).to_pylist()], {"", *(text.lower() for text in missing or ())}
    usable = np.array([-1 if text.strip().lower() in absent else place for place, text in enumerate([*texts, ""])])
    return texts, usable[places]
