"""The object behind `amr_policy::RefinementController`."""

from typing import Any

import numpy as np

from amr_policy._controller import RefinementController
from amr_policy._hosts.cxx import blas_threads
from amr_policy._hosts.cxx.program import CxxProgram

blas_threads.limit()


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
