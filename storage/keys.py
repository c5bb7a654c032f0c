"""The secret key, which is never copied from where it lies."""

import hmac
from collections.abc import Callable
from typing import TypeAlias

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.storage.files import Files

Keyring: TypeAlias = Callable[[str], bytes]
"""Gives the key that lies at a place."""

_MAKE_ONE = f"Make one with: head -c {KEY_BYTES} /dev/urandom > study.key"


def read_key(files: Files, path: str) -> bytes:
    """Return the key in a file."""
    try:
        with files.open(path) as file:
            key = file.read(KEY_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the key file {path}: {error.strerror or error}. Every worker must be able to read it."
        ) from None
    return checked_key(key, path)


def checked_key(key: bytes, path: str) -> bytes:
    """Return a key if it has the right length."""
    if len(key) != KEY_BYTES:
        raise InputError(f"The key file {path} must hold exactly {KEY_BYTES} random bytes. {_MAKE_ONE}")
    return key


def key_check(key: bytes) -> str:
    """Return text by which a key can be recognized, but not recovered."""
    return hmac.digest(key, b"ldpstream/1/key-check", "sha256").hex()
