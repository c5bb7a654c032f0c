"""The spellings of UUIDs and of long hexadecimal hashes, which are too long to coincide by chance."""

import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.readers.cells.types import as_bytes, as_text, matches, replaced

_SHORTEST = 32
"""The hexadecimal digits of a UUID. No shorter id is respelled."""
_GROUPS = ((0, 8), (8, 12), (12, 16), (16, 20), (20, 32))
_HYPHENATED = "-".join(f"[0-9a-f]{{{end - start}}}" for start, end in _GROUPS)
_CANONICAL = f"^(?-i:{_HYPHENATED}|[0-9a-f]{{33,}})$"
_SPELLINGS = {
    "in lower case": _CANONICAL,
    "in capitals": f"^({_HYPHENATED}|[0-9a-f]{{33,}})$",
    "without hyphens": "^(?-i:[0-9a-f]{32})$",
    "in capitals without hyphens": "^[0-9a-f]{32}$",
    "in braces or as a URN": rf"^(\{{{_HYPHENATED}\}}|urn:uuid:{_HYPHENATED})$",
    "as 16 bytes": r"\\x[89ab][0-9a-f]",
}
"""The pattern of each spelling, by its stored name. An id has the first that fits it."""


def with_bytes_spelled(column: pa.Array) -> pa.Array:
    """Return a column in which 16 bytes that are not text have become a UUID."""
    raw = as_bytes(column)
    if raw is None:
        return column
    encoded = raw.dictionary_encode()
    cells = encoded.dictionary.to_pylist()
    texts = pa.array([str(uuid.UUID(bytes=cell)) if _is_uuid(cell) else None for cell in cells], pa.string())
    spelled = texts.take(encoded.indices)
    return spelled if spelled.null_count == column.null_count else pc.coalesce(spelled, as_text(column))


def _is_uuid(cell: bytes) -> bool:
    """Return whether a cell is 16 bytes that are not printable text, which may be padded with zeros."""
    try:
        return len(cell) == 16 and not cell.rstrip(b"\0").decode().isprintable()
    except UnicodeError:
        return True


def canonical(ids: pa.Array) -> pa.Array:
    """Return ids with each UUID or hash in lower case, and each UUID with its hyphens."""
    places = np.flatnonzero(np.asarray(pc.binary_length(ids).fill_null(0)) >= _SHORTEST)
    places = places[~matches(ids.take(places), _CANONICAL)]
    # The first spelling needs no change, and the last has had it from `with_bytes_spelled`.
    places = places[matches(ids.take(places), "|".join(list(_SPELLINGS.values())[1:-1]))]
    digits = pc.ascii_trim(pc.ascii_lower(ids.take(places)), "{}")
    for mark in ("urn:uuid:", "-"):
        digits = pc.replace_substring(digits, mark, "")
    hyphenated = pc.binary_join_element_wise(*(pc.utf8_slice_codeunits(digits, *group) for group in _GROUPS), "-")
    return replaced(ids, places, pc.if_else(pc.equal(pc.binary_length(digits), _SHORTEST), hyphenated, digits))


def spellings(ids: pa.Array) -> list[str]:
    """Return the ways in which some ids spell UUIDs and hashes."""
    found, rest = [], ids.filter(pc.greater_equal(pc.binary_length(ids), _SHORTEST))
    for name, pattern in _SPELLINGS.items():
        if (fits := matches(rest, pattern)).any():
            found.append(name)
            rest = rest.filter(~fits)
    return found
