"""Advice to Linux and its C library on a training step's memory. It changes no result, and
does nothing on any other system."""

from __future__ import annotations

import ctypes
import functools
import mmap
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

CACHED_ENTRIES = 2**21  # A table of up to this size stays in the processor's cache.

_MEGABYTE = 2**20
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_MADV_COLLAPSE = 25  # Since Linux 6.1. An older one follows the advice by and by.
# Linux itself moves 100 MB a minute, and a smaller table gains too little to wait for a move.
_MOVED_AT_ONCE = 128 * _MEGABYTE
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # The options of `mallopt`.
# In megabytes. glibc's own adjustment ends at these two thresholds, but leaves the pad alone.
_LASTING = {_MMAP_THRESHOLD: 32, _TRIM_THRESHOLD: 64, _TOP_PAD: 32}
_KEEPING = {_MMAP_THRESHOLD: 64, _TRIM_THRESHOLD: 512, _TOP_PAD: 64}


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


@functools.cache  # A second call could undo `reused_memory`.
def expect_large_arrays() -> None:
    """From now on, glibc reuses freed arrays of up to 32 MB.

    By itself it gives a thread a new heap for an array that does not fit in its last one, and
    hands that heap back with the array. The system then clears its pages again at every step.
    """
    _tune(_LASTING)


@contextmanager
def reused_memory() -> Iterator[None]:
    """Meanwhile it reuses larger ones too. Afterwards it hands back what it has kept."""
    expect_large_arrays()  # An old glibc refuses the larger size, and so stays with this one.
    _tune(_KEEPING)
    try:
        yield
    finally:
        _tune(_LASTING)
        if _tunable():
            ctypes.CDLL(None).malloc_trim(0)


def _tune(options: dict[int, int]) -> None:
    if _tunable():
        for option, megabytes in options.items():
            ctypes.CDLL(None).mallopt(option, megabytes * _MEGABYTE)


def _tunable() -> bool:
    """Whether malloc is glibc's, and the user has not said how much it is to keep."""
    named = " ".join([*os.environ, os.environ.get("GLIBC_TUNABLES", "")])
    tuned = re.search(r"malloc[._](mmap|trim|top)_", named, re.IGNORECASE)
    return not tuned and platform.libc_ver()[0] == "glibc"
