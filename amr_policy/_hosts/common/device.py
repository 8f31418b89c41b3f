"""Reading and writing a Vector that has one copy on the host and one on a device.

MFEM notes in each Vector which of its copies are valid. Vectors that share memory, as a BlockVector
does with its blocks and its fields, each have a note of their own, and only the program knows when
it synchronises them. So whatever is done to one of them here leaves its note as it was.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

HOST, DEVICE = 16, 32  # VALID_HOST and VALID_DEVICE of mfem::Memory
_FLAGS = 24  # bytes into a Vector: its virtual table, the host pointer, capacity and memory type


def valid_copies(vector: Any) -> int:
    """HOST, DEVICE or their sum. PyMFEM does not wrap `Memory`, so its flags are read in place."""
    return ctypes.c_uint.from_address(int(vector.this) + _FLAGS).value & (HOST | DEVICE)


def move(vector: Any, copies: int) -> None:
    """Make exactly these copies the valid ones."""
    if copies & DEVICE:
        used = vector.UseDevice()
        (vector.Read if copies & HOST else vector.ReadWrite)()
        vector.UseDevice(used)
    if copies & HOST:
        (vector.HostRead if copies & DEVICE else vector.HostReadWrite)()


def copy_out(mfem: Any, vector: Any) -> np.ndarray:
    """The values. `HostRead` would write them over the host's copy, where others may be newer."""
    if valid_copies(vector) & HOST:
        with left_in_place(mfem, vector):
            vector.HostRead()
            return vector.GetDataArray().copy()
    scratch = mfem.Vector(vector.Size())
    scratch.Assign(vector)
    scratch.HostRead()
    return scratch.GetDataArray().copy()


@contextmanager
def left_in_place(mfem: Any, vector: Any, written: bool = False) -> Iterator[None]:
    """Around a use that keeps its size. What is `written` goes into both copies, for all to see."""
    copies = valid_copies(vector) if mfem.Device.IsEnabled() and vector.Size() else 0
    yield
    if copies:
        if written:
            move(vector, HOST | DEVICE)
        move(vector, copies)
