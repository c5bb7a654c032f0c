"""The exceptions that the commands know how to explain."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

OPERATOR_LOG = "ldpstream.operator"
"""The logger of warnings that arise far from any command. A command prints them, and a cluster has them in its log."""


class InputError(ValueError):
    """The user's input or settings are wrong. The message names the cause and the fix."""


class Unreadable(InputError):
    """The system would not give a file's bytes. That says nothing against them, and may pass with no change to them."""


class Unreachable(Exception):
    """A service does not answer. Nothing is closed, skipped or acknowledged until it does."""


@contextmanager
def needing_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import into the command that installs it."""
    try:
        yield
    except ImportError:
        raise InputError(
            f"{feature} needs the {extra} extra. In ldpstream's source folder, run: pip install '.[{extra}]'"
        ) from None


FULL_DISK = {
    errno.ENOSPC: "No space left on device",
    errno.EDQUOT: "Disk quota exceeded",
    errno.EFBIG: "File too large",
}
"""Each with its plain cause, which Arrow wraps in words of its own."""


@contextmanager
def naming_full_disk(path: object) -> Iterator[None]:
    """Give the error of a full disk the path that was being written. That of a write to an open file has none."""
    try:
        yield
    except OSError as error:
        if error.errno not in FULL_DISK or error.filename:
            raise
        raise OSError(error.errno, FULL_DISK[error.errno], str(path)) from None
