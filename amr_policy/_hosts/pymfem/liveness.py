"""Whether the object of a proxy that does not own it still exists.

`thisown` does not tell. PyMFEM's `+=`, `-=`, `*=` and `/=` clear it, and the vector then lives for
good. But it is also clear in what `real()`, `GetBlock()` or `GetField()` return, which dangles once
its owner has gone. Nothing in the proxy tells the two apart, so the object's run-time type is
looked up: a destructor turns it into its base class, and the allocator mostly overwrites it.

No method is called on the object and its address is never dereferenced here. The operating system
copies the few bytes, and reports an address that is not mapped.
"""

import ctypes
import os
import re
import sys
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind

_NAMES: dict[int, str] = {}  # by the address of the virtual table


def is_alive(thing: Any) -> bool:
    """Whether it is sure to be alive, and of the class that its proxy shows."""
    if not hasattr(thing, "this"):  # its constructor has not run, or has failed
        return False
    if thing.thisown:
        return True
    if not bind.is_a(thing, "Vector"):
        return False
    name = next(c.__name__ for c in type(thing).__mro__ if c.__module__.startswith("mfem."))
    # Vector has no base class to turn into, so one within a freed object would look alive.
    return class_name(thing) == name and (name != "Vector" or _stands_alone(bind.address(thing)))


def class_name(thing: Any) -> str:
    """Of the MFEM object that is at the proxy's address now, or "". It follows the Itanium ABI."""
    (table,) = _words(bind.address(thing), 1)
    if table not in _NAMES:
        (info,) = _words(table - 8, 1)
        text = _words(info + 8, 1)[0] % 2**63  # on macOS the top bit is a flag
        match = re.match(rb"\*?N4mfem\d+(\w+)E\0", _copy(text, 64))
        if match is None:
            return ""
        _NAMES[table] = match[1].decode()
    return _NAMES[table]


def _stands_alone(address: int) -> bool:
    """Whether a Vector was allocated by itself, and is no member or block of another object."""
    if sys.platform == "darwin":
        return ctypes.CDLL(None).malloc_size(ctypes.c_void_p(address)) > 0
    # glibc puts a chunk's size before it. Before a block stands the length of its neighbour.
    neighbour, _, _, size, _, values = _words(address - 32, 6)
    return address % 16 == 0 and size & ~7 in (48, 64) and neighbour + 8 * size != values


def _words(address: int, count: int) -> list[int]:
    return np.frombuffer(_copy(address, 8 * count), np.uint64).tolist()


def _copy(address: int, size: int) -> bytes:
    """Zeros where nothing is mapped."""
    if not 4096 <= address < 2**56:
        return bytes(size)
    source, sink = os.pipe()
    try:
        return os.read(source, os.write(sink, bind.ints(address, size // 4).data)).ljust(
            size, b"\0"
        )
    except OSError:
        return bytes(size)
    finally:
        os.close(source)
        os.close(sink)
