"""Resident memory as Linux reports it, which counts MFEM's and onnxruntime's too."""

import ctypes
import gc
import re
from collections.abc import Callable
from pathlib import Path


def resident_megabytes() -> float:
    """What the process holds, once the allocator has given back what is free."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    return _status("VmRSS")


def extra_megabytes(work: Callable[[], object]) -> float | None:
    """The peak during `work` above the level before it; None where the system does not tell."""
    try:
        before = resident_megabytes()
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except OSError:
        return None
    work()
    return max(_status("VmHWM") - before, 0.0)


def _status(key: str) -> float:
    try:
        (kibibytes,) = re.findall(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    except (OSError, ValueError) as error:
        raise OSError("memory is read from /proc/self/status: run this on Linux") from error
    return int(kibibytes) * 1024 / 1e6
