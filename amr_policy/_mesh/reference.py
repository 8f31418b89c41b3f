"""Reference elements, and polynomial bases on them.

An element's local coordinate z is centred, and makes the element regular with edges of length
one: a square is [-1/2, 1/2]^2 and a triangle is equilateral. Renumbering an element's vertices
then only rotates z, so nothing computed from lengths in z depends on the numbering.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

# The values of mfem.Geometry.
SEGMENT, TRIANGLE, SQUARE, TETRAHEDRON, CUBE, PRISM, PYRAMID = range(1, 8)
BOXES = SQUARE, CUBE  # these can be split along some axes only

# Polynomial energy is split by total degree: 1; between 1 and the order p; p, within one factor of
# the shape or mixed; p + 1; more. The last three are empty on a simplex.
SHELLS = 6
LINEAR, MIDDLE, TOP, MIXED, ABOVE, HIGHEST = range(SHELLS)


@dataclass(frozen=True, eq=False)
class Shape:
    """A product of simplices, with MFEM's numbering of vertices and faces."""

    code: int
    factors: tuple[int, ...]  # the dimension of each simplex in the product
    vertices: tuple[str, ...]  # MFEM's reference coordinates, a digit per axis
    faces: tuple[str, ...]  # a digit per vertex

    @property
    def dim(self) -> int:
        return sum(self.factors)

    @cached_property
    def corners(self) -> np.ndarray:
        """(vertices, dim) in MFEM's reference coordinates."""
        return np.array([[float(digit) for digit in vertex] for vertex in self.vertices])

    @cached_property
    def _regular(self) -> np.ndarray:
        # The edges from one vertex of a regular simplex have the Gram matrix (1 + I) / 2.
        factor = np.repeat(np.arange(len(self.factors)), self.factors)
        return np.linalg.cholesky(((factor[:, None] == factor) + np.eye(self.dim)) / 2)

    def local(self, points: np.ndarray) -> np.ndarray:
        """z of points given in MFEM's reference coordinates."""
        return (points - self.corners.mean(axis=0)) @ self._regular

    @cached_property
    def reference_volume(self) -> float:
        """In MFEM's reference coordinates."""
        return float(self.quadrature(2)[1].sum())

    @cached_property
    def volume(self) -> float:
        """In z."""
        return float(np.linalg.det(self._regular)) * self.reference_volume

    @cached_property
    def planes(self) -> np.ndarray:
        """(faces, dim): the element is where every planes[f] @ z <= 1."""
        z = self.local(self.corners)
        centres = np.array([z[[int(digit) for digit in face]].mean(axis=0) for face in self.faces])
        return centres / (centres**2).sum(axis=1, keepdims=True)

    def quadrature(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points in MFEM's coordinates and weights; simplices as collapsed cubes."""
        line, line_weights = np.polynomial.legendre.leggauss(count)
        index = np.indices((count,) * self.dim).reshape(self.dim, -1).T
        points, weights = (line[index] + 1) / 2, (line_weights[index] / 2).prod(axis=1)
        first = 0
        for size in self.factors:
            for axis in range(first + 1, first + size):
                left = 1 - points[:, first:axis].sum(axis=1)
                points[:, axis] *= left
                weights *= left
            first += size
        return points, weights

    def exponents(self, order: int) -> np.ndarray:
        """The monomials that span MFEM's space of this order, by rising total degree."""
        powers = graded(self.dim, order * len(self.factors))
        return powers[(self.factor_degrees(powers) <= order).all(axis=1)]

    def factor_degrees(self, exponents: np.ndarray) -> np.ndarray:
        """(monomials, factors): the degree in each simplex of the product."""
        return np.add.reduceat(exponents, np.cumsum((0, *self.factors[:-1])), axis=1)


SHAPES = {
    shape.code: shape
    for shape in (
        Shape(SEGMENT, (1,), ("0", "1"), ("0", "1")),
        Shape(TRIANGLE, (2,), ("00", "10", "01"), ("01", "12", "20")),
        Shape(SQUARE, (1, 1), ("00", "10", "11", "01"), ("01", "12", "23", "30")),
        Shape(TETRAHEDRON, (3,), ("000", "100", "010", "001"), ("123", "032", "013", "021")),
        Shape(
            CUBE,
            (1, 1, 1),
            ("000", "100", "110", "010", "001", "101", "111", "011"),
            ("3210", "0154", "1265", "2376", "3047", "4567"),
        ),
        Shape(
            PRISM,
            (2, 1),
            ("000", "100", "010", "001", "101", "011"),
            ("021", "345", "0143", "1254", "2035"),
        ),
    )
}


@cache
def graded(dim: int, degree: int) -> np.ndarray:
    """(monomials, dim) exponents up to a total degree: 1, z0, z1, z0^2, z0 z1, z1^2, ..."""
    powers = (p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree)
    return np.array(sorted(powers, key=lambda p: (sum(p), p[::-1])))


@cache
def recurrence(dim: int, degree: int) -> np.ndarray:
    """A row for each of `graded`: it is this earlier one times this axis; and its total degree."""
    powers = graded(dim, degree)
    axes = (powers > 0).argmax(axis=1)
    lower = powers - np.eye(dim, dtype=int)[axes]
    earlier = (lower[:, None] == powers).all(axis=2).argmax(axis=1)
    return np.column_stack([earlier, axes, powers.sum(axis=1)])


def monomials(z: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """(points, monomials)."""
    return (z[:, None, :] ** exponents).prod(axis=2)


@dataclass(frozen=True, eq=False)
class Basis:
    """The shape functions of one finite element, as polynomials in z."""

    shape: Shape
    order: int
    exponents: np.ndarray  # (monomials, dim)
    coefficients: np.ndarray  # (monomials, dofs): dof values -> monomial coefficients
    modes: np.ndarray  # (monomials, dofs): dof values -> orthonormal coefficients, same grading

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """(points, dofs) values of the shape functions."""
        return monomials(z, self.exponents) @ self.coefficients

    def gradients(self, z: np.ndarray) -> np.ndarray:
        """(dim, points, dofs) derivatives of the shape functions in z."""
        lowered = np.maximum(self.exponents - np.eye(self.shape.dim, dtype=int)[:, None], 0)
        terms = [monomials(z, e) * p for e, p in zip(lowered, self.exponents.T, strict=True)]
        return np.array(terms) @ self.coefficients

    def taylor(self, degree: int) -> np.ndarray:
        """(len(graded(dim, degree)), dofs): dof values -> Taylor coefficients at the centre."""
        wanted = graded(self.shape.dim, degree)
        return (wanted[:, None] == self.exponents).all(axis=2) @ self.coefficients

    @cached_property
    def unity(self) -> np.ndarray:
        """The dof values of the constant one: all ones, except in a few special bases."""
        if np.allclose(self.modes.sum(axis=1)[1:], 0, atol=1e-9):
            return np.ones(self.modes.shape[1])
        return np.linalg.lstsq(self.coefficients, np.eye(len(self.modes))[0])[0]

    @cached_property
    def shells(self) -> np.ndarray:
        """The shell of each mode after the constant one."""
        degree = self.exponents[1:].sum(axis=1)
        pure = self.shape.factor_degrees(self.exponents[1:]).max(axis=1) == degree
        p = self.order
        cases = [degree > p + 1, degree > p, (degree == p) & pure, degree == p, degree == 1]
        return np.select(cases, [HIGHEST, ABOVE, TOP, MIXED, LINEAR], MIDDLE)


def fit_basis(shape: Shape, order: int, evaluate: Callable[[np.ndarray], np.ndarray]) -> Basis:
    """Recover a basis from `evaluate`: MFEM reference points -> (points, dofs) values."""
    points, weights = shape.quadrature(order + 2)
    root = np.sqrt(weights / weights.sum())[:, None]
    exponents = shape.exponents(order)
    orthonormal, triangle = np.linalg.qr(root * monomials(shape.local(points), exponents))
    values = root * evaluate(points)
    modes = orthonormal.T @ values
    if not np.allclose(orthonormal @ modes, values, atol=1e-7 * np.abs(values).max()):
        raise ValueError(
            f"the shape functions are not polynomials of order {order}: "
            "project the field into an H1 or L2 space and give that to the controller"
        )
    return Basis(shape, order, exponents, np.linalg.solve(triangle, modes), modes)


@cache
def vertex_basis(code: int) -> Basis:
    """The (multi)linear functions that are one at a vertex and zero at the others."""
    shape = SHAPES[code]
    exponents = shape.exponents(1)
    inverse = np.linalg.inv(monomials(shape.local(shape.corners), exponents))
    return fit_basis(shape, 1, lambda points: monomials(shape.local(points), exponents) @ inverse)
