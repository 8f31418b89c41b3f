"""Squared L2 and H1 errors on every element, by quadrature in bulk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._workshop import Basis, Block, Function, MeshSnapshot

Exact = Callable[[np.ndarray], np.ndarray]


@cache
def _tabulated(basis: Basis, count: int) -> np.ndarray:
    """(1 + dim, points, dofs): the shape functions and their derivatives in z."""
    z = basis.shape.local(basis.shape.quadrature(count)[0])
    return np.concatenate([basis(z)[None], basis.gradients(z)])


def _evaluate(function: Function, block: Block, count: int, derivatives: bool) -> np.ndarray:
    """(components, elements, 1 or 1 + dim, points)."""
    table = _tabulated(block.basis, count)[: None if derivatives else 1]
    local = function.values.T[:, block.dofs]
    flat = local.reshape(-1, table.shape[2]) @ table.reshape(-1, table.shape[2]).T
    return flat.reshape(*local.shape[:2], *table.shape[:2])


def _dual(metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjugate and determinant of (dim, dim, ...) symmetric matrices; LAPACK is slow on these."""
    dim = len(metric)
    if dim == 1:
        return np.ones_like(metric), metric[0, 0]
    if dim == 2:
        adjugate = np.array([[metric[1, 1], -metric[0, 1]], [-metric[0, 1], metric[0, 0]]])
    else:
        adjugate = np.array([np.cross(metric[a - 2], metric[a - 1], axis=0) for a in range(3)])
    return adjugate, (adjugate[0] * metric[0]).sum(axis=0)


@dataclass(frozen=True)
class _Rule:
    """Quadrature on the elements of one shape."""

    x: np.ndarray  # (sdim, elements, points)
    tangents: np.ndarray  # (sdim, elements, dim, points)
    weights: np.ndarray  # (elements, points)
    inverse_metric: np.ndarray  # (dim, dim, elements, points or 1)

    def sample(self, exact: Exact, derivatives: bool) -> np.ndarray:
        """Like `_evaluate`; derivatives by forward differences."""

        def at(x: np.ndarray) -> np.ndarray:
            return exact(x.reshape(len(x), -1).T).T.reshape(-1, *x.shape[1:])

        layers, step = [at(self.x)], 1e-6
        for axis in range(self.tangents.shape[2] if derivatives else 0):
            layers.append((at(self.x + step * self.tangents[:, :, axis]) - layers[0]) / step)
        return np.stack(layers, axis=2)

    def norms(self, difference: np.ndarray) -> np.ndarray:
        """(elements, 2); the H1 column is NaN without derivatives."""
        l2 = (np.square(difference[:, :, 0]).sum(axis=0) * self.weights).sum(axis=1)
        if difference.shape[2] == 1:
            return np.stack([l2, np.full_like(l2, np.nan)], axis=1)
        slopes = np.moveaxis(difference[:, :, 1:], 2, 1)
        density = sum(((self.inverse_metric * s).sum(axis=1) * s).sum(axis=0) for s in slopes)
        return np.stack([l2, (density * self.weights).sum(axis=1)], axis=1)


def _rules(mesh: MeshSnapshot, count: int) -> Iterator[_Rule]:
    coordinates = mesh.coordinates
    assert coordinates is not None
    for block in coordinates.blocks:
        shape = block.basis.shape
        x = _evaluate(coordinates, block, count, True)
        bent = mesh.frames.bend[block.elements].max() > 1e-16
        tangents = x[:, :, 1:] if bent else x[:, :, 1:, :1]
        adjugate, determinant = _dual(np.einsum("seap,sebp->abep", tangents, tangents))
        weights = shape.quadrature(count)[1] * shape.volume / shape.reference_volume
        yield _Rule(x[:, :, 0], tangents, np.sqrt(determinant) * weights, adjugate / determinant)


def squared_errors(
    mesh: MeshSnapshot, functions: list[Function], truth: Exact | Function, derivatives: bool
) -> np.ndarray:
    """(functions, elements, 2): each function against a true solution or another function."""
    count = functions[0].blocks[0].basis.order + (3 if mesh.dim < 3 else 2)
    result = np.empty((len(functions), mesh.count, 2))
    for number, rule in enumerate(_rules(mesh, count)):
        if isinstance(truth, Function):
            true = _evaluate(truth, truth.blocks[number], count, derivatives)
        else:
            true = rule.sample(truth, derivatives)
        for function, errors in zip(functions, result, strict=True):
            block = function.blocks[number]
            errors[block.elements] = rule.norms(
                _evaluate(function, block, count, derivatives) - true
            )
    return result


def projection_errors(mesh: MeshSnapshot, function: Function, exact: Exact) -> np.ndarray:
    """(elements, 2): the least L2 error that the function's space allows on each element."""
    count = function.blocks[0].basis.order + 4
    result = np.empty((mesh.count, 2))
    for block, rule in zip(function.blocks, _rules(mesh, count), strict=True):
        root = np.sqrt(block.basis.shape.quadrature(count)[1])[:, None]
        table = _tabulated(block.basis, count)[0]
        true = rule.sample(exact, False)
        best = true[:, :, 0] @ (table @ np.linalg.pinv(root * table) * root.T).T
        result[block.elements] = rule.norms(best[:, :, None] - true)
    return result
