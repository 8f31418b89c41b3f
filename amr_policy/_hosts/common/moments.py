"""The restriction Π of an ND or RT field from children to their parent that commutes with d.

d is the curl or the divergence. The parent's dofs are set edge by edge, then face by face, then
inside, each time so that on that part S

    d(u - Πu) ⊥ d b  for all b,   and   u - Πu ⊥ b  for all b with d b = 0,

where b runs over the parent's shape functions that belong to S (projection-based interpolation).
So fluxes, circulations and their moments are kept, and d Πu = 0 if d u = 0. The same sweep finds a
potential χ on the parent's boundary, for which dχ is the closest it can be to Πu - u there.

Fields are differential forms here, which no map of an element alters, so curved elements need
nothing more. Lengths are those of the regular element, so that two neighbours do the same on
their common face, however each numbers its vertices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import reading
from amr_policy._hosts.common.local_dofs import LocalDofs
from amr_policy._hosts.common.split_element import local_matrix, split_element, tabulate
from amr_policy._mesh.reference import SEGMENT, SHAPES, SQUARE, TRIANGLE, Shape

_ZERO = 1e-9  # relative: below it a trace or an eigenvalue is rounding
_PARTS = {2: SHAPES[SEGMENT], 3: SHAPES[TRIANGLE], 4: SHAPES[SQUARE]}  # by their vertices
_KNOWN: dict[tuple[str, int, int], "Restriction"] = {}
_DERIVATIVES: dict[tuple[str, int], np.ndarray] = {}


@dataclass(frozen=True)
class Restriction:
    """The local dofs of the children stand end to end, in the order of the tree."""

    up: np.ndarray  # Π: (parent's dofs, children's dofs)
    down: np.ndarray  # MFEM's interpolation: (children's dofs, parent's dofs)
    outer: np.ndarray  # the children's dofs on the parent's boundary
    potential: np.ndarray  # χ: (children's dofs of the potential, outer)
    rounding: float  # of both, relative to the largest dof


def potential_collection(collection: Any, dim: int) -> Any:
    """That whose gradients, or curls, are the fields of this one with d u = 0."""
    mfem, curls = bind.library(collection), _degree(collection, dim) == 2
    return (mfem.ND_FECollection if curls else mfem.H1_FECollection)(collection.GetOrder(), dim)


def derivative(collection: Any, shape: Shape) -> np.ndarray:
    """(dofs, dofs of the potential): χ -> dχ on one element."""
    key = collection.Name(), shape.code
    if key not in _DERIVATIVES:
        points = shape.quadrature(collection.GetOrder() + 1)[0]
        slopes = _forms(potential_collection(collection, shape.dim), shape, points, True)
        values = _forms(collection, shape, points, False)
        matrix = np.linalg.lstsq(np.concatenate(values), np.concatenate(slopes))[0]
        _DERIVATIVES[key] = np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0)
    return _DERIVATIVES[key]


def restriction(collection: Any, shape: Shape, axes: int) -> Restriction:
    key = collection.Name(), shape.code, axes
    if key not in _KNOWN:
        family = _Family(collection, shape, axes)
        up, down = family.restriction(), np.vstack(family.down)
        outer, potential = family.potential(up)
        errors = up @ down - np.eye(len(up)), potential @ down[outer]
        rounding = 4 * max(np.abs(error).sum(axis=1).max(initial=2e-15) for error in errors)
        _KNOWN[key] = Restriction(up, down, outer, potential, rounding)
    return _KNOWN[key]


def _degree(collection: Any, dim: int) -> int:
    """Of its fields as differential forms."""
    kinds = {collection.CONTINUOUS: 0, collection.TANGENTIAL: 1, collection.NORMAL: dim - 1}
    return kinds[collection.GetContType()]


def _forms(collection: Any, shape: Shape, points: np.ndarray, derived: bool) -> np.ndarray:
    """(points, components, dofs): the shape functions, or d of them; on dx dy, dx dz, dy dz."""
    mfem, element = bind.library(collection), collection.FiniteElementForGeometry(shape.code)
    dim, degree = shape.dim, _degree(collection, shape.dim)
    normal = collection.GetContType() == collection.NORMAL
    if degree == 0:
        calculate, width = (element.CalcDShape, dim) if derived else (element.CalcShape, 0)
    elif not derived:
        calculate, width = element.CalcVShape, dim
    elif normal:
        calculate, width = element.CalcDivShape, 0
    else:
        calculate, width = element.CalcCurlShape, 2 * dim - 3
    table = tabulate(mfem, calculate, points, element.GetDof(), width).swapaxes(1, 2)
    if degree + derived == 2 < dim or (normal and not derived):  # a vector that stands for a flux
        return table[:, ::-1] * np.array([1.0, -1.0, 1.0])[-dim:, None]
    return table


def _parts(shape: Shape) -> list[tuple[int, list[int]]]:
    """The dimension and the vertices of each vertex, edge and face, and of the whole."""
    faces = [list(map(int, face)) for face in shape.faces]
    edges = {(*sorted(ends),) for f in faces for ends in zip(f, f[1:] + f[:1], strict=True)}
    everything = list(range(len(shape.corners)))
    levels = [[[v] for v in everything], [list(edge) for edge in sorted(edges)], faces]
    return [(m, p) for m, level in enumerate([*levels[: shape.dim], [everything]]) for p in level]


class _Family:
    """A split reference element with one collection on it."""

    def __init__(self, collection: Any, shape: Shape, axes: int) -> None:
        self._collection, self._shape = collection, shape
        self._mesh = mesh = split_element(bind.library(collection), shape, axes)
        self._children = bind.table_view(mesh.ncmesh.GetDerefinementTable())[1].copy()
        vertices = reading.element_data(mesh, shape.code)[0][self._children]
        self._corners = reading.read_vertices(mesh).T[vertices]
        self._degree, self._tables = _degree(collection, shape.dim), dict[Any, np.ndarray]()
        element = collection.FiniteElementForGeometry(shape.code)
        self._count = element.GetDof()
        self.down = [
            local_matrix(element.GetLocalInterpolation, element, mesh, child)
            for child in self._children.tolist()
        ]

    def restriction(self) -> np.ndarray:
        down, count = np.vstack(self.down), self._count
        up, unset = np.zeros((count, len(down))), np.ones(count, np.bool_)
        for dim, part in _parts(self._shape):
            if dim < self._degree:
                continue
            # The products of the parent's shape functions with the children's, and of their d.
            tests = np.zeros((2, count, len(self.down), count))
            for derived in range(1 + (dim > self._degree)):
                for child, trace in self._traces(self._collection, dim, part, bool(derived)):
                    tests[derived, :, child] += (trace @ self.down[child]).T @ trace
            tests = tests.reshape(2, count, -1)
            grams = tests @ down
            own = np.flatnonzero(unset & _present(grams[0].diagonal()))
            unset[own] = False
            mass, stiffness = grams[:, own][:, :, own]
            modes, inverse = _modes(stiffness, mass)
            closed, left = modes[:, inverse == 0], tests[:, own] - grams[:, own] @ up
            up[own] = closed @ closed.T @ left[0] + modes * inverse @ modes.T @ left[1]
        return up

    def potential(self, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Restriction.outer` and `Restriction.potential`."""
        shape, collection = self._shape, self._collection
        if shape.dim == 1:  # nothing hangs on a point
            return np.empty(0, np.int64), np.empty((0, 0))
        scalars = potential_collection(collection, shape.dim)
        space = bind.library(collection).FiniteElementSpace(self._mesh, scalars, 1, 0)
        dofs, d = LocalDofs(space, shape.code, self._children), derivative(collection, shape)
        boundary, size = _parts(shape)[:-1], space.GetNDofs()
        on_boundary = np.zeros((len(self.down), self._count), np.bool_)
        for dim, part in boundary:
            for child, trace in self._traces(collection, dim, part, False):
                on_boundary[child] |= _present((trace**2).sum(axis=0))
        outer = np.flatnonzero(on_boundary)
        change = np.vstack(self.down) @ up[:, outer]  # Πu - u
        change[outer, np.arange(len(outer))] -= 1
        change = change.reshape(*on_boundary.shape, -1)

        chi, unset = np.zeros((size, len(outer))), np.ones(size, np.bool_)
        for dim, part in boundary:
            values = list(self._traces(scalars, dim, part, False))
            touching = np.zeros(size, np.bool_)
            for child, trace in values:
                touching[dofs.index[child, _present((trace**2).sum(axis=0))]] = True
            own = np.flatnonzero(touching & unset)
            unset[own] = False
            if dim >= self._degree and len(own):
                bubbles = dofs.gather((np.arange(size)[:, None] == own).astype(float))
                traces, so_far = list(self._traces(collection, dim, part, False)), dofs.gather(chi)
                sampled = np.vstack([trace @ bubbles[c] for c, trace in values])
                slopes = np.vstack([trace @ d @ bubbles[c] for c, trace in traces])
                left = np.vstack([t @ change[c] - t @ d @ so_far[c] for c, t in traces])
                modes, inverse = _modes(slopes.T @ slopes, sampled.T @ sampled)
                chi[own] = modes * inverse @ modes.T @ (slopes.T @ left)
        return outer, dofs.gather(chi).reshape(-1, len(outer))

    def _traces(
        self, collection: Any, dim: int, part: list[int], derived: bool
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each child along a part of the parent, (samples, dofs) with the L2 norm there."""
        shape, degree = self._shape, _degree(collection, self._shape.dim) + derived
        span = shape.corners[part] - shape.corners[part[0]]
        across = np.eye(shape.dim) - np.linalg.pinv(span) @ span
        off = np.abs((self._corners - shape.corners[part[0]]) @ across).max(axis=2) > _ZERO
        pieces = [piece for m, piece in _parts(shape) if m == dim >= degree]
        for piece in pieces:
            origin, axes, points, weights = self._rule(dim, piece)
            for child in np.flatnonzero(~off[:, piece].any(axis=1)).tolist():
                if (key := (collection.Name(), derived, *piece)) not in self._tables:
                    self._tables[key] = _forms(collection, shape, origin + points @ axes, derived)
                z = shape.local(self._corners[child])
                edges = axes @ np.linalg.lstsq(shape.corners, z - z[0])[0]
                lengths = np.linalg.cholesky(edges @ edges.T)
                values = _minors(np.linalg.inv(lengths) @ axes, degree) @ self._tables[key]
                values *= np.sqrt(weights * np.linalg.det(lengths))[:, None, None]
                yield child, values.reshape(-1, values.shape[2])

    def _rule(self, dim: int, piece: list[int]) -> tuple[np.ndarray, ...]:
        """A corner and the edges of a part of the reference element, and a rule in their terms."""
        corners, count = self._shape.corners[piece], self._collection.GetOrder() + 2
        if dim == self._shape.dim:
            return corners[0], np.eye(dim), *self._shape.quadrature(count)
        rule = _PARTS[len(piece)].quadrature(count) if dim else (np.empty((1, 0)), np.ones(1))
        return corners[0], corners[[1, -1][:dim]] - corners[0], *rule


def _minors(tangents: np.ndarray, degree: int) -> np.ndarray:
    """The matrix that takes a form of this degree to its values on the rows of `tangents`."""
    rows, columns = (list(map(list, combinations(range(n), degree))) for n in tangents.shape)
    return np.array([[np.linalg.det(tangents[r][:, c]) for c in columns] for r in rows])


def _present(squares: np.ndarray) -> np.ndarray:
    return squares > _ZERO * squares.max()


def _modes(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors that are orthonormal in `mass`, and one over each eigenvalue, or 0 for 0."""
    whiten = np.linalg.inv(np.linalg.cholesky(mass))
    values, vectors = np.linalg.eigh(whiten @ stiffness @ whiten.T)
    positive = values > _ZERO * values.max(initial=1)
    return whiten.T @ vectors, positive / np.where(positive, values, 1)
