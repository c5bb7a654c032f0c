"""Settings for the whole process, which a command may make and a library may not. None changes a result."""

import atexit
import ctypes
import gc
import os
import platform

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
"""The parameters of glibc's mallopt."""


def collect_garbage_seldom() -> None:
    """Make Python search for cycles less often, and not at exit.

    Importing Beam makes a million objects, which it would otherwise search many times.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """Make glibc keep freed memory. Call it before Arrow is imported, so that Arrow shares one heap with NumPy.

    Each chunk of rows needs the same large arrays, and getting them from the kernel again takes a sixth of a run.
    """
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        for parameter, value in {_TRIM_THRESHOLD: 1 << 30, _MMAP_THRESHOLD: 32 << 20, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(parameter, value)
