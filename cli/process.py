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
    """Importing Beam makes a million objects, which Python would search for cycles many times, and again at exit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """Each chunk of rows needs the same large arrays, and getting them from the kernel again takes a sixth of a run.

    Call it before Arrow is imported, so that it shares one heap with NumPy.
    """
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        for parameter, value in {_TRIM_THRESHOLD: 1 << 30, _MMAP_THRESHOLD: 32 << 20, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(parameter, value)
