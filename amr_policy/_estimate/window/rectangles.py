"""A scalar field on axis-aligned quadrilaterals, in the form that windows are sampled from."""

from functools import cache
from typing import NamedTuple

import numpy as np

from amr_policy._mesh.function import Block
from amr_policy._mesh.reference import SQUARE, Basis
from amr_policy._mesh.snapshot import MeshField, MeshSnapshot
from amr_policy._support.kernels import kernel, scratch, sized

# How far from a rectangle an element may be, relative to its size: a fiftieth of the distance
# between samples, which lets in meshes that were saved with few digits.
_SKEW = 1e-3


class Rectangles(NamedTuple):
    """A row per element, and under MPI one per ghost. Axis 0 is x and axis 1 is y.

    On element e the field is sum_ab polynomial[e, b, a] X^a Y^b, where (X, Y) is
    (x - centre[e]) / size[e]. Its neighbours are neighbours[starts[e]:starts[e + 1]], and the one
    at entry k lies on the side 2 * axis + (1 if towards larger coordinates else 0) = sides[k].
    """

    centre: np.ndarray  # (rows, 2)
    size: np.ndarray  # (rows, 2)
    polynomial: np.ndarray  # (rows, order + 1, order + 1)
    depth: np.ndarray  # (rows,) float32
    starts: np.ndarray  # (rows + 1,) a ghost has no neighbours
    neighbours: np.ndarray
    sides: np.ndarray


def rectangles(snapshot: MeshField, depths: np.ndarray, threads: int = 1) -> Rectangles:
    """Collective under MPI. Raises ValueError if the mesh or the field is of another kind."""
    mesh, field = snapshot.mesh, snapshot.field
    halo, frames = mesh.halo, mesh.frames
    with halo.team.together():
        _check_kind(snapshot)
    adjacency = mesh.adjacency
    terms = max((block.basis.order for block in field.blocks), default=0) + 1
    result = Rectangles(
        frames.centre,
        np.empty((halo.rows, 2)),
        np.empty((halo.rows, terms, terms)),
        depths_with_ghosts(mesh, depths).astype(np.float32),
        np.append(adjacency.starts, np.full(halo.rows - mesh.count, adjacency.starts[-1])),
        adjacency.neighbours,
        np.empty(len(adjacency.neighbours), np.int8),
    )
    with halo.team.together():
        skewed = _measure(frames.inverse, frames.bend[: mesh.count], result.size)
        if skewed >= 0:
            raise _unobservable(f"element {skewed} is rotated, skewed or curved")
        arrays = result.centre, result.size, result.starts, result.neighbours, result.sides
        if not _find_sides(*arrays) or np.abs(adjacency.rotation - np.eye(2)).max() > _SKEW:
            raise _unobservable("its periodic sides do not lie straight across from each other")

    values = np.ascontiguousarray(field.values[:, 0])

    def expand(block: Block) -> None:
        arguments = values, block.dofs, _monomial_matrix(block.basis), block.elements
        _expand(*arguments, frames.inverse, result.polynomial, sized(terms), sized(terms**2))

    field.each_chunk(expand, threads)
    if field.density:
        result.polynomial[: mesh.count] /= mesh.volume[:, None, None]
    halo.fill(result.polynomial)
    return result


def depths_with_ghosts(mesh: MeshSnapshot, depths: np.ndarray) -> np.ndarray:
    if len(depths) not in (mesh.count, mesh.halo.rows):
        raise ValueError(f"got {len(depths)} depths for a mesh of {mesh.count} elements")
    result = np.empty(mesh.halo.rows, np.int64)
    result[: len(depths)] = depths
    mesh.halo.fill(result)
    return result


def _unobservable(reason: str) -> ValueError:
    return ValueError(
        "a window policy observes a scalar field on a flat 2D mesh of axis-aligned "
        f"quadrilaterals, but {reason}: use the policy 'default', which has no such limits"
    )


def _check_kind(snapshot: MeshField) -> None:
    mesh, components = snapshot.mesh, snapshot.field.values.shape[1]
    if mesh.dim != 2:
        raise _unobservable(f"this mesh is {mesh.dim}D")
    if mesh.sdim != 2:
        raise _unobservable("this mesh is a surface in 3D")
    if (mesh.codes != SQUARE).any():
        raise _unobservable("this mesh has triangles")
    if components != 1:
        raise _unobservable(f"this field has {components} components (`components` can pick one)")


@cache
def _monomial_matrix(basis: Basis) -> np.ndarray:
    """(dofs, terms * terms): dof values -> the coefficient of z0^a z1^b, at b * terms + a."""
    order = np.lexsort(basis.exponents.T)
    return np.ascontiguousarray(basis.coefficients[order].T)


@kernel
def _measure(inverse: np.ndarray, bend: np.ndarray, size: np.ndarray) -> int:
    """Fill `size`, and return an element that is no axis-aligned rectangle, or -1."""
    for e in range(len(size)):
        for axis in range(2):
            first, second = abs(inverse[e, 0, axis]), abs(inverse[e, 1, axis])
            if not min(first, second) < _SKEW * max(first, second):
                return e
            size[e, axis] = 1 / max(first, second)
        if e < len(bend):
            # `bend` is a squared length over the squared diagonal; judge it by the short side.
            aspect = size[e, 0] / size[e, 1]
            if not bend[e] * (1 + max(aspect, 1 / aspect) ** 2) < _SKEW**2:
                return e
    return -1


@kernel
def _find_sides(
    centre: np.ndarray,
    size: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    sides: np.ndarray,
) -> bool:
    """Neighbours overlap along one axis. On the other they touch, or a seam lies between them."""
    for e in range(len(size)):
        for k in range(starts[e], starts[e + 1]):
            other = neighbours[k]
            found = 0
            for axis in range(2):
                offset = centre[other, axis] - centre[e, axis]
                gap = abs(offset) - (size[e, axis] + size[other, axis]) / 2
                slack = min(size[e, axis], size[other, axis]) / 16
                if gap > -slack:
                    sides[k] = 2 * axis + ((offset > 0) == (gap < slack))
                    found += 1
            if found != 1:
                return False
    return True


@kernel
def _expand(
    values: np.ndarray,
    dofs: np.ndarray,
    matrix: np.ndarray,
    elements: np.ndarray,
    inverse: np.ndarray,
    polynomial: np.ndarray,
    terms: tuple[int, ...],
    pairs: tuple[int, ...],
) -> None:
    # An element's reference axes z0, z1 are ±X and ±Y, in either order.
    local = scratch(terms, terms)
    for row in range(len(elements)):
        e = elements[row]
        for m in range(len(pairs)):
            local[m] = 0.0
        for k in range(dofs.shape[1]):
            value = values[np.uint64(dofs[row, k])]
            for m in range(len(pairs)):
                local[m] += matrix[k, m] * value
        turned = int(abs(inverse[e, 1, 0]) > abs(inverse[e, 0, 0]))
        flip_x, flip_y = inverse[e, turned, 0] < 0, inverse[e, 1 - turned, 1] < 0
        for b in range(len(terms)):
            for a in range(len(terms)):
                value = local[a * len(terms) + b] if turned else local[b * len(terms) + a]
                polynomial[e, b, a] = -value if (a * flip_x + b * flip_y) % 2 else value
