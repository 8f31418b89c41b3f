"""A biquadratic field on a quadtree mesh as plain arrays: what the solvers and the errors use.

Axes: n elements; j and i, the Bernstein index along y and x; q, quadrature points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from amr_policy._programs.sim.box_kernels import gauss
from amr_policy._workshop import kernel

NODES = np.array([0.0, 0.5, 1.0])  # of both the Bernstein and the Gauss-Lobatto basis
MASS = np.array([[6.0, 3.0, 1.0], [3.0, 4.0, 3.0], [1.0, 3.0, 6.0]]) / 30  # integral of B_i B_j
CHILDREN = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])

PointFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


def bernstein(s: np.ndarray, t: np.ndarray | None = None) -> np.ndarray:
    """B_i(s) along a new last axis; with `t`, their blossoms at (s, t)."""
    t = s if t is None else t
    return np.stack([(1 - s) * (1 - t), s * (1 - t) + t * (1 - s), s * t], axis=-1)


def restriction(start: np.ndarray, length: np.ndarray) -> np.ndarray:
    """(..., 3, 3): coefficients on [0, 1] -> those of the same polynomial on a part of it."""
    end = start + length
    return np.stack([bernstein(start), bernstein(start, end), bernstein(end)], axis=-2)


@cache
def _square_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    x, w = gauss(points)
    return np.kron(bernstein(x), bernstein(x)).T.copy(), np.kron(w, w)


# A part of [0, 1] that k halvings reach, the m-th from the left, has the code 2^k + m.
_LEVEL = np.log2(np.arange(1, 64)).astype(int)
PART_LENGTH = np.r_[0.0, 0.5**_LEVEL]
PART_START = np.r_[0.0, np.arange(1, 64) * 0.5**_LEVEL - 1]
PART = restriction(PART_START, PART_LENGTH)


@dataclass(frozen=True)
class Cells:
    """Element e is the square of side h_e = extent / (base 2^depth_e) at h_e * position_e."""

    base: int
    extent: float
    position: np.ndarray  # (n, 2) integers: x, y
    depth: np.ndarray  # (n,)
    u: np.ndarray  # (n, j, i) Bernstein coefficients

    @classmethod
    def uniform(cls, base: int, extent: float, depth: int = 0) -> "Cells":
        y, x = np.divmod(np.arange((base << depth) ** 2), base << depth)
        position = np.stack([x, y], axis=1)
        return cls(base, extent, position, np.full(len(x), depth), np.zeros((len(x), 3, 3)))

    @property
    def size(self) -> np.ndarray:
        return self.extent / (self.base << self.depth)

    def with_values(self, u: np.ndarray) -> "Cells":
        return replace(self, u=u)

    def select(self, elements: np.ndarray) -> "Cells":
        kept = self.position[elements], self.depth[elements], self.u[elements]
        return Cells(self.base, self.extent, *kept)

    def children(self) -> "Cells":
        """The same function on the four children of each element; e's are 4e to 4e + 3."""
        position = (2 * self.position[:, None] + CHILDREN).reshape(-1, 2)
        along_x, along_y = PART[2 + CHILDREN.T]
        u = (along_y @ self.u[:, None] @ along_x.transpose(0, 2, 1)).reshape(-1, 3, 3)
        return Cells(self.base, self.extent, position, np.repeat(self.depth + 1, 4), u)

    def split(self, element: int) -> "Cells":
        """What refining one element would give, without touching MFEM's mesh."""
        rest = self.select(np.arange(len(self.depth)) != element)
        new = self.select(np.array([element])).children()
        pairs = (rest.position, new.position), (rest.depth, new.depth), (rest.u, new.u)
        return Cells(self.base, self.extent, *map(np.concatenate, pairs))

    def sample(self, function: PointFunction, points: np.ndarray) -> np.ndarray:
        """(n, q, q): `function` on each element's tensor grid of reference `points`."""
        lines = (self.position[:, :, None] + points) * self.size[:, None, None]
        return function(lines[:, 0, None, :], lines[:, 1, :, None])

    def projected(self, function: PointFunction, basis: str) -> "Cells":
        """As MFEM's ProjectCoefficient: the coefficients in `basis` are the values at the nodes."""
        return self.with_values(to_bernstein(self.sample(function, NODES), basis))

    def squared_errors(self, function: PointFunction, points: int) -> np.ndarray:
        """(n,) integrals of (u - function)^2, by a Gauss rule of `points` x `points`."""
        values, weights = _square_rule(points)
        exact = self.sample(function, gauss(points)[0]).reshape(-1, points**2)
        return (self.u.reshape(-1, 9) @ values - exact) ** 2 @ weights * self.size**2

    def squared_distances(self, finer: "Cells") -> np.ndarray:
        """(n,) exact integrals of (u - finer.u)^2, where `finer` refines this mesh."""
        level = int(finer.depth.max())
        corner = finer.position << (level - finer.depth)[:, None]
        owner = self.owners(level)[corner[:, 1], corner[:, 0]]
        halvings = (finer.depth - self.depth[owner])[:, None]
        part = (1 << halvings) + finer.position - (self.position[owner] << halvings)
        difference = _restricted(self.u, owner, part, PART) - finer.u.reshape(-1, 9)
        squares = np.einsum("nk,nk->n", difference @ _MASS_2D, difference) * finer.size**2
        return np.bincount(owner, squares, len(self.depth))

    def mass(self) -> float:
        """The integral of u."""
        return float(self.u.mean(axis=(1, 2)) @ self.size**2)

    def owners(self, level: int) -> np.ndarray:
        """[y, x] -> the element that covers that cell of the uniform mesh of depth `level`."""
        return _paint(self.position, level - self.depth, self.base << level)

    def faces(self) -> np.ndarray:
        """The periodic mesh's faces, split at hanging nodes, as rows of five integers.

        They are: the normal's axis, the elements before and after the face along that axis, and
        the code of the part of each one's side that the face takes up.
        """
        level = int(self.depth.max())
        return _walk_sides(self.position, level - self.depth, self.owners(level))


_MASS_2D = np.kron(MASS, MASS)
_TO_NODAL = np.kron(bernstein(NODES), bernstein(NODES)).T
_FROM_NODAL = np.linalg.inv(_TO_NODAL)


def to_bernstein(coefficients: np.ndarray, basis: str) -> np.ndarray:
    flat = coefficients.reshape(-1, 9)
    return (flat if basis == "bernstein" else flat @ _FROM_NODAL).reshape(-1, 3, 3)


def from_bernstein(u: np.ndarray, basis: str) -> np.ndarray:
    flat = u.reshape(-1, 9)
    return flat if basis == "bernstein" else flat @ _TO_NODAL


@kernel
def _paint(position: np.ndarray, shift: np.ndarray, width: int) -> np.ndarray:
    owner = np.empty((width, width), np.int64)
    for e in range(len(shift)):
        x, y, side = position[e, 0] << shift[e], position[e, 1] << shift[e], 1 << shift[e]
        owner[y : y + side, x : x + side] = e
    return owner


@kernel
def _walk_sides(position: np.ndarray, shift: np.ndarray, owner: np.ndarray) -> np.ndarray:
    faces = np.empty((4 * len(shift), 5), np.int64)  # each face is a whole side of some element
    count = 0
    for axis in range(2):
        for e in range(len(shift)):
            beyond = ((position[e, axis] + 1) << shift[e]) % len(owner)
            along = position[e, 1 - axis] << shift[e]
            end = along + (1 << shift[e])
            while along < end:
                other = int(owner[along, beyond] if axis == 0 else owner[beyond, along])
                fine = min(shift[e], shift[other])
                faces[count, 0] = axis
                for side, element in enumerate((e, other)):
                    parts = 1 << (shift[element] - fine)
                    faces[count, 1 + side] = element
                    faces[count, 3 + side] = parts + (along >> fine) % parts
                count += 1
                along += 1 << fine
    return faces[:count]


@kernel
def _restricted(
    u: np.ndarray, owner: np.ndarray, part: np.ndarray, table: np.ndarray
) -> np.ndarray:
    result = np.empty((len(owner), 9))
    for n in range(len(owner)):
        e, x, y = owner[n], part[n, 0], part[n, 1]
        for j in range(3):
            for i in range(3):
                total = 0.0
                for b in range(3):
                    for a in range(3):
                        total += table[y, j, b] * u[e, b, a] * table[x, i, a]
                result[n, 3 * j + i] = total
    return result
