"""MFEM's Zienkiewicz-Zhu estimator, the baseline of every comparison."""

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import components, new_field
from amr_policy._programs.sim.meshes import sizes


class ZZ:
    """η_e = ‖∇u - G(∇u)‖ on element e of a scalar field, where G averages into H1."""

    def __init__(self, field: mfem.GridFunction) -> None:
        self.field, self.mesh = field, field.FESpace().GetMesh()
        order = max(field.FESpace().GetMaxElementOrder(), 1)
        self._flux = new_field(self.mesh, order, "H1", self.mesh.SpaceDimension())
        self.flux_space = self._flux.FESpace()
        self._integrator = mfem.DiffusionIntegrator()
        self.estimator = mfem.ZienkiewiczZhuEstimator(self._integrator, field, self.flux_space)

    def estimate(self) -> np.ndarray:
        """η afresh, as a view of the estimator's own vector."""
        self.estimator.Reset()
        return self.estimator.GetLocalErrors().GetDataArray()


def zz(field: mfem.GridFunction) -> np.ndarray:
    estimator = ZZ(field)
    return estimator.estimate().copy()


def zz_h(field: mfem.GridFunction) -> np.ndarray:
    """η·h. ZZ estimates the gradient's error, so this is its fair form for the L2 error."""
    return zz(field) * sizes(field.FESpace().GetMesh())


def squared_zz_h(field: mfem.GridFunction, *mesh: object) -> np.ndarray:
    """(η·h)² of the first component, to put in the place of `squared_jumps`."""
    return zz_h(components(field)[0]) ** 2
