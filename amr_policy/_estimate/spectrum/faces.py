"""The jumps of a field and of its normal derivative across faces, hanging and periodic ones too.

Each element gives both at Gauss points on its own faces. Where two meet, the smaller face lies in
the larger by an affine map of their coordinates, and the larger side is interpolated through it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._mesh import spectral
from amr_policy._mesh.frames import AFFINE
from amr_policy._mesh.function import Block, Function
from amr_policy._mesh.reference import SEGMENT, SHAPES, SQUARE, Basis, Shape
from amr_policy._mesh.snapshot import MeshSnapshot

_BATCH = 2**17  # dof values that are worked on at once
_GRID = 2.0**26  # face coordinates are rounded to this, so that pairs alike share a matrix


@dataclass(frozen=True)
class Jumps:
    """(n, faces) arrays. The squares are means over the face, summed over components."""

    slope: np.ndarray  # of the normal derivative
    mean_slope: np.ndarray  # of its mean over each neighbour's part of the face
    value: np.ndarray
    thickness: np.ndarray  # of the element, across the face
    met: np.ndarray  # the share of the face that has a neighbour of the same material
    finer: np.ndarray  # the share of it with smaller neighbours
    coarser: np.ndarray  # whether it hangs on a larger one


def batches(field: Function) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
    """Pieces of blocks, each with its first dofs and the differences (m, components, dofs) to them.

    A large constant offset then costs no digits.
    """
    for block in field.blocks:
        step = max(_BATCH // (block.dofs.shape[1] * field.values.shape[1]), 64)
        for start in range(0, len(block.elements), step):
            rows = slice(start, start + step)
            local = np.ascontiguousarray(field.values[block.dofs[rows]].swapaxes(1, 2))
            first = local[:, :, :1].copy()
            yield Block(block.basis, block.elements[rows], block.dofs[rows]), first, local - first


def measure_jumps(mesh: MeshSnapshot, field: Function, metric: np.ndarray) -> Jumps:
    """The mesh has `across`. `metric` is (n, dim, dim): the products of the gradients of z."""
    assert mesh.across is not None
    count, slots = field.order + 1 + (mesh.coordinates is not None), 2 * mesh.dim
    traces, thickness = _traces(mesh, field, metric, count)
    small, face = np.nonzero(mesh.across >= 0)
    large = mesh.across[small, face]
    mutual = (mesh.across[large] == small[:, None]).any(axis=1)
    kept = (~mutual | (small < large)) & (mesh.attributes[small] == mesh.attributes[large])
    small, face, large, hangs = small[kept], face[kept], large[kept], ~mutual[kept]
    other_face, corners = _locate(mesh, small, face, large)

    weights, squares = _face_rule(mesh.dim, count)[1], np.zeros((4, len(small)))
    share = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    keys = corners.reshape(len(small), slots // 2 * (mesh.dim - 1))
    keys = keys @ np.sqrt([2, 3, 5, 7, 11, 13])[: keys.shape[1]]
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else ():
        own = traces[small[rows], face[rows]]
        other = traces[large[rows], other_face[rows]].reshape(-1, len(weights))
        other = (other @ _interpolation(corners[rows[0]], count).T).reshape(own.shape)
        slope = own[:, 1] + other[:, 1]  # their normals are opposite
        squares[0, rows] = (np.square(slope) @ weights).sum(axis=1)
        squares[1, rows] = np.square(slope @ weights).sum(axis=1)
        if not field.continuous:
            squares[2, rows] = (np.square(own[:, 0] - other[:, 0]) @ weights).sum(axis=1)
    squares[3] = 1

    def on_faces(of_small: np.ndarray, of_large: np.ndarray) -> np.ndarray:
        total = np.bincount(large * slots + other_face, of_large * share, mesh.count * slots)
        total = total.reshape(mesh.count, slots).astype(float)
        total[small, face] += of_small
        return total

    slope, mean_slope, value, met = (on_faces(each, each) for each in squares)
    none = np.zeros(len(small))
    return Jumps(
        slope, mean_slope, value, thickness, met, on_faces(none, hangs), on_faces(hangs, none)
    )


@cache
def _face_corners(shape: Shape) -> np.ndarray:
    """(faces, dim, dim): in z, each face's first vertex and those at the ends of its axes."""
    z = shape.local(shape.corners)
    return np.array([[z[int(face[k])] for k in (0, 1, -1)[: shape.dim]] for face in shape.faces])


@cache
def _face_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    return SHAPES[SEGMENT if dim == 2 else SQUARE].quadrature(count)


def _interpolation(corners: np.ndarray, count: int) -> np.ndarray:
    """From the points of a face to those of its part with these corners."""
    dim = len(corners)
    shape = SHAPES[SEGMENT if dim == 2 else SQUARE]
    points = corners[0] + _face_rule(dim, count)[0] @ (corners[1:] - corners[0])
    at_points = spectral.modes(shape, count - 1, points - 0.5)
    return at_points @ spectral.analysis(shape, count - 1, count)


@cache
def _face_tables(basis: Basis, count: int) -> np.ndarray:
    """(dofs, 1 + dim, faces, points): the shape functions and their derivatives in z."""
    shape, corners = basis.shape, _face_corners(basis.shape)
    z = corners[:, :1] + _face_rule(shape.dim, count)[0] @ (corners[:, 1:] - corners[:, :1])
    flat = z.reshape(-1, shape.dim)
    table = np.concatenate([basis(flat)[None], basis.gradients(flat)])
    return np.moveaxis(table, 2, 0).reshape(-1, 1 + shape.dim, *z.shape[:2]).copy()


def _nodes(mesh: MeshSnapshot, shape: Shape, elements: np.ndarray) -> tuple[Basis, np.ndarray]:
    """The basis of the map of these elements, and their nodes (m, dofs, sdim) from the centre."""
    assert mesh.coordinates is not None
    block = next(each for each in mesh.coordinates.blocks if each.basis.shape is shape)
    nodes = mesh.coordinates.values[block.dofs[np.searchsorted(block.elements, elements)]]
    return block.basis, nodes - mesh.frames.centre[elements, None]


def _traces(
    mesh: MeshSnapshot, field: Function, metric: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(n, faces, 2, components, points) values and outward slopes; and `Jumps.thickness`."""
    dim, points = mesh.dim, len(_face_rule(mesh.dim, count)[1])
    traces = np.empty((mesh.count, 2 * dim, 2, field.values.shape[1], points))
    thickness = np.ones((mesh.count, 2 * dim))
    for block, first, local in batches(field):
        elements, planes = block.elements, block.basis.shape.planes
        table, faces = _face_tables(block.basis, count), slice(len(planes))
        found = local.reshape(-1, len(table)) @ table.reshape(len(table), -1)
        found = found.reshape(*local.shape[:2], *table.shape[1:])
        conormal = (metric[elements].reshape(-1, dim) @ planes.T).reshape(len(elements), dim, -1)
        length = np.sqrt(np.einsum("eaf,fa->ef", conormal, planes))
        thickness[elements, faces] = 2 / length
        slopes = np.einsum("ecafq,eaf->efcq", found[:, :, 1:], conormal / length[:, None])
        if len(bent := np.flatnonzero(mesh.frames.bend[elements] > AFFINE)):
            basis, nodes = _nodes(mesh, block.basis.shape, elements[bent])
            tangents = np.tensordot(nodes, _face_tables(basis, count)[:, 1:], (1, 0))
            gram = np.einsum("esafq,esbfq->efqab", tangents, tangents)
            conormal = np.linalg.solve(gram, planes[:, None, :, None])[..., 0]
            conormal /= np.sqrt(np.einsum("efqa,fa->efq", conormal, planes))[..., None]
            slopes[bent] = np.einsum("ecafq,efqa->efcq", found[bent, :, 1:], conormal)
        traces[elements, faces, 0] = (found[:, :, 0] + first[..., None]).swapaxes(1, 2)
        traces[elements, faces, 1] = slopes
    return traces, thickness


def _locate(
    mesh: MeshSnapshot, small: np.ndarray, face: np.ndarray, large: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The face of `large` that each face lies in, and its corners (dim, dim - 1) in that one."""
    frames, dim, edges = mesh.frames, mesh.dim, mesh.frames.edges()
    shapes = [SHAPES[code] for code in np.flatnonzero(np.bincount(mesh.codes)).tolist()]
    x = np.empty((len(small), dim, mesh.sdim))  # from the centre of `small`, and then of `large`
    for shape in shapes:
        rows = np.flatnonzero(mesh.codes[small] == shape.code)
        z = _face_corners(shape)[face[rows]]
        x[rows] = z @ edges[small[rows]]
        if len(bent := np.flatnonzero(frames.bend[small[rows]] > AFFINE)):
            x[rows[bent]] = _mapped(*_nodes(mesh, shape, small[rows[bent]]), z[bent])[0]
    x += (frames.centre[small] - frames.centre[large])[:, None]
    _cross_seams(mesh, small, large, x)

    other_face, corners = np.empty(len(small), np.int64), np.empty((len(small), dim, dim - 1))
    for shape in shapes:
        rows = np.flatnonzero(mesh.codes[large] == shape.code)
        z = x[rows] @ frames.inverse[large[rows]].swapaxes(1, 2)
        if len(bent := np.flatnonzero(frames.bend[large[rows]] > AFFINE)):
            z[bent] = _inverted(*_nodes(mesh, shape, large[rows[bent]]), x[rows[bent]], z[bent])
        other_face[rows] = found = np.argmax(z.sum(axis=1) @ shape.planes.T, axis=1)
        own = _face_corners(shape)  # a face's axes are orthonormal in z
        corners[rows] = (z - own[found, :1]) @ (own[:, 1:] - own[:, :1]).swapaxes(1, 2)[found]
    return other_face, np.round(corners.clip(0, 1) * _GRID) / _GRID


def _cross_seams(mesh: MeshSnapshot, small: np.ndarray, large: np.ndarray, x: np.ndarray) -> None:
    """Move the points x, in place, to where `large` sees them."""
    links, centre = mesh.adjacency, mesh.frames.centre
    for motion in range(1, len(links.shift)):
        entries = np.flatnonzero(links.seam == motion)
        owners = np.searchsorted(links.starts, entries, side="right") - 1
        crossing = owners * mesh.count + links.neighbours[entries]
        rows = np.flatnonzero(np.isin(large.astype(np.int64) * mesh.count + small, crossing))
        origin = centre[large[rows], None]
        x[rows] = (x[rows] + origin) @ links.rotation[motion].T + links.shift[motion] - origin


def _mapped(basis: Basis, nodes: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points z (m, k, dim) of each element: where they are, and the tangents there."""
    flat, size = z.reshape(-1, z.shape[2]), (*z.shape[:2], -1)
    tangents = basis.gradients(flat).reshape(z.shape[2], *size) @ nodes
    return basis(flat).reshape(size) @ nodes, np.moveaxis(tangents, 0, 2)


def _inverted(basis: Basis, nodes: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """By Newton's method from z, which stays within the element."""
    rows, planes = np.arange(len(z)), basis.shape.planes
    for _ in range(20):
        z[rows] /= np.maximum((z[rows] @ planes.T).max(axis=2, keepdims=True), 1)
        there, tangents = _mapped(basis, nodes[rows], z[rows])
        gram = tangents @ tangents.swapaxes(2, 3)
        gram += 1e-12 * np.einsum("ekaa->ek", gram)[..., None, None] * np.eye(z.shape[2])
        step = np.linalg.solve(gram, tangents @ (x[rows] - there)[..., None])[..., 0]
        z[rows] += step
        if len(rows := rows[np.abs(step).max(axis=(1, 2)) > 1e-6]) == 0:
            break
    return z
