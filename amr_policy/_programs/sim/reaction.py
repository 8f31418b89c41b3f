"""Continuous bilinear elements for u_t = ν Δu + s(u, x, t), with insulated walls."""

from collections.abc import Callable

import mfem.ser as mfem
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from amr_policy._programs.sim.fields import to_scipy
from amr_policy._programs.sim.tree import Tree, element_dofs

# (values (n,), points (n, 2), time) -> (n,)
Source = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
# ∫ ∇φ_i · ∇φ_j on a square of any size
_STIFFNESS = np.array([np.roll([4, -1, -2, -1], shift) for shift in range(4)]) / 6


class ReactionDiffusion:
    """Heun's method on the true dofs U of an H1 field of order 1 on squares.

    With u = P U the values at all vertices, hanging ones included, and m their lumped masses,

        (Pᵀm) U' = -ν PᵀKP U + Pᵀ(m s(u)).

    It is stable for dt ≤ h² / 2ν.
    """

    def __init__(
        self, field: mfem.GridFunction, tree: Tree, diffusivity: float, source: Source
    ) -> None:
        self.field, self._tree = field, tree
        self._diffusivity, self._source = diffusivity, source
        self.rebuild()

    def rebuild(self) -> None:
        space = self.field.FESpace()
        leaves = self._tree.read(space.GetMesh())
        dofs, count = element_dofs(space), space.GetNDofs()
        if space.GetConformingProlongation() is None:
            self._prolong, self._true = sparse.eye_array(count, format="csr"), np.arange(count)
        else:
            self._prolong = to_scipy(space.GetConformingProlongation())
            self._true = to_scipy(space.GetConformingRestriction()).indices
        self._points = np.empty((count, 2), order="F")
        self._points[dofs] = self._tree.points(leaves.node, _CORNERS)
        mass = np.bincount(dofs.ravel(), self._tree.volume[leaves.node].repeat(4) / 4)
        places = dofs.repeat(4, axis=1).ravel(), np.tile(dofs, 4).ravel()
        stiffness = sparse.csr_array((np.tile(_STIFFNESS.ravel(), len(dofs)), places))
        gather = sparse.diags_array(1 / (self._prolong.T @ mass)) @ self._prolong.T
        self._diffusion = sparse.csr_array(-self._diffusivity * gather @ stiffness)
        self._load = sparse.csr_array(gather @ sparse.diags_array(mass))

    def step(self, t: float, dt: float) -> None:
        values = self.field.GetDataArray()
        start = values[self._true]
        guess = start + dt * self._rate(start, t)
        values[:] = self._prolong @ ((start + guess + dt * self._rate(guess, t + dt)) / 2)

    def _rate(self, true: np.ndarray, t: float) -> np.ndarray:
        u = self._prolong @ true
        return self._diffusion @ u + self._load @ self._source(u, self._points, t)


class ImplicitHeat(ReactionDiffusion):
    """The Crank-Nicolson method with equal steps. The source is given u at each step's start."""

    def rebuild(self) -> None:
        super().rebuild()
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None

    def step(self, t: float, dt: float) -> None:
        values = self.field.GetDataArray()
        if self._solve is None:
            matrix = sparse.eye_array(len(self._true)) - dt / 2 * self._diffusion @ self._prolong
            self._solve = linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A").solve
        start = values[self._true]
        values[:] = self._prolong @ (start + dt * self._solve(self._rate(start, t + dt / 2)))


class AllenCahn(ReactionDiffusion):
    """Backward Euler and Newton's method for a phase field with the values -1 and 1.

        u_t = ν Δu + (1 - u²) (2ν u / w² + c / w)

    is solved by tanh((c t - x) / w): a plane interface of `width` w that moves at the `speed` c.
    """

    def __init__(
        self, field: mfem.GridFunction, tree: Tree, diffusivity: float, width: float, speed: float
    ) -> None:
        well, drive = self._well, self._drive = 2 * diffusivity / width**2, speed / width
        super().__init__(field, tree, diffusivity, lambda u, x, t: (1 - u * u) * (well * u + drive))

    def step(self, t: float, dt: float) -> None:
        values = self.field.GetDataArray()
        true = start = values[self._true]
        for _ in range(20):
            residual, u = true - start - dt * self._rate(true, t + dt), self._prolong @ true
            if np.abs(residual).max() < 1e-6:
                values[:] = u
                return
            slope = sparse.diags_array(self._well * (1 - 3 * u * u) - 2 * self._drive * u)
            linear = (self._diffusion + self._load @ slope) @ self._prolong
            jacobian = sparse.eye_array(len(true)) - dt * linear
            true = true - linalg.bicgstab(jacobian, residual, rtol=1e-4)[0]
        raise FloatingPointError("Newton's method does not converge: take smaller time steps")
