"""A problem, its output and its adjoint, with one factorisation for both solves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import mfem.ser as mfem
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from amr_policy._programs.sim.fields import to_scipy
from amr_policy._programs.sim.meshes import centres, sizes

REFERENCE_ORDER = 6


class System(NamedTuple):
    """A u = b, with u = 0 on some boundary attributes, before hanging nodes are tied.

    The output is j·u + w·(b - A u). With w on a wall, the second term is the flux through it.
    """

    matrix: sparse.csr_array
    load: np.ndarray
    output: np.ndarray
    fixed_on: list[int]
    window: np.ndarray | None = None


@dataclass(frozen=True)
class Problem:
    mesh: mfem.Mesh  # the first, which is only ever copied
    system: Callable[[mfem.FiniteElementSpace], System]
    singular: Sequence[tuple[ArrayLike, int]]  # points, and the levels that the reference needs
    coefficient: float = 1.0  # of the highest derivative
    lame: tuple[float, float] | None = None  # for elasticity
    is_complex: bool = False
    known: float | None = None  # the exact output, if there is a formula


class Solution:
    """u and z on a mesh, by default on a copy of the first."""

    def __init__(self, problem: Problem, order: int, mesh: mfem.Mesh | None = None) -> None:
        self.problem, self.order, self.mesh = problem, order, mesh or mfem.Mesh(problem.mesh)
        self._collection = mfem.H1_FECollection(order, self.mesh.Dimension())
        self.space = mfem.FiniteElementSpace(self.mesh, self._collection, 2 if problem.lame else 1)
        kind = mfem.ComplexGridFunction if problem.is_complex else mfem.GridFunction
        self.u, self.z = kind(self.space), kind(self.space)

    def solve(self) -> complex:
        """On the mesh as it is now. Returns the output."""
        self.space.Update()
        self.u.Update()
        self.z.Update()
        self.system = system = self.problem.system(self.space)
        tying, nodes = self._true_dofs()
        loose = np.delete(np.arange(len(nodes)), self._fixed(system.fixed_on))
        free = tying[:, loose]  # a column for each function that is not fixed
        self.free, self.free_nodes = free, nodes[loose]
        window = 0 * system.load if system.window is None else tying @ system.window[nodes]
        matrix = (free.T @ system.matrix @ free).tocsc()
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        u = free @ factors.solve(free.T @ system.load)
        z = free @ factors.solve(free.T @ (system.output - window @ system.matrix), "T") + window
        for field, values in (self.u, u), (self.z, z):
            for part, own in zip(parts(field), (values.real, values.imag), strict=False):
                part.GetDataArray()[:] = own
        return system.output @ u + z @ (system.load - system.matrix @ u)

    def _true_dofs(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix from them to all dofs, and the dof that each of them is."""
        if (tying := self.space.GetConformingProlongation()) is None:
            size = self.space.GetVSize()
            return sparse.eye_array(size, format="csr"), np.arange(size)
        return to_scipy(tying), self.space.GetConformingRestriction().GetJArray().copy()

    def _fixed(self, attributes: list[int]) -> list[int]:
        marker = [int(k in attributes) for k in range(1, self.mesh.bdr_attributes.Max() + 1)]
        self.space.GetEssentialTrueDofs(mfem.intArray(marker), fixed := mfem.intArray())
        return fixed.ToList()


def parts(field: Any) -> list[mfem.GridFunction]:
    """Itself, or its real and imaginary parts."""
    return [field.real(), field.imag()] if isinstance(field, mfem.ComplexGridFunction) else [field]


def reference(problem: Problem, order: int = REFERENCE_ORDER) -> complex:
    """The exact output, from a high order on a mesh that is graded into the singular points."""
    if problem.known is not None:
        return problem.known
    mesh = mfem.Mesh(problem.mesh)
    mesh.UniformRefinement()
    for level in range(max(levels for _, levels in problem.singular)):
        points = np.array([point for point, levels in problem.singular if levels > level])
        distances = np.abs(centres(mesh)[:, None] - points).max(axis=2).min(axis=1)
        near = np.flatnonzero(distances < 1.2 * sizes(mesh))
        mesh.GeneralRefinement(mfem.intArray(near.tolist()))
    return Solution(problem, order, mesh).solve()
