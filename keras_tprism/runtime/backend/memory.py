"""Advice to Linux and its C library on a training step's memory. It changes no result, and
does nothing on any other system."""

from __future__ import annotations

import ctypes
import mmap
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

CACHED_ENTRIES = 2**21  # A table of up to this size stays in the processor's cache.

_MEGABYTE = 2**20
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_MADV_COLLAPSE = 25  # Since Linux 6.1. An older one follows the advice by and by.
# Linux itself moves 100 MB a minute, and a smaller table gains too little to wait for a move.
_MOVED_AT_ONCE = 128 * _MEGABYTE
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # The options of `mallopt`.
# Where glibc's own adjustment ends, and settings under which it keeps a thread's heaps.
_USUAL = {_MMAP_THRESHOLD: 32 * _MEGABYTE, _TRIM_THRESHOLD: 64 * _MEGABYTE, _TOP_PAD: 2**17}
_KEEPING = {
    _MMAP_THRESHOLD: 64 * _MEGABYTE,
    _TRIM_THRESHOLD: 512 * _MEGABYTE,
    _TOP_PAD: 64 * _MEGABYTE,
}


def huge_pages_on_request() -> bool:
    """Whether the system leaves them to each program, and does not always or never use them."""
    with suppress(OSError):
        return "[madvise]" in _HUGE_PAGES.read_text()
    return False


def ask_for_huge_pages(address: int, size: int) -> None:
    """On small pages, each random row of a large table costs a walk through the page tables.
    NumPy asks the same for its own arrays."""
    skipped = -address % mmap.PAGESIZE
    pages = max(size - skipped, 0) // mmap.PAGESIZE
    span = ctypes.c_void_p(address + skipped), ctypes.c_size_t(pages * mmap.PAGESIZE)
    ctypes.CDLL(None).madvise(*span, mmap.MADV_HUGEPAGE)
    if size >= _MOVED_AT_ONCE:
        ctypes.CDLL(None).madvise(*span, _MADV_COLLAPSE)


def expect_large_arrays() -> None:
    """glibc reuses freed arrays up to the largest that it has met below 32 MB, and maps any
    other anew. This shows it one, whose pages are never touched."""
    np.empty(_USUAL[_MMAP_THRESHOLD] - _MEGABYTE, np.uint8)


@contextmanager
def reused_memory() -> Iterator[None]:
    """Meanwhile, what a step frees is kept for the next one, unless the user has tuned malloc.

    glibc would hand large arrays back to the system, which clears them again at the next step.
    """
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    for option, value in (*_USUAL.items(), *_KEEPING.items()):  # An old one refuses the latter.
        library.mallopt(option, value)
    try:
        yield
    finally:
        for option, value in _USUAL.items():
            library.mallopt(option, value)
        library.malloc_trim(0)
