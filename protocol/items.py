"""Items are Unicode text. The protocol knows each by an integer key."""

import hashlib
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from ldpstream.protocol.arrays import Ints

OTHER = 0
"""The key of everything that is not in the dictionary."""
LONGEST_ITEM = 4096
"""In characters. A longer item is cut, and its user still reports."""


def normalized(text: str) -> str:
    """Return an item's one form: without surrounding space, and with accents composed (NFC), and not endless."""
    return unicodedata.normalize("NFC", text.strip()[: 4 * LONGEST_ITEM])[:LONGEST_ITEM].rstrip()


def hash_key(spelling: bytes) -> int:
    """Return the first six bytes of the SHA-256 of an item's UTF-8, read little-endian."""
    return int.from_bytes(hashlib.sha256(spelling).digest()[:6], "little")


@dataclass(frozen=True)
class Words:
    """Some items' keys and, where there is no dictionary, the UTF-8 of each key."""

    keys: Ints
    spellings: Mapping[int, bytes] = field(default_factory=dict)


class Lexicon:
    """Keys items by their place in a dictionary (from 1) or, with none, by a hash."""

    def __init__(self, dictionary: Sequence[str] | None) -> None:
        self.dictionary = dictionary
        self._places = {item: place for place, item in enumerate(dictionary or (), start=1)}

    def words(self, texts: Sequence[str]) -> Words:
        """Return the keys of any strings."""
        if self.dictionary is not None:
            places = np.fromiter(map(self._places.get, texts, repeat(OTHER)), np.int64, len(texts))
            for missed in np.flatnonzero(places == OTHER).tolist():
                places[missed] = self._places.get(normalized(texts[missed]), OTHER)
            return Words(places)
        spellings = [normalized(text).encode(errors="backslashreplace") for text in texts]
        keys = list(map(hash_key, spellings))
        return Words(np.array(keys, np.int64), dict(zip(keys, spellings, strict=True)))
