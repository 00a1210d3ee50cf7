"""Two hints to glibc's allocator. With any other allocator they do nothing."""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_BLOCK = 2**25  # that glibc will take from its heap
_ALL = -1
_ours = False


@functools.cache
def _allocator() -> ctypes.CDLL:
    """Each handle makes a class, which a long sweep would pile up until a collection."""
    return ctypes.CDLL(None)


def take_over() -> None:
    """Say that this process is fipde's own. glibc cannot undo these hints, so a host program never gets them."""
    global _ours
    _ours = True


def is_ours() -> bool:
    return _ours


def _keep(size: int) -> None:
    if not _ours:
        return
    with suppress(OSError, AttributeError):
        mallopt = _allocator().mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_TRIM_THRESHOLD, size)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """What each time step frees is kept for the next, since fresh pages cost more than the work on them.

    Afterwards, glibc's limits are those that it reaches by itself once a large array has been freed.
    """
    _keep(_ALL)
    try:
        yield
    finally:
        _keep(2 * _LARGEST_BLOCK)
        return_freed_memory()


def return_freed_memory() -> None:
    """For the end of a stage, since the next one's arrays have other sizes."""
    with suppress(OSError, AttributeError):
        _allocator().malloc_trim(0)
