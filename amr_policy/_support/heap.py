"""Keeping the peak of resident memory near what is really in use."""

import ctypes
import sys

_LARGE = 500_000  # elements; below this, touching the pages anew costs more than they matter


def return_free_memory(elements: int) -> None:
    """glibc keeps freed arrays of up to 32 MB for reuse, yet maps each larger one afresh."""
    if elements >= _LARGE:
        trim_heap()


def trim_heap() -> None:
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
