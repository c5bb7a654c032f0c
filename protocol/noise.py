"""Privacy noise, as a keyed pseudorandom function of (study, user, epoch, purpose).

Runners retry, and a second draw on the same data would be a second release. Here a retry draws the same number. A
nonce makes the draws of one closing independent of any other's, so closing an epoch again with other rows costs ε
once more, and no more than that. Changing anything in this file in the middle of a study would spend ε twice.
"""

import hashlib
import hmac
from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError

KEY_BYTES = 32
TICKS = 2**53
"""A draw is an integer below this, so every probability is an exact number of ticks."""

Digests: TypeAlias = NDArray[np.void]
Purpose: TypeAlias = Literal[
    "vote", "poll", "estimate", "item", "slice", "row", "role", "cohort", "age", "stratum", "reserve"
]
Draw: TypeAlias = Callable[[Purpose], Ints]
"""Gives the draws of some users in one epoch."""


def digest(ids: Iterable[str]) -> Digests:
    """Return the first 16 bytes of the SHA-256 of each id's UTF-8."""
    return np.frombuffer(b"".join([hashlib.sha256(text.encode()).digest()[:16] for text in ids]), "V16")


class Noise:
    """Uniform draws under one key.

    HMAC-SHA256(key, "ldpstream/1/<fingerprint>/<purpose>/<epoch>") is an AES-256 key. It encrypts the
    user's digest, and the draw is the top 53 bits of the first eight bytes, read little-endian.
    With a nonce, the key is first replaced by HMAC-SHA256(key, "ldpstream/2/closing/" + nonce).
    """

    def __init__(self, key: bytes, fingerprint: str, nonce: bytes = b"") -> None:
        if len(key) != KEY_BYTES:
            raise InputError(f"A key must be exactly {KEY_BYTES} random bytes, and this one has {len(key)}.")
        self._key = hmac.digest(key, b"ldpstream/2/closing/" + nonce, "sha256") if nonce else key
        self._fingerprint = fingerprint

    @classmethod
    def public(cls, fingerprint: str) -> "Noise":
        """Return draws that anyone can repeat. They assign roles, and never hide a value."""
        return cls(bytes(KEY_BYTES), fingerprint)

    def draw(self, users: Digests, epoch: int, purpose: Purpose) -> Ints:
        """Return one integer in [0, TICKS) for each user."""
        label = f"ldpstream/1/{self._fingerprint}/{purpose}/{epoch}".encode()
        cipher = Cipher(algorithms.AES256(hmac.digest(self._key, label, "sha256")), modes.ECB())
        encoded = np.frombuffer(cipher.encryptor().update(users.tobytes()), "<u8")
        return np.asarray(encoded[::2] >> np.uint64(11), np.int64)

    def __reduce__(self) -> str:
        raise TypeError("Noise holds the secret key, so it must not be serialized into a job.")
