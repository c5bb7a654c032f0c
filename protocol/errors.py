"""The exceptions that the commands know how to explain."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The user's input or settings are wrong. The message names the cause and the fix."""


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
