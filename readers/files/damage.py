"""Turns what libraries raise on a damaged file into errors for the user."""

import errno
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import cramjam
import pyarrow as pa
from fastavro.read import SchemaResolutionError
from fastavro.schema import SchemaParseException

from ldpstream.protocol.errors import FULL_DISK, InputError, Unreadable
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.readers.files.containers import head_of, zstd
from ldpstream.schemas.text import NAME_THE_ENCODING

DAMAGE = (
    *(ValueError, OSError, EOFError, LookupError, ArithmeticError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError, cramjam.DecompressionError),
    *(pa.ArrowException, SchemaParseException, SchemaResolutionError),
)
"""What the libraries raise on bytes that are not what they should be."""
_LONGEST_CAUSE = 400


@contextmanager
def hiding_a_key(file: IO[bytes], where: str, *, must_show_columns: bool) -> Iterator[None]:
    """Keep a study's key out of error messages, in case its file is among the input.

    Errors quote what they found, so any error about a file of a key's size is replaced by one that quotes nothing.
    Unless the file `must_show_columns`, a key could even pass for rows, so it is refused at once if it is not ASCII.
    """
    head = head_of(file, KEY_BYTES + 1)
    refusal = InputError(f"{where} holds no events. It has {KEY_BYTES} bytes, as a key does: keep it out of the input.")
    if len(head) == KEY_BYTES and not must_show_columns and not re.fullmatch(rb"[\t\n\r -~]*", head):
        raise refusal
    try:
        yield
    except DAMAGE as error:
        if len(head) == KEY_BYTES and not _is_of_the_system(error):
            raise refusal from None
        raise


@contextmanager
def naming_damage(path: str) -> Iterator[None]:
    """Turn damage into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            raise
        if _is_of_the_system(error):
            raise Unreadable(f"Cannot read {path}: {str(error).rstrip('.')}.") from None
        if isinstance(error, UnicodeError) or "invalid utf8" in str(error).lower():
            raise InputError(f"Cannot read {path}: it is not valid text. {NAME_THE_ENCODING}.") from None
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE].rstrip(".") or "it is cut short or damaged"
        fix = "" if "input." in cause else " Repair or replace the file, or leave it out."
        raise InputError(f"Cannot read {path}: {cause}.{fix}") from None


def _is_of_the_system(error: Exception) -> bool:
    """Libraries raise OSError for damage too, but with no number, unless it has made them seek to before the start."""
    return isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
