"""Upwind discontinuous Galerkin for u_t + v·∇u = 0, with zero inflow where there is a boundary."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import mfem.ser as mfem
import numpy as np
from scipy import sparse

from amr_policy._programs.sim.fields import (
    Function,
    assembled,
    interpolate,
    inverse_mass,
    new_field,
    without_noise,
)

Velocity: TypeAlias = Sequence[float] | np.ndarray | Function | mfem.VectorCoefficient


class Advection:
    """Steps a scalar L2 field in place. Call `rebuild()` after every remesh.

    The steady velocity is a constant vector, a VectorCoefficient, or a NumPy function from points
    (n, dim) to vectors (n, dim). `coefficient` is that velocity as a VectorCoefficient on the mesh
    of the last `rebuild()`.

    MFEM assembles M u' = K u, and each step is classical Runge-Kutta on A = M⁻¹K.
    """

    def __init__(self, field: mfem.GridFunction, velocity: Velocity, safety: float = 0.9) -> None:
        space = field.FESpace()
        if not space.IsDGSpace() or space.GetVDim() != 1:
            raise ValueError("DG advection needs a scalar field in an L2 space")
        self.field, self._velocity, self._safety = field, velocity, safety
        self.rebuild()

    def rebuild(self) -> None:
        space = self.field.FESpace()
        order = space.GetMaxElementOrder()
        self.coefficient = self._coefficient(space.GetMesh(), order)
        self._matrix = self._operator(space)
        # At order 0 the diagonal of A is -(flux through the element)/(its volume). Order p
        # stretches the spectrum to (p+1)(p+2) times that rate, and RK4 is stable up to 2.78.
        means = new_field(space.GetMesh(), 0)
        rate = np.abs(self._operator(means.FESpace()).diagonal()).max()
        limit = 2.78 / ((order + 1) * (order + 2) * rate) if rate > 0 else math.inf
        self.stable_step = self._safety * limit

    def step(self, t: float, dt: float) -> None:
        """Advance by `dt`, in as many equal parts as stability needs."""
        u = self.field.GetDataArray()
        if len(u) != self._matrix.shape[0]:
            raise ValueError("the mesh has changed: call rebuild() before step()")
        steps = max(math.ceil(dt / self.stable_step), 1)
        for _ in range(steps):
            # For a linear system RK4 is the Taylor polynomial of exp(dt A), here in Horner's form.
            stage = u
            for degree in (4, 3, 2, 1):
                stage = self._matrix @ stage
                stage *= dt / steps / degree
                stage += u
            u[:] = stage

    def _coefficient(self, mesh: mfem.Mesh, order: int) -> mfem.VectorCoefficient:
        if isinstance(self._velocity, mfem.VectorCoefficient):
            return self._velocity
        if not callable(self._velocity):
            vector = mfem.Vector(np.array(self._velocity, dtype=float).tolist())
            return mfem.VectorConstantCoefficient(vector)
        self._sampled = new_field(mesh, max(order, 2), "L2", mesh.SpaceDimension())
        interpolate(self._sampled, self._velocity)
        return mfem.VectorGridFunctionCoefficient(self._sampled)

    def _operator(self, space: mfem.FiniteElementSpace) -> sparse.csr_array:
        form = mfem.BilinearForm(space)
        form.AddDomainIntegrator(mfem.ConvectionIntegrator(self.coefficient, -1.0))
        form.AddInteriorFaceIntegrator(
            mfem.NonconservativeDGTraceIntegrator(self.coefficient, -1.0)
        )
        form.AddBdrFaceIntegrator(mfem.NonconservativeDGTraceIntegrator(self.coefficient, -1.0))
        return without_noise(inverse_mass(space) @ assembled(form))
