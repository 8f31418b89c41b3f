"""The Galerkin solution of a manufactured problem, its true errors and its residual indicator.

The elements must be affine and of one shape. Integrals are taken here, on as many pieces of each
element as the exact solution needs, so that a coarse mesh does not miss a narrow feature.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

import mfem.ser as mfem
import numpy as np
from scipy.sparse.linalg import splu

from amr_policy._programs.sim.fields import node_points, to_scipy
from amr_policy.training.studies.manufactured import Manufactured

_MOST_PIECES = {2: 16, 3: 2}  # along each axis


class Galerkin:
    """Making one solves -Δu = f into the field, with the exact values on the whole boundary."""

    def __init__(self, field: mfem.GridFunction, problem: Manufactured) -> None:
        space = field.FESpace()
        element, self._mesh, self._problem = space.GetFE(0), space.GetMesh(), problem
        self._dim, self._order = dim, order = element.GetDim(), element.GetOrder()
        self._simplex = element.GetGeomType() in (mfem.Geometry.TRIANGLE, mfem.Geometry.TETRAHEDRON)
        powers = np.array(list(product(range(order + 1), repeat=dim)))
        self._powers = powers[powers.sum(axis=1) <= order] if self._simplex else powers
        nodes = np.array([(p.x, p.y, p.z)[:dim] for p in element.GetNodes()])
        self._from_nodes = np.linalg.inv(self._monomials(nodes))

        dofs, points = _rows(space.GetElementToDofTable(), len(nodes)), node_points(space)
        self._origin = points[dofs[:, 0]]  # x = origin + reference point @ edges
        self._edges = np.linalg.pinv(nodes) @ (points[dofs] - self._origin[:, None])
        self._inverse, self._volume = np.linalg.inv(self._edges), np.abs(np.linalg.det(self._edges))
        self._size = np.linalg.norm(self._edges, axis=2).max(axis=1)
        self._samples = list(self._sampled(nodes.mean(axis=0)))

        load = np.zeros(len(points))
        for chosen, at, weights, (_, _, laplacian) in self._samples:
            shapes = self._monomials(at) @ self._from_nodes
            np.add.at(load, dofs[chosen], -(weights * laplacian) @ shapes)
        field.GetDataArray()[:] = problem.at(points)[0]
        _solve(field, load)
        self._coefficients = field.GetDataArray()[dofs] @ self._from_nodes.T

    def squared_errors(self, norm: str) -> np.ndarray:
        """Of each element, in the norm "l2" or the seminorm "h1"."""
        errors = np.zeros(len(self._volume))
        for chosen, at, weights, (exact, gradient, _) in self._samples:
            own = self._coefficients[chosen]
            if norm == "l2":
                squares = (own @ self._monomials(at).T - exact) ** 2
            else:
                slopes = np.stack([own @ self._monomials(at, a).T for a in range(self._dim)], 2)
                squares = ((slopes @ self._inverse[chosen].mT - gradient) ** 2).sum(axis=2)
            errors[chosen] = (weights * squares).sum(axis=1)
        return errors

    def error(self, norm: str) -> float:
        return float(np.sqrt(self.squared_errors(norm).sum()))

    def squared_residuals(self) -> np.ndarray:
        """(h/p)² ‖f + Δu_h‖² on each element, plus h/2p ‖[∂u_h/∂n]‖² on its edges. In 2D."""
        result, metric = np.zeros(len(self._volume)), self._inverse.mT @ self._inverse
        for chosen, at, weights, (_, _, laplacian) in self._samples:
            own = sum(
                metric[chosen, a, b, None]
                * (self._coefficients[chosen] @ self._monomials(at, a, b).T)
                for a, b in product(range(2), repeat=2)
            )
            result[chosen] = (weights * (own - laplacian) ** 2).sum(axis=1)
        result *= (self._size / self._order) ** 2

        mesh = self._mesh
        sides = np.array([mesh.GetFaceElements(face) for face in range(mesh.GetNumFaces())])
        inner = (sides >= 0).all(axis=1)  # on a hanging edge, the halves have both elements
        ends = np.array(mesh.GetVertexArray())[_rows(mesh.GetEdgeVertexTable(), 2)[inner]]
        along, (t, weights) = ends[:, 1] - ends[:, 0], _rule(1, self._order + 1, 1, False)
        x, normal = ends[:, :1] + t * along[:, None], along[:, ::-1] * [1, -1]  # of length h
        fluxes = [np.einsum("fqs,fs->fq", self._gradient(e, x), normal) for e in sides[inner].T]
        jumps = (fluxes[0] - fluxes[1]) ** 2 @ weights / (2 * self._order)
        np.add.at(result, sides[inner], jumps[:, None])
        return result

    def _gradient(self, elements: np.ndarray, x: np.ndarray) -> np.ndarray:
        """At points (elements, n, dim)."""
        inverse, own = self._inverse[elements], self._coefficients[elements, :, None]
        at = (x - self._origin[elements, None]) @ inverse
        return np.concatenate([self._monomials(at, a) @ own for a in range(2)], 2) @ inverse.mT

    def _monomials(self, at: np.ndarray, *axes: int) -> np.ndarray:
        """At reference points (..., dim), differentiated along these axes."""
        powers, result = self._powers.copy(), np.ones(len(self._powers))
        for axis in axes:
            result = result * powers[:, axis]
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        for axis in range(self._dim):
            table = (at[..., axis, None] - 0.5) ** np.arange(self._order + 1)
            result = result * table[..., powers[:, axis]]
        return result

    def _sampled(self, middle: np.ndarray) -> Iterator[tuple]:
        """Elements that share a rule; its reference points; their weights; the solution there."""
        length = self._problem.length(self._origin + middle @ self._edges, 0.75 * self._size)
        wanted = np.clip(self._size / (2 * length), 1, _MOST_PIECES[self._dim])
        pieces = 2 ** np.ceil(np.log2(wanted)).astype(int)
        for count in np.unique(pieces):
            chosen = np.flatnonzero(pieces == count)
            at, weights = _rule(self._dim, self._order + 3, int(count), self._simplex)
            x = self._origin[chosen, None] + at @ self._edges[chosen]
            exact = self._problem.at(x.reshape(-1, self._dim))
            shaped = [each.reshape(*x.shape[:2], *each.shape[1:]) for each in exact]
            yield chosen, at, np.outer(self._volume[chosen], weights), shaped


@cache
def _rule(dim: int, points: int, pieces: int, simplex: bool) -> tuple[np.ndarray, np.ndarray]:
    """A composite Gauss rule on the unit cube, or collapsed onto the simplex."""
    t, w = np.polynomial.legendre.leggauss(points)
    t, w = (
        ((t + 1) / 2 + np.arange(pieces)[:, None]).ravel() / pieces,
        np.tile(w / 2, pieces) / pieces,
    )
    index = np.indices([len(t)] * dim).reshape(dim, -1).T
    at, weights = t[index], w[index].prod(axis=1)
    for axis in range(1, dim if simplex else 0):
        left = 1 - at[:, :axis].sum(axis=1)
        at[:, axis] *= left
        weights *= left
    return at, weights


def _rows(table: mfem.Table, width: int) -> np.ndarray:
    return np.array(mfem.intArray([table.GetJ(), table.Size() * width]).ToList()).reshape(-1, width)


def _solve(field: mfem.GridFunction, load: np.ndarray) -> None:
    """The field holds the boundary values."""
    space, fixed = field.FESpace(), mfem.intArray()
    space.GetBoundaryTrueDofs(fixed)
    a, b = mfem.BilinearForm(space), mfem.Vector(load)
    a.AddDomainIntegrator(mfem.DiffusionIntegrator())
    a.Assemble()
    matrix, x, right = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
    a.FormLinearSystem(fixed, field, b, matrix, x, right)
    factors = splu(to_scipy(matrix).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    x.GetDataArray()[:] = factors.solve(right.GetDataArray())
    a.RecoverFEMSolution(x, b, field)
