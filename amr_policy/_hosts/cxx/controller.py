"""The object behind `amr_policy::RefinementController`."""

import ctypes
import importlib
import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np
from numba.core import event

from amr_policy._controller import RefinementController
from amr_policy._hosts.cxx.program import CxxProgram


class _OneBlasThread(event.Listener):
    """numba's compiler loads scipy's BLAS, which would start a thread for every core."""

    def on_start(self, _: Any) -> None:
        if "scipy.linalg" in sys.modules:
            return
        # Unless the program has chosen. `os.environ` is only a copy from when Python started.
        setting = _LIBC.getenv(b"OPENBLAS_NUM_THREADS")
        if not setting:
            os.putenv("OPENBLAS_NUM_THREADS", "1")
        try:
            with suppress(ImportError):
                importlib.import_module("scipy.linalg")
        finally:
            if not setting:
                os.unsetenv("OPENBLAS_NUM_THREADS")

    def on_end(self, _: Any) -> None:
        pass


_LIBC = ctypes.CDLL(None)
_LIBC.getenv.restype = ctypes.c_char_p
event.register("numba:compile", _OneBlasThread())


class CxxController(RefinementController):
    """`library` is the header's module of bindings, and the objects are of its classes."""

    _program: CxxProgram

    def __init__(self, library: Any, field: Any, **options: Any) -> None:
        self._program = CxxProgram(library)
        with self._program.handing_over(field, options.get("adjoint", [])):
            super().__init__(field, **options)

    def track(self, *objects: Any, true_dofs_of: Any = None) -> None:
        with self._program.handing_over(*objects, true_dofs_of or []):
            super().track(*objects, true_dofs_of=true_dofs_of)

    def version(self) -> int:
        """Of the mesh. This and `total` are for `amr_policy::ErrorEstimator`."""
        return self._host.version()

    def total(self, errors: np.ndarray) -> float:
        """Collective."""
        power = self._core.options.power
        return float(self._core.team.sum(np.sum(errors**power)) ** (1 / power))
