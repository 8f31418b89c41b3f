"""scipy's BLAS starts a thread for every core when it is loaded, and would do so on every rank.

numba loads it to compile a kernel and to read some from the cache, and so does a restart on other
ranks. Then it gets one thread. An import by the program's own Python code is left alone.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from traceback import walk_stack
from typing import Any

_LIBC = ctypes.CDLL(None)
_LIBC.getenv.restype = ctypes.c_char_p


@contextmanager
def _one_thread() -> Iterator[None]:
    # Unless the program has chosen. `os.environ` is only a copy from when Python started.
    chosen = _LIBC.getenv(b"OPENBLAS_NUM_THREADS")
    if not chosen:
        os.putenv("OPENBLAS_NUM_THREADS", "1")
    try:
        yield
    finally:
        if not chosen:
            os.unsetenv("OPENBLAS_NUM_THREADS")


class _Finder:
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in ("scipy.linalg", "scipy.spatial"):
            return None
        callers = (frame.f_globals.get("__name__") for frame, _ in walk_stack(sys._getframe(1)))
        if not any(str(caller).startswith("amr_policy.") for caller in callers):
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is not None:
            spec.loader.exec_module = _one_thread()(spec.loader.exec_module)
        return spec


def limit() -> None:
    sys.meta_path.insert(0, _Finder())
