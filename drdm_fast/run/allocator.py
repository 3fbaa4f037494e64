"""Keeps freed memory in the process while training."""

import contextlib
import ctypes
import platform
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # parameters of glibc's mallopt


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Stop glibc from handing each large tensor back to the kernel.

    Faulting the pages in again costs more than a fused kernel's pass over them, and a user's
    callbacks pay it too. With another C library this does nothing.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, 2**30)
    try:
        yield
    finally:
        # Any mallopt ends glibc's own adjustment, so leave it where that would have settled.
        libc.mallopt(_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_TRIM_THRESHOLD, 2**26)
        libc.mallopt(_MMAP_MAX, 2**16)
        libc.malloc_trim(0)
