"""The object behind `amr_policy::RefinementController`."""

import importlib
from contextlib import suppress
from typing import Any

from amr_policy._controller import RefinementController
from amr_policy._hosts.cxx.program import CxxProgram

# numba loads scipy's BLAS with its first kernel. Only during this import does the header keep a
# BLAS from starting a thread for every core.
with suppress(ImportError):
    importlib.import_module("scipy.linalg")


class CxxController(RefinementController):
    """`library` is the header's module of bindings, and the objects are of its classes."""

    _program: CxxProgram

    def __init__(self, library: Any, field: Any, **options: Any) -> None:
        self._program = CxxProgram(library)
        with self._program.handing_over(field):
            super().__init__(field, **options)

    def track(self, *objects: Any, true_dofs_of: Any = None) -> None:
        with self._program.handing_over(*objects, true_dofs_of or []):
            super().track(*objects, true_dofs_of=true_dofs_of)
