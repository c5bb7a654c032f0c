"""Items are Unicode text. The protocol knows each by an integer key."""

import hashlib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints

OTHER = 0
"""The key of everything that is not in the dictionary."""
NONE = 2**48 - 1
"""The key of having no item, under a private filter. Its spelling is empty, and it falls in any hash's last cell."""
LONGEST_ITEM = 4096
"""In characters. A longer item is cut, and its user still answers."""


def normalized(text: str) -> str:
    """Return an item's one form: without surrounding space, with accents composed (NFC), and cut to LONGEST_ITEM."""
    return unicodedata.normalize("NFC", text.strip()[: 4 * LONGEST_ITEM])[:LONGEST_ITEM].rstrip()


def spelled(value: object) -> str:
    """Return text, a number or a bool as a cell would be spelled."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str | int | float):
        raise ValueError("should hold text, numbers, true or false")
    return normalized(str(int(value) if isinstance(value, float) and value.is_integer() else value))


def hash_key(spelling: bytes) -> int:
    """Return the first six bytes of the SHA-256 of an item's UTF-8, read little-endian."""
    return int.from_bytes(hashlib.sha256(spelling).digest()[:6], "little")


@dataclass(frozen=True)
class Items:
    """Some items' keys and, where there is no dictionary, the UTF-8 of each.

    Two strings can share a key, so a spelling stays beside its own entry: looking it up by key would let one
    user's string take the place of another's.
    """

    keys: Ints
    spellings: NDArray[np.object_] | None = None

    def __getitem__(self, keep: Ints | slice) -> "Items":
        return Items(self.keys[keep], None if self.spellings is None else self.spellings[keep])

    def cut_to(self, longest: int) -> "Items":
        """Return the items with at most this many bytes of each spelling. Their keys are still those of the whole."""
        if self.spellings is None:
            return self
        return Items(self.keys, np.array([spelling[:longest] for spelling in self.spellings], object))

    def followed_by(self, other: "Items") -> "Items":
        """Return these items, and then the others."""
        keys = np.concatenate([self.keys, other.keys])
        if self.spellings is None or other.spellings is None:
            return Items(keys)
        return Items(keys, np.concatenate([self.spellings, other.spellings]))


NO_ITEM = Items(np.array([NONE]), np.array([b""], object))


class ItemEncoder:
    """Keys items by their place in a dictionary (from 1) or, with none, by a hash."""

    def __init__(self, dictionary: Sequence[str] | None) -> None:
        self.dictionary = dictionary
        self._places = {item: place for place, item in enumerate(dictionary or (), start=1)}

    def encode(self, texts: Sequence[str]) -> Items:
        """Return the keys of any strings."""
        if self.dictionary is not None:
            places = np.fromiter(map(self._places.get, texts, repeat(OTHER)), np.int64, len(texts))
            for missed in np.flatnonzero(places == OTHER).tolist():
                places[missed] = self._places.get(normalized(texts[missed]), OTHER)
            return Items(places)
        spellings = [normalized(text).encode(errors="backslashreplace") for text in texts]
        return Items(np.array(list(map(hash_key, spellings)), np.int64), np.array(spellings, object))
