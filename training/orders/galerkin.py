"""Solutions in a variable-order space on affine elements, and their true errors.

MFEM's assembly is slow at order 8, and its static condensation is wrong when orders differ. So the
element matrices are made and condensed here. The space and its constraints are MFEM's.
"""

from collections.abc import Iterator
from functools import cache

import mfem.ser as mfem
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from amr_policy._programs.sim.fields import to_scipy
from amr_policy._workshop import Basis, Block, MeshField, conform, snapshot_by_order, spectral
from amr_policy.training.orders.problems import Problem


def points(snapshot: MeshField, elements: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(elements * points, dim) in space."""
    frames = snapshot.mesh.frames
    x = z @ np.linalg.inv(frames.inverse[elements]).swapaxes(1, 2) + frames.centre[elements, None]
    return x.reshape(-1, x.shape[2])


def moduli(problem: Problem) -> np.ndarray:
    """[i, s, j, t]: the flux of component i along s, for a unit slope of component j along t."""
    one = np.eye(problem.dim)
    if problem.lame is None:
        return one[None, :, None]
    lam, mu = problem.lame
    pairs = np.einsum("is,jt->isjt", one, one)
    return lam * pairs + mu * (pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1))


@cache
def tables(basis: Basis, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions (points, dofs) and their gradients (dim, points, dofs) at a rule."""
    z = spectral.rule(basis.shape, count)[0]
    return basis(z), basis.gradients(z)


def approximate(problem: Problem, u: mfem.GridFunction) -> MeshField:
    """Interpolate in H1, and project in L2. Returns the snapshot that it began with."""
    snapshot = snapshot_by_order(u)
    values = u.GetDataArray().reshape(u.VectorDim(), -1).T
    for block in snapshot.field.blocks:
        basis, count = block.basis, block.basis.order + 3
        assert isinstance(basis, spectral.SpectralBasis)
        z = basis.nodes if snapshot.field.continuous else spectral.rule(basis.shape, count)[0]
        x = points(snapshot, block.elements, z)
        x[
            np.abs(x)
            < 1e-14 * np.abs(x).reshape(-1, len(z) * x.shape[1]).max(axis=1).repeat(len(z))[:, None]
        ] = 0
        local = problem.solution(x)[0].reshape(len(block.elements), len(z), -1)
        if not snapshot.field.continuous:
            local = basis.synthesis @ spectral.analysis(basis.shape, basis.order, count) @ local
        values[block.dofs] = local
    conform(u)
    return snapshot


@cache
def _stiffness(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """(dim, dim, dofs, dofs) means of products of derivatives in z; which dofs are interior."""
    assert isinstance(basis, spectral.SpectralBasis)
    slopes, weights = (
        tables(basis, basis.order + 1)[1],
        spectral.rule(basis.shape, basis.order + 1)[1],
    )
    interior = (basis.nodes @ basis.shape.planes.T).max(axis=1) < 1 - 1e-9
    return (slopes.swapaxes(1, 2) * weights)[:, None] @ slopes, interior


def _systems(
    problem: Problem, snapshot: MeshField, block: Block, local: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each set of congruent elements: their rows, their matrix, and their residuals."""
    frames, law, count = snapshot.mesh.frames, moduli(problem), block.basis.order + 4
    inverse, volume = frames.inverse[block.elements], frames.volume[block.elements]
    (z, weights), slopes = spectral.rule(block.basis.shape, count), tables(block.basis, count)[1]
    exact = problem.solution(points(snapshot, block.elements, z))[1]
    exact = exact.reshape(len(volume), len(z), *exact.shape[1:]).transpose(0, 2, 3, 1)
    missed = exact - inverse.swapaxes(1, 2)[:, None] @ np.tensordot(local, slopes, (2, 2))
    flux = inverse[:, None] @ np.einsum("isjt,ejtq->eisq", law, missed)
    residual = np.tensordot(flux * weights, slopes, 2).reshape(len(volume), -1) * volume[:, None]
    factors = np.einsum("e,eas,isjt,ebt->eijab", volume, inverse, law, inverse)
    size = np.abs(factors).reshape(len(volume), -1).max(axis=1)
    factors /= size[:, None, None, None, None]
    keys = factors.reshape(len(volume), -1).round(11) @ np.sqrt(2 + np.arange(factors[0].size))
    for key in np.unique(keys):
        rows = np.flatnonzero(keys == key)
        matrix = np.tensordot(factors[rows[0]], _stiffness(block.basis)[0], 2).swapaxes(1, 2)
        yield rows, size[rows], matrix.reshape(len(residual[0]), -1), residual[rows]


def solve(problem: Problem, u: mfem.GridFunction) -> None:
    """The Galerkin solution in H1, with the exact solution's load and boundary values."""
    snapshot, space, values = approximate(problem, u), u.FESpace(), u.GetDataArray()
    offsets = space.GetNDofs() * np.arange(space.GetVDim())[:, None]
    entries, load, recoveries = [], np.zeros(len(values)), []
    for block in snapshot.field.blocks:
        dofs = block.dofs[:, None] + offsets
        inner = np.tile(_stiffness(block.basis)[1], len(offsets))
        for rows, size, matrix, residual in _systems(problem, snapshot, block, values[dofs]):
            own, shared = (dofs[rows].reshape(len(rows), -1)[:, part] for part in (inner, ~inner))
            inverse = np.linalg.inv(matrix[inner][:, inner])
            lift = inverse @ matrix[inner][:, ~inner]
            schur = matrix[~inner][:, ~inner] - matrix[~inner][:, inner] @ lift
            entries.append(
                np.broadcast_arrays(
                    size[:, None, None] * schur, shared[:, :, None], shared[:, None]
                )
            )
            np.add.at(load, shared, residual[:, ~inner] - residual[:, inner] @ lift)
            recoveries.append((own, shared, residual[:, inner] @ inverse / size[:, None], lift))
    data, *indices = (np.concatenate([each[k].ravel() for each in entries]) for k in range(3))
    matrix = sparse.csr_array((data, indices), shape=(len(values), len(values)))

    constraints, fixed = space.GetConformingProlongation(), mfem.intArray()
    basis = (
        sparse.eye_array(len(values), format="csr")
        if constraints is None
        else to_scipy(constraints)
    )
    space.GetBoundaryTrueDofs(fixed)
    free = abs(basis).T @ matrix.diagonal() > 0
    free[fixed.ToList()] = False
    basis, change = basis[:, np.flatnonzero(free)], np.zeros(len(values))
    if free.any():
        matrix, load = basis.T.tocsr() @ (matrix @ basis), basis.T @ load
        if problem.dim == 3:
            found = cg(matrix, load, rtol=1e-5, M=sparse.diags_array(1 / matrix.diagonal()))[0]
        else:
            options = {"SymmetricMode": True}
            found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve(load)
        change = basis @ found
    for own, shared, alone, lift in recoveries:
        change[own] = alone - change[shared] @ lift.T
    values += change


def squared_errors(problem: Problem, snapshot: MeshField, norm: str, extra: int = 4) -> np.ndarray:
    """Of each element, with `extra` more Gauss points along each axis than its order."""
    mesh, field, result = snapshot.mesh, snapshot.field, np.empty(snapshot.mesh.count)
    for block in field.blocks:
        count, elements = block.basis.order + extra, block.elements
        (z, weights), (shapes, slopes) = (
            spectral.rule(block.basis.shape, count),
            tables(block.basis, count),
        )
        exact, local = problem.solution(points(snapshot, elements, z)), field.values[block.dofs]
        if norm == "h1":
            found = np.tensordot(local, slopes, (1, 2)).transpose(0, 3, 1, 2)
            found = found.reshape(len(elements), -1, mesh.dim) @ mesh.frames.inverse[elements]
        else:
            found = shapes @ local
        missed = exact[norm == "h1"].reshape(found.shape) - found
        result[elements] = (
            np.square(missed).reshape(len(elements), len(z), -1).sum(axis=2) @ weights
        )
    return result * mesh.volume
