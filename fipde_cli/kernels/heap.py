"""Two hints to glibc's allocator. With any other allocator they do nothing."""

import ctypes
from contextlib import suppress

import numpy as np


def keep_freed_memory() -> None:
    """Once a large block has been freed, glibc keeps what each iteration frees for the next to use."""
    np.empty(30 * 2**20, np.uint8)


def return_freed_memory() -> None:
    """For the end of a stage, since the next one's arrays have other sizes."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
