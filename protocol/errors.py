"""The one exception that means "you can fix this"."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The user's input or settings are wrong. The message names the cause and the fix."""


@contextmanager
def needing_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import into the command that installs it."""
    try:
        yield
    except ImportError:
        raise InputError(
            f"{feature} needs the {extra} extra. In ldpstream's source folder, run: pip install '.[{extra}]'"
        ) from None
