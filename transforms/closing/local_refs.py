"""Lets the steps of a job use an object of the launcher, when they run in its process. Beam would copy the object."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")
_OBJECTS: dict[str, Any] = {}


@dataclass(frozen=True)
class LocalRef(Generic[_T]):
    """A name for such an object. No result may depend on whether it is found."""

    name: str = ""

    def get(self) -> _T | None:
        """Return the object, unless this is another process."""
        return _OBJECTS.get(self.name)

    def tell(self, *arguments: Any, **keywords: Any) -> None:
        """Call the object, which is a function, unless this is another process."""
        if self.name in _OBJECTS:
            _OBJECTS[self.name](*arguments, **keywords)


@contextmanager
def local_ref(target: _T) -> Iterator[LocalRef[_T]]:
    """Yield a reference that holds for as long as the block does."""
    name = secrets.token_hex(8)
    _OBJECTS[name] = target
    try:
        yield LocalRef(name)
    finally:
        del _OBJECTS[name]
