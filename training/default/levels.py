"""How the error goes on changing over two levels, finer and coarser, from projections alone.

A pyramid is an element, its children and its grandchildren. The true solution is sampled in the
grandchildren and projected on each of the three levels. Looking down, the element is the top of a
pyramid; looking up, it is one of the grandchildren of a larger one.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._workshop import SHAPES, MeshSnapshot, Shape, monomials
from amr_policy.training.default.measure import Exact

# The children of a simplex. Each corner is the middle of two of the parent's vertices.
_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    3: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def _children(shape: Shape) -> np.ndarray:
    """(children, 1 + dim, 1 + dim): (1, z) in a child, times this, is (1, z) in the parent."""
    maps = []
    for choice in itertools.product(*(_CHILDREN[size] for size in shape.factors)):
        matrix, first = np.eye(1 + shape.dim), 1
        for size, child in zip(shape.factors, choice, strict=True):
            vertices = np.eye(size + 1)[:, 1:]
            corners = np.array([vertices[list(map(int, c))].mean(axis=0) for c in child.split()])
            own = slice(first, first + size)
            matrix[0, own], matrix[own, own] = corners[0], corners[1:] - corners[0]
            first += size
        maps.append(matrix)
    basis = np.eye(1 + shape.dim)
    basis[:, 0] = 1
    to_z = np.linalg.solve(basis, np.column_stack([basis[:, 0], shape.local(basis[:, 1:])]))
    return np.linalg.inv(to_z) @ np.array(maps) @ to_z


@dataclass(frozen=True)
class _Pyramid:
    leaves: np.ndarray  # the maps of the grandchildren, as in `_children`
    points: np.ndarray  # (leaves * points, 1 + dim): (1, z) in the top element
    root: np.ndarray  # (points,) the root of each weight; the weights add up to one
    bases: list[np.ndarray]  # for the top, a child and a leaf: orthonormal on its own points


@cache
def _pyramid(code: int, order: int) -> _Pyramid:
    shape = SHAPES[code]
    points, weights = shape.quadrature(order + 2)
    points = np.column_stack([np.ones(len(points)), shape.local(points)])
    root, children = np.sqrt(weights / weights.sum()), _children(shape)
    leaves = (children[None] @ children[:, None]).reshape(-1, *children.shape[1:])
    levels = [(points @ maps).reshape(-1, 1 + shape.dim) for maps in (leaves, children)] + [points]
    values = [monomials(level[:, 1:], shape.exponents(order)) for level in levels]
    bases = [np.linalg.qr(np.resize(root, len(v))[:, None] * v)[0] for v in values]
    return _Pyramid(leaves, levels[0], root, bases)


def _residuals(pyramid: _Pyramid, x: np.ndarray, exact: Exact) -> np.ndarray:
    """(3, elements, leaves): the mean squared error on each leaf, for each level's projection."""
    count, leaves = len(x), len(pyramid.leaves)
    values = exact(x.reshape(-1, x.shape[2])).T.reshape(-1, count, leaves, len(pyramid.root))
    values = values * pyramid.root
    errors = []
    for basis in pyramid.bases:
        rows = values.reshape(-1, len(basis))
        left = (rows - rows @ basis @ basis.T).reshape(values.shape)
        errors.append(np.einsum("celp,celp->el", left, left))
    return np.array(errors)


def later_levels(
    mesh: MeshSnapshot, elements: np.ndarray, order: int, exact: Exact, rng: np.random.Generator
) -> np.ndarray:
    """(elements, 3), from squared L2 errors E(j) at j levels finer than the element:

    E(2) / E(1), E(-1) / E(-2) and E(-1) - E(0). The first two are NaN where there is no error.
    The coarser elements may reach out of the domain, so `exact` must hold there too.
    """
    result = np.empty((len(elements), 3))
    for code in np.unique(mesh.codes[elements]).tolist():
        pyramid, rows = _pyramid(code, order), np.flatnonzero(mesh.codes[elements] == code)
        own = elements[rows]
        edges = np.linalg.pinv(mesh.frames.inverse[own]).swapaxes(1, 2)
        to_x = np.hstack([mesh.frames.centre[own, None], edges])
        _, finer, finest = _residuals(pyramid, pyramid.points @ to_x, exact).sum(axis=2)
        leaf = rng.integers(len(pyramid.leaves), size=len(own))
        around = pyramid.points @ (np.linalg.inv(pyramid.leaves[leaf]) @ to_x)
        coarsest, coarser, same = _residuals(pyramid, around, exact)[:, np.arange(len(own)), leaf]
        with np.errstate(all="ignore"):
            ratios = [
                np.where(b > 1e-24, a / b, np.nan)
                for a, b in ((finest, finer), (coarser, coarsest))
            ]
        result[rows, :2] = np.clip(np.transpose(ratios), 2.0**-14, 1)
        result[rows, 2] = np.maximum(coarser - same, 0) * mesh.volume[own]
    return result
