"""Finds frequent strings with no dictionary, by extending prefixes.

Users in slice 0 report a hash of their whole item, its root. Users in slice s report a hash of the root
and the first s bytes. A frequent root shows in slice 0, and each further slice tells which of 256 bytes
comes next. A spelling counts only if it hashes to its root, which keeps noise from inventing one. Every
cell depends on the root, so every slice also helps to estimate any string that is asked about.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.protocol.items import Items, hash_key, normalized

_END = 0xFF
"""Pads a spelling. No UTF-8 holds it."""
_BEAM = 24
"""How many of the best supported prefixes of a root are kept at each byte."""


def slices(draws: Ints, longest: int) -> Ints:
    """Return each user's slice. About a quarter are in slice 0, and the others hold equal shares."""
    parts = draws % _parts(longest)
    return np.where(parts < longest, parts + 1, 0)


def slice_shares(longest: int) -> tuple[float, float]:
    """Return the share of users in slice 0, and in each of the others."""
    return 1 - longest / _parts(longest), 1 / _parts(longest)


def _parts(longest: int) -> int:
    """Return into how many equal parts users are cut: one for each byte, and a third as many more for slice 0."""
    return longest + longest // 3 + 1


def cells(items: Items, user_slices: Ints, size: int) -> Ints:
    """Return each item's cell in the slice beside it."""
    chosen = np.zeros(len(items.keys), np.int64)
    for number, column in enumerate(all_cells(items, int(user_slices.max(initial=0)), size)):
        np.copyto(chosen, column, where=user_slices == number)
    return chosen


def all_cells(items: Items, longest: int, size: int) -> Iterator[Ints]:
    """Yield the items' cells in the slices 0 to `longest`."""
    state = items.keys % size
    yield state
    if longest:
        for letters in _letters(items, longest).T:
            state = _extended(state, letters.astype(np.int64))
            yield state % size


def spell(roots: Sequence[int], longest: int, size: int, support: Callable[[int], Floats]) -> dict[int, str]:
    """Return the string behind each root that a beam search can spell, given every cell's support in a slice."""
    found: dict[int, str] = {}
    beams = {root: ([b""], np.array([root]), np.zeros(1)) for root in roots}
    for number in range(1, longest + 1):
        if not beams:
            break
        evidence = support(number)
        for root, (prefixes, states, scores) in list(beams.items()):
            next_states = _extended(states[:, None], np.arange(256)).ravel()
            next_scores = np.repeat(scores, 256) + evidence[next_states % size]
            best = np.argsort(-next_scores, kind="stable")[:_BEAM]
            prefixes = [prefixes[place >> 8] + bytes([place & 255]) for place in best.tolist()]
            beams[root] = (prefixes, next_states[best], next_scores[best])
            whole = (p.rstrip(bytes([_END])) for p in prefixes if p[-1] == _END or number == longest)
            if text := next(filter(None, (_verified(spelling, root, size) for spelling in whole)), None):
                found[root] = text
                del beams[root]
    return found


def _verified(spelling: bytes, root: int, size: int) -> str | None:
    """Return a spelling as text if it hashes to its root and is an item's one form."""
    text = spelling.decode(errors="ignore")
    return text if hash_key(spelling) % size == root and normalized(text).encode() == spelling else None


def _extended(state: Ints, letters: Ints) -> Ints:
    """Return the hash of a prefix with one more byte, given the hash of the prefix."""
    return mix(mix(state) + letters)


def _letters(items: Items, longest: int) -> NDArray[np.uint8]:
    assert items.spellings is not None
    padded = b"".join([spelling[:longest].ljust(longest, bytes([_END])) for spelling in items.spellings])
    return np.frombuffer(padded, np.uint8).reshape(-1, longest)
